"""The backends, and the choice between them. Each is imported only when it is asked for."""

from typing import Any

from gpustab._backends.cuda import availability
from gpustab._backends.protocol import Backend, DeviceBackend
from gpustab._runtime.checks import check_choice
from gpustab._runtime.data import is_on_device

BACKEND_NAMES = ("auto", "cuda", "numba", "numpy")

# Where "auto" turns to the GPU. These are estimates: a cuML fit waits for the device in every
# iteration, so a pass over the data must take a CPU core several milliseconds to repay it, and
# counting must take the CPU several seconds to repay starting CUDA and compiling the kernels.
MIN_GPU_KMEANS_WORK = 2**27  # items x features x clusters
MIN_GPU_COUNT_WORK = 2**39  # pairs x replicates


def get_backend(name: str, n_threads: int) -> Backend:
    """Here, with no job to size up, "auto" is the CPU."""
    check_choice("backend", name, BACKEND_NAMES)
    if name == "cuda":
        return device_backend(name)
    if name == "numpy":
        from gpustab._backends.numpy import NumpyBackend

        return NumpyBackend(n_threads)
    from gpustab._backends.numba import NumbaBackend

    return NumbaBackend(n_threads)


def local_backend_name(name: str, has_workers: bool) -> str:
    """Dask workers choose their own backends, so the machine that directs them needs no GPU."""
    check_choice("backend", name, BACKEND_NAMES)
    return "numba" if has_workers and name != "numpy" else name


def device_backend(name: str) -> DeviceBackend:
    if check_choice("backend", name, BACKEND_NAMES) not in ("auto", "cuda"):
        raise ValueError(f"backend={name!r} has no device to keep results on; use backend='cuda'")
    availability.require(availability.device_problem())
    from gpustab._backends.cuda.backend import CudaBackend

    return CudaBackend()


def counting_backend(name: str, n_threads: int, n_pairs: int, n_replicates: int) -> Backend:
    repays = name == "auto" and n_pairs * n_replicates >= MIN_GPU_COUNT_WORK
    return get_backend("cuda" if repays and not availability.device_problem() else name, n_threads)


def kmeans_backend(name: str, X: Any, n_clusters: int) -> Backend:
    repays = name == "auto" and (is_on_device(X) or X.size * n_clusters >= MIN_GPU_KMEANS_WORK)
    return get_backend("cuda" if repays and not availability.kmeans_problem() else name, 1)
