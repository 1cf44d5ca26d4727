"""Merged starts: surplus centres on a sample of a replicate, joined to k by Ward's rule.

With many clusters, k-means++ gives some groups two centres and others none, and Lloyd's algorithm
cannot mend that. With a surplus every group gets one, and joining takes away those least needed.

The host makes the starts for every backend, each from its replicate's own rows and seed.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from gpustab._backends import fetch_rows
from gpustab._backends.auto import SampleFits
from gpustab._backends.numba.kmeans.batched import BatchedKMeans, FramedFits
from gpustab._backends.protocol import KMeansSettings
from gpustab._clusterers.kmeans.sampling import Sampler
from gpustab._clusterers.kmeans.ward import joined
from gpustab._utils.threads import end_if_stopped, slices

# Up to here, ten plain starts are about as good as a merged one.
FEW_CLUSTERS = 10
_MANY_FEATURES = 128
_SURPLUS = 3
# Beside a large cluster's spread, k-means++ often overlooks a small, far one. So a few more centres
# start at the farthest rows. Those that hold nothing worth keeping are the first to be joined.
_MAX_FARTHEST = 8
# The surplus centres need only mark the groups. More passes gave no lower inertia in the end.
_SURPLUS_PASSES = 8
_ROWS_PER_CLUSTER = 100
_FEWEST_ROWS = 8192
# Labels and centres' values of the replicates whose starts are made in one go.
_VALUES_AT_ONCE = 2**19


class Plan(NamedTuple):
    """What is fitted for each replicate's start."""

    n_rows: int
    n_parts: int
    n_farthest: int
    """Of the parts."""
    n_merged: int
    n_plain: int
    """Ward's rule is greedy, and in a heavy tail every merged try may make the same poor cut."""

    @classmethod
    def of(cls, n_features: int, n_clusters: int, n_init: int) -> "Plan":
        n_rows = max(_FEWEST_ROWS, _ROWS_PER_CLUSTER * n_clusters)
        n_farthest = min(n_clusters, _MAX_FARTHEST)
        sizes = n_rows, _SURPLUS * n_clusters + n_farthest, n_farthest
        # Luck evens out among many clusters or features, so the tries fall as their cost rises.
        n_affordable = n_init * FEW_CLUSTERS // n_clusters
        if n_clusters <= FEW_CLUSTERS:
            return cls(*sizes, math.ceil(n_init / 4), min(n_affordable, 2 * n_init))
        n_useful = n_init // (2 if n_features < _MANY_FEATURES else 10)
        return cls(*sizes, max(1, min(n_affordable, n_useful)), 0)


def work_of_start(shape: Sequence[int], n_clusters: int, n_init: int) -> list[SampleFits]:
    plan = Plan.of(shape[-1], n_clusters, n_init)
    n_rows = min(shape[0], plan.n_rows)
    return [
        SampleFits(n_rows, plan.n_parts, plan.n_merged),
        SampleFits(n_rows, n_clusters, plan.n_merged + plan.n_plain),
    ]


def bytes_per_start(n_items: int, n_features: int, n_clusters: int) -> int:
    """The replicate's counts; and its sample as it came, as prepared, and in the tiles of each fit."""
    n_rows = min(n_items, Plan.of(n_features, n_clusters, 1).n_rows)
    return 8 * n_items + n_rows * (26 * n_features + 200)


class MergedStarts:
    def __init__(
        self, X: Any, squared_norms: np.ndarray, settings: KMeansSettings, plan: Plan
    ) -> None:
        """``X`` may be on a device, from which only the samples are fetched."""
        self.X = X
        self.settings = settings
        self.plan = plan
        self.sampler = Sampler(squared_norms, plan.n_rows)

    def of(self, resamples: Iterable[np.ndarray], seeds: Sequence[int]) -> np.ndarray:
        """(resamples, clusters, features), in the data's units."""
        n_seeds = 2 + self.plan.n_merged
        spawned = np.array([np.random.SeedSequence(seed).generate_state(n_seeds) for seed in seeds])
        make = self._on_all_rows if len(self.X) <= self.plan.n_rows else self._on_samples
        return np.concatenate(list(make(iter(resamples), spawned)))

    def _on_samples(
        self, resamples: Iterator[np.ndarray], seeds: np.ndarray
    ) -> Iterator[np.ndarray]:
        for counts, (sample_seed, *try_seeds) in zip(resamples, seeds, strict=True):
            items, weights = self.sampler.sample(counts, sample_seed)
            tries = _Tries(fetch_rows(self.X, items), self.settings, self.plan)
            yield tries.best(weights[None], np.array([try_seeds]))

    def _on_all_rows(
        self, resamples: Iterator[np.ndarray], seeds: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Many replicates at once, since on small data the calls would cost more than the fits."""
        n_items, n_features = self.X.shape
        n_at_once = max(1, _VALUES_AT_ONCE // (n_items + self.plan.n_parts * n_features))
        for part in slices(len(seeds), n_at_once):
            counts = np.array(list(islice(resamples, n_at_once)), np.int32)
            yield self._tries_on_all_rows.best(counts, seeds[part, 1:])

    @cached_property
    def _tries_on_all_rows(self) -> "_Tries":
        return _Tries(fetch_rows(self.X, np.arange(len(self.X))), self.settings, self.plan)

    def __getstate__(self) -> dict[str, Any]:
        """Engines hold locks, so a worker process prepares its own."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, _Tries)}


class _Tries:
    """The starts that are compared on some rows."""

    def __init__(self, rows: np.ndarray, settings: KMeansSettings, plan: Plan) -> None:
        self.plan = plan
        single = settings._replace(n_init=1)
        self.coarse = BatchedKMeans(rows, single, 1)
        self.coarse.round_if_it_pays()
        surplus = single._replace(
            n_clusters=plan.n_parts, max_iter=_SURPLUS_PASSES, n_farthest=plan.n_farthest
        )
        self.surplus = self.coarse.with_settings(surplus)
        self.plain = self.coarse.with_settings(settings._replace(n_init=plan.n_plain))

    def best(self, weights: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """For each row of ``weights``, the centres of the try with the least inertia."""
        plain_seeds, *merged_seeds = seeds.T.tolist()
        fits = [self._merged(weights, try_seeds) for try_seeds in merged_seeds]
        if self.plan.n_plain:
            fits.append(self.plain.fit_in_frame(weights, plain_seeds))
        winners = np.argmin([fit.inertias for fit in fits], axis=0)
        centres = [fits[winner].centres[place] for place, winner in enumerate(winners)]
        return self.coarse.frame.leave(np.array(centres))

    def _merged(self, weights: np.ndarray, seeds: Sequence[int]) -> FramedFits:
        parts = self.surplus.fit_in_frame(weights, seeds)
        end_if_stopped()
        shape = len(weights), self.plan.n_parts
        cells = parts.labels + self.plan.n_parts * np.arange(len(weights))[:, None]
        masses = np.bincount(cells.ravel(), weights.ravel(), math.prod(shape)).reshape(shape)
        starts = joined(parts.centres, masses, self.coarse.settings.n_clusters)
        return self.coarse.fit_in_frame(weights, seeds, starts)
