"""Rounds rows to int16 where that is quicker than float32, and far finer than their clusters.

A vector holds twice as many int16, so distances take fewer instructions and half the memory.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpustab._backends.protocol import KMeansSettings
from gpustab._backends.rows import VALUES_PER_THREAD
from gpustab._jit.simd import HAS_AVX2, aligned_zeros
from gpustab._utils.threads import slices

# With fewer features, too little of the time goes on distances.
_MIN_FEATURES = 12

# A feature is doubled in int16, and a score, at most three times the squared norm, must fit int32.
_MAX_FEATURE, _MAX_NORM = 16_000, 26_000

# Within clusters, averaged over the features. A resample with less is fitted again in float64.
MIN_ROUNDED_VARIANCE = 256.0**2
# The estimate must clear that limit well, so that few resamples are fitted twice.
_HEADROOM = 2
_N_PROBES = 15
_MIN_SAMPLE = 64
_SAMPLE_PER_CLUSTER = 4

# A tighter tolerance than the default may ask for centres that are finer than the grid.
_MIN_TOL = 1e-4

Reader = Callable[[slice | np.ndarray], np.ndarray]
"""Gives some of the distinct rows, in float32."""


class Rounded(NamedTuple):
    rows: np.ndarray
    scale: float


def may_round(n_features: int, tol: float) -> bool:
    return HAS_AVX2 and n_features >= _MIN_FEATURES and tol >= _MIN_TOL


def rounded_rows(
    read: Reader,
    shape: tuple[int, int],
    row_of_item: np.ndarray,
    n_features: int,
    settings: KMeansSettings,
) -> Rounded | None:
    """Rescale the rows, which lie within [-1, 1], and round them; or None, if float32 is better."""
    if not may_round(n_features, settings.tol):
        return None
    parts = slices(shape[0], max(1, VALUES_PER_THREAD // shape[1]))
    longest = max(np.einsum("ij,ij->i", rows, rows).max() for rows in map(read, parts))
    scale = min(_MAX_FEATURE, _MAX_NORM / math.sqrt(longest))
    variance = _least_inertia(read, row_of_item, settings.n_clusters) / n_features
    if variance * scale**2 < _HEADROOM * MIN_ROUNDED_VARIANCE:
        return None
    rounded = aligned_zeros(shape, np.int16)
    for part in parts:
        rounded[part] = np.rint(read(part) * scale)
    return Rounded(rounded, scale)


def _least_inertia(read: Reader, row_of_item: np.ndarray, n_clusters: int) -> float:
    """A low estimate of the inertia of one item, from the nearest neighbours in a sample.

    In a cluster of several items, each adds at least half of its squared distance to its neighbour.
    """
    size = min(len(row_of_item), max(_MIN_SAMPLE, _SAMPLE_PER_CLUSTER * n_clusters))
    # A fixed stride could meet only the control samples of a table that has them at intervals.
    sample = read(np.random.default_rng(0).choice(row_of_item, size, replace=False))
    probes = np.arange(min(size, _N_PROBES))
    norms = np.einsum("ij,ij->i", sample, sample)
    squared = norms[probes, None] + norms - 2 * np.einsum("ij,kj->ik", sample[probes], sample)
    squared[probes, probes] = np.inf
    typical = np.sort(squared.min(axis=1))[len(probes) // 2]
    return typical / 2 * (1 - n_clusters / size)
