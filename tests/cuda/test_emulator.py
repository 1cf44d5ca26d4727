"""The emulator and the double of CuPy must catch what a device would let through."""

import numpy as np
import pytest

from gpustab._backends.cuda.sources import OPTIONS
from tests.cuda.emulator import KernelFault

CODE = """
extern "C" __global__ void total(const int* values, int* sum, int n) {
    int value = threadIdx.x < n ? values[threadIdx.x] : 0;
    for (int step = 16; step; step /= 2) value += __shfl_xor_sync(~0u, value, step);
    if (threadIdx.x % 32 == 0) atomicAdd(sum, value);
}
extern "C" __global__ void diverge(const int* values, int* sum, int n) {
    if (threadIdx.x < n) __syncwarp();
    else __syncthreads();
}
"""


@pytest.fixture
def run(simulated_gpu, cupy):
    def launch(name, n=50, change=lambda grid, given: (grid, given)):
        given = cupy.asarray(np.arange(50, dtype=np.int32)), cupy.zeros(1, np.int32), np.int32(n)
        grid, changed = change((3, 1), given)
        cupy.RawKernel(CODE, name, options=OPTIONS)(grid, (64,), changed, shared_mem=0)
        return given[1].get()[0]

    return launch


def test_shuffles_and_atomics(run):
    assert run("total") == 3 * sum(range(50))


def test_lanes_that_wait_in_different_places(run):
    with pytest.raises(KernelFault, match="different places"):
        run("diverge")
    assert run("total", 3) == 9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda grid, given: (grid, given[:-1]), "2 arguments"),
        (lambda grid, given: (grid, (*given[:-1], 0)), "host int"),
        (lambda grid, given: (grid, (*given[:-1], np.int64(0))), "i8 was passed for i4"),
        (lambda grid, given: (grid, (given[0].get(), *given[1:])), "host ndarray"),
        (lambda grid, given: (grid, (given[0][::2], *given[1:])), "not contiguous"),
        (lambda grid, given: ((0, 1), given), "empty or too large"),
        (lambda grid, given: ((1, 65_536), given), "empty or too large"),
    ],
)
def test_the_double_rejects_what_cupy_would_let_through(run, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run("total", change=change)
