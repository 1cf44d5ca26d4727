"""k-means++, which each backend fits in its own way."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from gpustab._backends import GPU_BACKENDS, device_backend, get_backend, kmeans_backend
from gpustab._backends.auto import KMeansWork, cpu_if_gpu_fails, has_given_up
from gpustab._backends.bootstrap import Bootstraps
from gpustab._backends.protocol import (
    MAX_DEVICE_BATCH_LABELS,
    Backend,
    BootstrapFits,
    DrawingEngine,
    KMeansSettings,
    Parallelism,
    cpu_bytes_per_fit,
)
from gpustab._backends.rows import count_distinct_rows
from gpustab._clusterers.protocol import Demand, Footprint, Method, Problem, Samples
from gpustab._data.conversion import is_on_device
from gpustab._utils.checks import check_count, check_number
from gpustab._utils.limits import MAX_STARTS, check_limit

Result = TypeVar("Result")

# Multiply-adds of one pass over the data, summed over a batch. A fit makes tens of passes.
_BATCH_WORK = 2**27
# Drawing and labelling an item costs about this much too, which also bounds a batch's memory.
_ITEM_WORK = 64
# With smaller batches of the quickest fits, the threads would mostly wait for the GIL.
_MAX_THREAD_BATCH = 2048


def check_enough_rows(X: Any, n_clusters: int) -> None:
    if (n_distinct := count_distinct_rows(X, n_clusters)) < n_clusters:
        raise ValueError(
            f"Cannot form {n_clusters} clusters from {n_distinct} distinct rows "
            f"(n_samples={len(X)}). Ask for at most {n_distinct} clusters."
        )


@dataclass(frozen=True)
class KMeans(Method):
    n_clusters: int
    n_init: int = 10
    tol: float = 1e-4

    always_labels_all = True
    is_kmeans = True

    def settings(self) -> KMeansSettings:
        return KMeansSettings(
            check_count("n_clusters", self.n_clusters),
            check_limit("The starts", check_count("n_init", self.n_init), MAX_STARTS),
            tol=check_number("tol", self.tol, minimum=0),
        )

    def backend(self, name: str, X: Any, demand: Demand) -> Backend:
        settings = self.settings()
        work = KMeansWork(
            X.shape[0],
            X.shape[-1],
            demand.ks or [settings.n_clusters],
            settings.n_init,
            demand.n_replicates,
            not demand.is_plain_bootstrap,
            demand.alters_values,
            is_on_device(X),
        )
        return kmeans_backend(name, work, demand.n_cores)

    def footprint(self, problem: Problem) -> Footprint:
        n_items, n_features = problem.X.shape
        if problem.backend in GPU_BACKENDS:
            # A batch's counts as drawn and as uploaded, and its labels.
            return Footprint(0, 16 * max(n_items, min(1000 * n_items, MAX_DEVICE_BATCH_LABELS)))
        if problem.backend != "numba":
            return super().footprint(problem)
        # Rows are in float32 or int16.
        return Footprint(6 * n_items * n_features, cpu_bytes_per_fit(n_items, n_features))

    def check(self, problem: Problem) -> None:
        check_enough_rows(problem.X, self.settings().n_clusters)

    def prepare(self, problem: Problem) -> "KMeansFitter | DeviceKMeansFitter":
        settings = self.settings()._replace(
            for_ensemble=problem.preparation == "full", needs_centres=problem.preparation == "none"
        )
        fitter = DeviceKMeansFitter if problem.backend in GPU_BACKENDS else KMeansFitter
        return fitter(problem, settings)


class KMeansFitter:
    def __init__(self, problem: Problem, settings: KMeansSettings) -> None:
        self.engine = get_backend(problem.backend, problem.n_threads).kmeans(problem.X, settings)
        self.parallelism = self.engine.parallelism
        n_items, n_features = problem.X.shape
        work = n_items * (n_features * settings.n_clusters * settings.n_init + _ITEM_WORK)
        largest = _MAX_THREAD_BATCH if self.parallelism == "threads" else 4
        self.batch_size = min(max(_BATCH_WORK // work, 1), largest)

    def fit(self, samples: Samples) -> np.ndarray:
        return self.engine.fit(samples.counts, samples.seeds).labels


class DeviceKMeansFitter:
    """Fits on a device. If the problem allows it, the CPU finishes what the device cannot."""

    parallelism: Parallelism = "serial"

    def __init__(self, problem: Problem, settings: KMeansSettings) -> None:
        self.problem, self.settings, self.backend = problem, settings, problem.backend
        size = self._with_engine(lambda engine: engine.batch_size)
        # Data that are prepared for each fit are fitted one by one, whatever the batch.
        self.batch_size = 1 if problem.preparation == "none" else size

    def fit(self, samples: Samples) -> np.ndarray:
        return self._with_engine(lambda engine: engine.fit(samples.counts, samples.seeds).labels)

    def fit_bootstraps(self, draws: Bootstraps) -> BootstrapFits:
        return self._with_engine(lambda engine: engine.fit_bootstraps(draws))

    def _with_engine(self, work: Callable[[DrawingEngine], Result]) -> Result:
        if not self.problem.may_leave_gpu:
            return work(self._device)
        if not has_given_up():
            with cpu_if_gpu_fails():
                return work(self._device)
        self.backend = "numba"
        return work(self._cpu)

    @cached_property
    def _device(self) -> DrawingEngine:
        problem = self.problem
        return device_backend(problem.backend, problem.n_threads).kmeans(problem.X, self.settings)

    @cached_property
    def _cpu(self) -> DrawingEngine:
        from gpustab._backends.cpu_stand_in import CpuStandIn

        return CpuStandIn(self.problem.X, self.settings, self.problem.n_threads)
