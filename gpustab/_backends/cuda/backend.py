"""The two GPU backends. They differ only in whose k-means they run."""

from functools import cache
from typing import Any

import cupy

from gpustab._backends.cuda import availability, selfcheck
from gpustab._backends.cuda.counts import pairs, planes
from gpustab._backends.cuda.kmeans.batched import BatchedDeviceKMeans
from gpustab._backends.cuda.kmeans.cuml import CumlKMeans
from gpustab._backends.cuda.kmeans.engine import DeviceKMeans
from gpustab._backends.cuda.kmeans.rows import device_matrix
from gpustab._backends.cuda.kmeans.wide import WideDeviceKMeans
from gpustab._backends.cuda.memory import DeviceFullError, free_bytes, on_device
from gpustab._backends.protocol import KMeansSettings
from gpustab._utils.errors import warn
from gpustab._utils.memory import format_bytes


@cache
def _can_use_products(device: availability.Device) -> bool:
    """Checked only when wide data come, so that other jobs never wait for cuBLAS to load."""
    try:
        selfcheck.check_products(device)
    except DeviceFullError:
        raise
    except availability.DeviceError as error:
        warn(f"k-means goes on without tensor cores: slower, with the same labels. {error.fault}")
        return False
    return True


class CupyBackend:
    name = "cupy"

    pack = staticmethod(planes.pack)
    packer = staticmethod(planes.packer)
    hold = staticmethod(planes.hold)
    count = staticmethod(pairs.count)
    count_on_device = staticmethod(pairs.count_on_device)
    link = staticmethod(pairs.link)
    consensus_sums = staticmethod(pairs.consensus_sums)

    def __init__(self, n_threads: int) -> None:
        self.n_threads = n_threads
        selfcheck.check_kernels(availability.current_device())

    def accept(self, X: Any) -> Any:
        return on_device(lambda: device_matrix(X), "checking the data")

    def kmeans(self, X: Any, settings: KMeansSettings) -> DeviceKMeans:
        device = availability.current_device()
        is_wide = device.suits_products(X.shape[1]) and _can_use_products(device)
        return (WideDeviceKMeans if is_wide else BatchedDeviceKMeans)(X, settings, self.n_threads)


class CumlBackend(CupyBackend):
    name = "cuda"

    def kmeans(self, X: Any, settings: KMeansSettings) -> DeviceKMeans:
        availability.require(self.name, availability.cuml_problem())
        return CumlKMeans(X, settings, self.n_threads)


def describe_device() -> str:
    device = availability.current_device()
    runtime = cupy.cuda.runtime
    return (
        f"{device.name}, sm_{device.architecture}, {device.n_multiprocessors} multiprocessors, "
        f"{format_bytes(free_bytes())} free of {format_bytes(device.total_bytes)}, "
        f"driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}"
    )
