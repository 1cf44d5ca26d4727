"""The double of cuBLAS's product of float16 matrices. It errs as much as a real one is allowed to."""

import ctypes
import types
import weakref

import numpy as np

from tests.cuda.doubles.state import device, module

HANDLE = 0xB1A5
DATA_TYPES = {"CUDA_R_16F": 2, "CUDA_R_32F": 0}
CONSTANTS = {
    "CUBLAS_OP_N": 0,
    "CUBLAS_OP_T": 1,
    "CUBLAS_COMPUTE_32F": 68,
    "CUBLAS_GEMM_DEFAULT_TENSOR_OP": 99,
}
# For each term of a sum, as a share of their absolute total: two steps of float32, cut off.
ERROR_PER_TERM = 2 * np.finfo(np.float32).eps

_arrays = weakref.WeakValueDictionary()


def pointer_to(array):
    assert array.flags.c_contiguous
    _arrays[array.ctypes.data] = array
    return types.SimpleNamespace(ptr=array.ctypes.data)


def _columns(pointer, dtype, n_columns, length, pitch):
    """A matrix that is stored by columns, as NumPy's rows. It must lie within its array."""
    assert pitch == length
    assert pointer % 16 == pitch % 8 == 0, "tensor cores want aligned columns"
    assert _arrays[pointer].itemsize == np.dtype(dtype).itemsize
    return _arrays[pointer].reshape(-1).view(dtype)[: n_columns * pitch].reshape(n_columns, pitch)


def at_random(exact, most):
    return most * np.random.default_rng(len(device.products)).choice([-1, 1], exact.shape)


def gemm_ex(
    handle, op_a, op_b, m, n, k, alpha, a, a_type, lda, b, b_type, ldb, beta, c, c_type, ldc, kind, algo
):  # fmt: skip
    given = handle, op_a, op_b, a_type, b_type, c_type, kind, algo
    assert given == (HANDLE, 1, 0, 2, 2, 0, 68, 99)
    assert all(type(size) is int and 0 < size < 2**31 for size in (m, n, k))
    assert [ctypes.c_float.from_address(factor).value for factor in (alpha, beta)] == [1, 0]
    device.before_launch("gemmEx")
    left = _columns(a, np.float16, m, k, lda).astype(float)
    right = _columns(b, np.float16, n, k, ldb).astype(float)
    # The rounding of the result to float32 is part of the error.
    exact, most = right @ left.T, (k - 0.25) * ERROR_PER_TERM * (abs(right) @ abs(left).T)
    _columns(c, np.float32, n, m, ldc)[:] = exact + (device.product_errors or at_random)(
        exact, most
    )
    device.products.append(exact.shape)


cublas = module("cupy.cuda.cublas", gemmEx=gemm_ex, **CONSTANTS)
