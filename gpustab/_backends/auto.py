"""When ``backend="auto"`` takes the GPU, and what it does if that fails.

The rule is fixed: it looks at the job and the machine, and never at a clock. Its CPU times follow
the measurements in docs/performance.md, on their quick side. Its GPU times are estimates.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from gpustab._backends.cuda import availability
from gpustab._backends.cuda.availability import Device, DeviceError
from gpustab._utils.errors import warn

MIN_SPEEDUP = 2
# Importing CuPy, starting CUDA, and loading and checking the kernels.
START_SECONDS = 2.0
# Data on the device have paid for the first two.
_WARM_START_SECONDS = 0.5
_NANOSECOND = 1e-9

_has_given_up = False


class SampleFits(NamedTuple):
    """Fits that the host makes for a replicate's merged start."""

    n_rows: int
    n_clusters: int
    n_fits: int


class KMeansWork(NamedTuple):
    n_items: int
    n_features: int
    ks: Sequence[int]
    n_init: int
    n_replicates: int
    """For each k."""
    draws_on_host: bool = False
    alters_values: bool = False
    is_on_device: bool = False
    on_samples: Sequence[SampleFits] = ()

    def cpu_seconds(self, n_cores: int) -> float:
        # On wide data the CPU reads a table of inner products, whose cost does not grow with d.
        most = 2 * self.n_items if self.n_features >= 128 else float("inf")
        per_start = sum(20 + 0.15 * min(self.n_features * k, most) for k in self.ks)
        return self.n_replicates * self.n_items * self.n_init * per_start * _NANOSECOND / n_cores

    def gpu_seconds(self, device: Device) -> float:
        # Altered data come one replicate at a time, which leaves the device idle.
        if self.alters_values or 8 * self.n_items * (self.n_features + 8) > device.total_bytes:
            return float("inf")
        per_start = sum(20 + 0.3 * (self.n_features + 2) * k for k in self.ks)
        on_device = self.n_init * per_start / device.float_multiprocessors
        on_host = len(self.ks) * (17 if self.draws_on_host else 2)
        return self.n_replicates * self.n_items * (on_device + on_host) * _NANOSECOND

    @property
    def start_seconds(self) -> float:
        return _WARM_START_SECONDS if self.is_on_device else START_SECONDS


class CountWork(NamedTuple):
    n_items: int
    n_pairs: float
    """Those that are expected to be counted."""
    n_replicates: int
    bytes_per_pair: float
    """Of results that come to the host."""

    def cpu_seconds(self, n_cores: int) -> float:
        per_replicate = 0.9 * self.n_items + 0.004 * self.n_pairs
        return self.n_replicates * per_replicate * _NANOSECOND / n_cores

    def gpu_seconds(self, device: Device) -> float:
        on_device = self.n_replicates * self.n_pairs * 0.006 / device.float_multiprocessors
        n_moved_bytes = 2 * self.n_replicates * self.n_items + self.bytes_per_pair * self.n_pairs
        return (on_device + 0.4 * n_moved_bytes) * _NANOSECOND

    @property
    def start_seconds(self) -> float:
        return START_SECONDS


def gpu_pays(work: KMeansWork | CountWork, n_cores: int) -> bool:
    allowed = work.cpu_seconds(n_cores) / MIN_SPEEDUP - work.start_seconds
    # In this order, a small job does not even import CuPy.
    if allowed <= 0 or has_given_up() or availability.device_problem():
        return False
    with cpu_if_gpu_fails():
        return work.gpu_seconds(availability.current_device()) <= allowed
    return False


def has_given_up() -> bool:
    return _has_given_up


@contextmanager
def cpu_if_gpu_fails() -> Iterator[None]:
    """Swallow a failure of the device. Most outlast the call, so "auto" does not try it again."""
    global _has_given_up
    try:
        yield
    except DeviceError as error:
        if not _has_given_up:
            _has_given_up = True
            warn(
                "backend='auto' goes on with the CPU, and keeps to it until Python restarts. "
                f"{error.fault}"
            )
