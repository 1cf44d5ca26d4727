"""Whether CUDA can be used, and if not, why."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

_INSTALL = 'Install the extra for your driver: pip install ".[{0}12]" or ".[{0}13]" in a clone.'
# With fewer, writing and reading a product costs more than making it in float32. With more, the
# bound on its error would leave every row to be scored again.
WIDE_FEATURES = range(128, 2**15 + 1)


class DeviceError(RuntimeError):
    """The GPU could not do the work, but the CPU can."""

    def __init__(self, fault: str) -> None:
        super().__init__(fault)
        self.fault = fault

    def __str__(self) -> str:
        return f"{self.fault} Or use backend='numba'."


class Device(NamedTuple):
    name: str
    architecture: int
    n_multiprocessors: int
    total_bytes: int
    shared_bytes_per_block: int
    """The most that a block can ask for."""
    shared_bytes_per_multiprocessor: int
    reserved_bytes_per_block: int
    """Of shared memory, for the driver."""

    def suits_products(self, n_features: int) -> bool:
        """Whether k-means takes its tensor cores, which came with sm_70."""
        return self.architecture >= 70 and n_features in WIDE_FEATURES

    @property
    def float_multiprocessors(self) -> float:
        """How many of an H100's they are worth. Up to sm_80 they have half the lanes, at a lower clock."""
        return self.n_multiprocessors / (2.6 if self.architecture <= 80 else 1)


@cache
def device_problem() -> str | None:
    """Why our kernels cannot run here, or None if they can."""
    try:
        import cupy
    except ImportError as error:
        reason = "is not installed" if error.name == "cupy" else f"fails to import ({error})"
        return f"CuPy {reason}. {_INSTALL.format('cupy')}"
    try:
        n_devices = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        return (
            f"CuPy is installed but finds no usable NVIDIA driver or device ({error}). Check "
            "nvidia-smi, and that the driver supports the CUDA version of CuPy."
        )
    return None if n_devices else "No CUDA device is visible. Check CUDA_VISIBLE_DEVICES."


@cache
def cuml_problem() -> str | None:
    """Why cuML cannot run here, or None. The device is probed first, as cuML is slow to import."""
    if problem := device_problem():
        return problem
    try:
        import cuml.cluster  # noqa: F401
    except (ImportError, OSError, RuntimeError) as error:
        return (
            f"Its k-means needs cuML, which fails to import ({error}). backend='cupy' needs none. "
            + _INSTALL.format("cuda")
        )
    return None


def require(backend: str, problem: str | None) -> None:
    if problem:
        raise RuntimeError(f"backend={backend!r} cannot run: {problem} Or use backend='auto'.")


@contextmanager
def device_faults() -> Iterator[None]:
    """Turn what CuPy and cuML raise for a broken device or installation into a `DeviceError`."""
    from cupy.cuda.compiler import CompileException

    try:
        yield
    except DeviceError:
        raise
    except (CompileException, RuntimeError, OSError, ImportError) as error:
        raise DeviceError(
            f"The GPU failed with {type(error).__name__}: {str(error).strip().rstrip('.')}. Run "
            f"gpustab doctor. If NVRTC, cuBLAS or a header is missing: {_INSTALL.format('cupy')}"
        ) from error


def current_device() -> Device:
    import cupy

    with device_faults():
        return _device_numbered(cupy.cuda.runtime.getDevice())


@cache
def _device_numbered(number: int) -> Device:
    import cupy

    found = cupy.cuda.runtime.getDeviceProperties(number)
    architecture = 10 * found["major"] + found["minor"]
    return Device(
        found["name"].decode(),
        architecture,
        found["multiProcessorCount"],
        found["totalGlobalMem"],
        max(found["sharedMemPerBlock"], found["sharedMemPerBlockOptin"]),
        found["sharedMemPerMultiprocessor"],
        found["reservedSharedMemPerBlock"],
    )
