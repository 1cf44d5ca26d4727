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
# Plain starts mostly meet few and distinct clusters. Merged ones meet embeddings and cells.
_PASSES_FROM_PLAIN = 16
_PASSES_FROM_MERGED = 35
_SEEDING_PASSES = 5

_has_given_up = False


def _cpu_start(n_products: float) -> float:
    """Nanoseconds for each row of a fit from k-means++, with so many multiply-adds in a pass."""
    return 20 + 0.15 * n_products


class SampleFits(NamedTuple):
    """Fits that the host makes for a replicate's merged start."""

    n_rows: int
    n_clusters: int
    n_fits: int


class KMeansWork(NamedTuple):
    """Its private methods give nanoseconds on one core or multiprocessor."""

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
    """With merged starts, those of all the ks. Each k then makes one fit of all the rows."""

    def cpu_seconds(self, n_cores: int) -> float:
        if self.on_samples:
            per_item = sum(35 + 0.04 * self.n_features * k for k in self.ks)
        else:
            # On wide data the CPU reads a table of inner products, whose cost does not grow with d.
            most = 2 * self.n_items if self.n_features >= 128 else float("inf")
            n_products = (min(self.n_features * k, most) for k in self.ks)
            per_item = self.n_init * sum(map(_cpu_start, n_products))
        per_replicate = self.n_items * per_item + self._merged_starts()
        return self.n_replicates * per_replicate * _NANOSECOND / n_cores

    def gpu_seconds(self, device: Device, n_cores: int) -> float:
        # Altered data come one replicate at a time, which leaves the device idle.
        if self.alters_values or 8 * self.n_items * (self.n_features + 8) > device.total_bytes:
            return float("inf")
        n_labels = self.n_items * len(self.ks)
        fitting = self.n_items * sum(self._device_fits(device, k) for k in self.ks)
        copying = n_labels * (3 if self.draws_on_host else 0.5)
        on_device = fitting / device.float_multiprocessors + copying
        on_host = (n_labels * 15 * self.draws_on_host + self._merged_starts()) / n_cores
        # The two overlap, but for the first batch's starts and the last one's fits.
        per_replicate = max(on_device, on_host) + min(on_device, on_host) / 4
        uploading = 0 if self.is_on_device else self.n_items * self.n_features
        return (self.n_replicates * per_replicate + uploading) * _NANOSECOND

    def _merged_starts(self) -> float:
        """A replicate's. They take the host as long, whichever backend goes on from them."""
        if not self.on_samples:
            return 0
        sampling = 7 * self.n_items * len(self.ks)
        return sampling + sum(
            n_fits * n_rows * _cpu_start(self.n_features * n_clusters)
            for n_rows, n_clusters, n_fits in self.on_samples
        )

    def _device_fits(self, device: Device, k: int) -> float:
        """For one item of a replicate."""
        in_float32 = 1 + 0.014 * (self.n_features + 2) * k
        by_products = 2 + k * (0.5 + 0.0005 * self.n_features) + 0.05 * self.n_features
        one_pass = by_products if device.suits_products(self.n_features) else in_float32
        if self.on_samples:
            return _PASSES_FROM_MERGED * one_pass
        return self.n_init * (_SEEDING_PASSES * in_float32 + _PASSES_FROM_PLAIN * one_pass)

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

    def gpu_seconds(self, device: Device, n_cores: int) -> float:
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
        return work.gpu_seconds(availability.current_device(), n_cores) <= allowed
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
