"""The backends, and the choice between them. Each is imported only when it is asked for."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpustab._backends.auto import CountWork, KMeansWork, cpu_if_gpu_fails, gpu_pays
from gpustab._backends.cuda import availability
from gpustab._backends.protocol import Backend, DeviceBackend
from gpustab._data.conversion import is_on_device
from gpustab._utils.checks import check_choice

Result = TypeVar("Result")

GPU_BACKENDS = ("cuda", "cupy")
BACKEND_NAMES = ("auto", *GPU_BACKENDS, "numba", "numpy")


def get_backend(name: str, n_threads: int) -> Backend:
    """Here, with no job to size up, "auto" is the CPU."""
    if check_choice("backend", name, BACKEND_NAMES) in GPU_BACKENDS:
        return device_backend(name, n_threads)
    if name == "numpy":
        from gpustab._backends.numpy import NumpyBackend

        return NumpyBackend(n_threads)
    from gpustab._backends.numba import NumbaBackend

    return NumbaBackend(n_threads)


def backend_at_hand(name: str) -> str:
    """For work that comes after the call which named it, perhaps on a machine with no GPU."""
    return "auto" if name in GPU_BACKENDS and availability.device_problem() else name


def device_backend(name: str, n_threads: int) -> DeviceBackend:
    if check_choice("backend", name, BACKEND_NAMES) not in ("auto", *GPU_BACKENDS):
        raise ValueError(f"backend={name!r} has no device to keep results on; use backend='cupy'")
    name = "cupy" if name == "auto" else name
    availability.require(name, availability.device_problem())
    from gpustab._backends.cuda.backend import CumlBackend, CupyBackend

    return CumlBackend(n_threads) if name == "cuda" else CupyBackend(n_threads)


def fetch_rows(X: Any, items: np.ndarray) -> np.ndarray:
    """On the host, wherever the checked matrix ``X`` lies."""
    if not is_on_device(X):
        return np.asarray(X[items], float)
    from gpustab._backends.cuda.kmeans.rows import fetched

    return fetched(X, items)


def with_counter(
    name: str, n_threads: int, work: CountWork, count: Callable[[Backend], Result]
) -> Result:
    """Call ``count`` with a backend. Under "auto", again with the CPU's if the GPU fails."""
    if name == "auto" and gpu_pays(work, n_threads):
        with cpu_if_gpu_fails():
            return count(get_backend("cupy", n_threads))
    return count(get_backend(name, n_threads))


def kmeans_backend(name: str, work: KMeansWork, n_cores: int) -> Backend:
    if name == "auto" and gpu_pays(work, n_cores):
        with cpu_if_gpu_fails():
            return get_backend("cupy", 1)
    return get_backend(name, 1)
