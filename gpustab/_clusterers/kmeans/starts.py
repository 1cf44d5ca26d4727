"""Merged starts: surplus centres on a sample of a replicate, joined to k by Ward's rule.

With many clusters, k-means++ gives some groups two centres and others none, and Lloyd's algorithm
cannot mend that. With a surplus every group gets one, and joining takes away those least needed.

The host makes the starts for every backend, each from its replicate's own rows and seed.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from gpustab._backends.auto import SampleFits
from gpustab._backends.numba.kmeans.batched import BatchedKMeans, FramedFits
from gpustab._backends.protocol import KMeansSettings
from gpustab._clusterers.kmeans.sampling import Sampler
from gpustab._clusterers.kmeans.ward import joined
from gpustab._data.conversion import on_host
from gpustab._utils.threads import end_if_stopped

SURPLUS = 3
_ROWS_PER_CLUSTER = 100
_FEWEST_ROWS = 8192
# The surplus centres need only mark the groups. More passes gave no lower inertia in the end.
_SURPLUS_PASSES = 8
# Up to here, ten plain starts are as good as a merged one.
FEW_CLUSTERS = 10


class Tries(NamedTuple):
    """The starts that are compared on the sample."""

    merged: int
    plain: int
    """Ward's rule is greedy, and in a heavy tail every merged try may make the same poor cut."""

    @classmethod
    def of(cls, n_clusters: int, n_init: int) -> "Tries":
        if n_clusters <= FEW_CLUSTERS:
            return cls(math.ceil(n_init / 4), n_init)
        # Luck evens out among many clusters, so further tries gain less and less.
        return cls(max(1, min(n_init // 2, n_init * FEW_CLUSTERS // n_clusters)), 0)


def sample_size(n_clusters: int) -> int:
    return max(_FEWEST_ROWS, _ROWS_PER_CLUSTER * n_clusters)


def work_of_start(n_items: int, n_clusters: int, n_init: int) -> list[SampleFits]:
    n_rows = min(n_items, sample_size(n_clusters))
    tries = Tries.of(n_clusters, n_init)
    return [
        SampleFits(n_rows, SURPLUS * n_clusters, tries.merged),
        SampleFits(n_rows, n_clusters, tries.merged + tries.plain),
    ]


def bytes_per_start(n_items: int, n_features: int, n_clusters: int) -> int:
    """The replicate's counts; and its sample as it came, as prepared, and in the tiles of each fit."""
    return 8 * n_items + min(n_items, sample_size(n_clusters)) * (26 * n_features + 200)


class MergedStarts:
    def __init__(self, X: Any, squared_norms: np.ndarray, settings: KMeansSettings) -> None:
        """``X`` may be on a device, from which only the samples are fetched."""
        self.X = X
        self.sampler = Sampler(squared_norms, sample_size(settings.n_clusters))
        self.tries = Tries.of(settings.n_clusters, settings.n_init)
        self.settings = settings._replace(n_init=1)

    def of(self, resamples: Iterable[np.ndarray], seeds: Sequence[int]) -> np.ndarray:
        """(resamples, clusters, features), in the data's units."""
        replicates = zip(resamples, seeds, strict=True)
        return np.array([self._best(counts, seed) for counts, seed in replicates])

    def _best(self, counts: np.ndarray, seed: int) -> np.ndarray:
        seeds = np.random.SeedSequence(seed).generate_state(2 + self.tries.merged).tolist()
        sample_seed, plain_seed, *merged_seeds = seeds
        items, weights = self.sampler.sample(counts, sample_seed)
        engine = BatchedKMeans(on_host(self.X[items]), self.settings, 1)
        engine.round_if_it_pays()
        fits = _merged_fits(engine, weights, merged_seeds)
        if self.tries.plain:
            plain = engine.with_settings(self.settings._replace(n_init=self.tries.plain))
            fits = chain(fits, [plain.fit_in_frame([weights], [plain_seed])])
        best = min(fits, key=lambda fit: fit.inertias[0])
        return engine.frame.leave(best.centres[0])


def _merged_fits(
    engine: BatchedKMeans, weights: np.ndarray, seeds: Sequence[int]
) -> Iterator[FramedFits]:
    n_clusters = engine.settings.n_clusters
    n_parts = min(SURPLUS * n_clusters, len(weights))
    finer = engine.settings._replace(n_clusters=n_parts, max_iter=_SURPLUS_PASSES)
    surplus = engine.with_settings(finer)
    for seed in seeds:
        parts = surplus.fit_in_frame([weights], [seed])
        end_if_stopped()
        masses = np.bincount(parts.labels[0], weights, n_parts)
        start = joined(parts.centres[0], masses, n_clusters)
        yield engine.fit_in_frame([weights], [seed], start[None])
