"""Joins a backend's k-means engine to the starts that it is to take."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from gpustab._backends import device_backend, get_backend
from gpustab._backends.auto import cpu_if_gpu_fails, has_given_up
from gpustab._backends.bootstrap import Bootstraps
from gpustab._backends.protocol import (
    BootstrapFits,
    DrawingEngine,
    KMeansEngine,
    KMeansFits,
    KMeansSettings,
    Parallelism,
    Starts,
)
from gpustab._backends.rows import in_row_space
from gpustab._clusterers.kmeans.starts import MergedStarts, Plan
from gpustab._clusterers.protocol import MERGED, Problem, Samples
from gpustab._utils.threads import run_interruptibly

Result = TypeVar("Result")

# Multiply-adds of one pass over the data, summed over a batch. A fit makes tens of passes.
_BATCH_WORK = 2**27
# Drawing and labelling an item costs about this much too, which also bounds a batch's memory.
_ITEM_WORK = 64
# With smaller batches of the quickest fits, the threads would mostly wait for the GIL.
_MAX_THREAD_BATCH = 2048
# A device's batch waits for all its starts, and progress and checkpoints wait with it.
_MAX_BATCH_OF_STARTS = 256
# With so many features for each item, one factorisation costs less than a hundred merged starts save.
_FEATURES_PER_ITEM = 1.5


def pays_to_rotate(problem: Problem) -> bool:
    """Whether merged starts take the data `in_row_space`."""
    n_items, n_features = problem.X.shape
    is_flat = n_features >= _FEATURES_PER_ITEM * n_items
    return is_flat and problem.precomputation == "full" and not problem.data.is_on_device


class _Fitter:
    """With merged starts, the engine makes a single fit from each, whatever ``n_init`` is."""

    def __init__(self, problem: Problem, settings: KMeansSettings) -> None:
        self.problem = problem
        self.settings = settings
        self.engine_settings = settings
        self.X = problem.X
        self.merged: MergedStarts | None = None
        if problem.init == MERGED:
            self.engine_settings = settings._replace(n_init=1, for_ensemble=False)
            if pays_to_rotate(problem):
                self.X = run_interruptibly(partial(in_row_space, self.X))

    def _prepare_starts(self, engine: KMeansEngine) -> None:
        if self.problem.init == MERGED:
            plan = Plan.of(self.problem.X.shape[1], self.settings.n_clusters, self.settings.n_init)
            self.merged = MergedStarts(self.X, engine.squared_norms(), self.settings, plan)

    def starts(self, resamples: Iterable[np.ndarray], seeds: Sequence[int]) -> Starts:
        """Made on the host, and on any number of threads at once."""
        return self.merged.of(resamples, seeds) if self.merged else None


class KMeansFitter(_Fitter):
    def __init__(self, problem: Problem, settings: KMeansSettings) -> None:
        super().__init__(problem, settings)
        backend = get_backend(problem.backend, problem.n_threads)
        self.engine = backend.kmeans(self.X, self.engine_settings)
        self._prepare_starts(self.engine)
        self.parallelism = self.engine.parallelism
        n_items, n_features = self.X.shape
        work = n_items * (n_features * settings.n_clusters * settings.n_init + _ITEM_WORK)
        largest = _MAX_THREAD_BATCH if self.parallelism == "threads" else 4
        self.batch_size = min(max(_BATCH_WORK // work, 1), largest)

    def fit(self, samples: Samples) -> np.ndarray:
        return self.fit_with_centres(samples).labels

    def fit_with_centres(self, samples: Samples) -> KMeansFits:
        starts = self.starts(samples.counts, samples.seeds)
        return self.engine.fit(samples.counts, samples.seeds, starts)


class DeviceKMeansFitter(_Fitter):
    """Fits on a device. If the problem allows it, the CPU finishes what the device cannot."""

    parallelism: Parallelism = "serial"

    def __init__(self, problem: Problem, settings: KMeansSettings) -> None:
        super().__init__(problem, settings)
        self.backend = problem.backend
        self._with_engine(self._prepare_starts)
        size = self._with_engine(lambda engine: engine.batch_size)
        size = min(size, _MAX_BATCH_OF_STARTS) if self.merged else size
        # Data that are prepared for each fit are fitted one by one, whatever the batch.
        self.batch_size = 1 if problem.precomputation == "none" else size

    def fit(self, samples: Samples) -> np.ndarray:
        starts = run_interruptibly(partial(self.starts, samples.counts, samples.seeds))
        return self.fit_from(samples, starts)

    def fit_from(
        self, samples: Samples, starts: Starts, out: np.ndarray | None = None
    ) -> np.ndarray:
        counts, seeds = samples.counts, samples.seeds
        return self._with_engine(lambda engine: engine.fit(counts, seeds, starts, out).labels)

    def fit_bootstraps(
        self, draws: Bootstraps, starts: Starts, out: np.ndarray | None = None
    ) -> BootstrapFits:
        return self._with_engine(lambda engine: engine.fit_bootstraps(draws, starts, out))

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
        backend = device_backend(self.problem.backend, self.problem.n_threads)
        return backend.kmeans(self.X, self.engine_settings)

    @cached_property
    def _cpu(self) -> DrawingEngine:
        from gpustab._backends.cpu_stand_in import CpuStandIn

        return CpuStandIn(self.X, self.engine_settings, self.problem.n_threads)
