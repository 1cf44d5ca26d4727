"""Which rows may have a new nearest centre, after Hamerly (2010).

A row's *margin* is its distance to the second nearest centre less that to the nearest. One update
shrinks it by no more than its own centre's step plus the longest other step. These add up to a
cluster's *drift*, and until the drift has used up a row's margin, the row need not be scored.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpustab._backends.numba.kmeans.distances import LANES, TILE, CentreSets, Tiles, allocate_tiles
from gpustab._jit.decorators import inline
from gpustab._jit.scalars import popcount
from gpustab._jit.shuffles import append, permute
from gpustab._jit.simd import (
    REGISTER,
    aligned_zeros,
    convert,
    fill,
    load,
    mask_bits,
    square_root,
    store,
    where,
)

# Below this share, few passes qualify, and they do not repay the measuring of margins.
_LEAST_USEFUL_SHARE = 0.2
_MIN_TILES = 8


class Bounds(NamedTuple):
    expiries: np.ndarray  # (restarts, tiles * TILE): the drift at which a row becomes unsure
    drifts: np.ndarray  # (restarts, padded centres)
    unsure: np.ndarray  # (tiles * TILE + 3 * TILE,): places in the tiles
    staging: Tiles  # One tile, for unsure rows.
    latest: np.ndarray  # (TILE,): their new expiries
    max_share: float  # Of unsure rows, beyond which scoring every tile is quicker.


def allocate_bounds(tiles: Tiles, n_restarts: int, n_clusters: int, width: int) -> Bounds:
    n_tiles, n_words, _ = tiles.features.shape
    dtype = tiles.features.dtype
    n_features = n_words * (2 if dtype == np.int32 else 1)
    # Rough cycles for one row, which must be fetched and transposed if it is scored on its own.
    scoring = n_clusters * (n_features + 4) / 22
    staging = 10 + width / 3
    share = scoring / (scoring + staging)
    is_useful = dtype != np.float64 and share >= _LEAST_USEFUL_SHARE and n_tiles >= _MIN_TILES
    return Bounds(
        aligned_zeros((n_restarts, n_tiles * TILE * is_useful), np.float32),
        np.zeros((n_restarts, -(-n_clusters // REGISTER) * REGISTER), np.float32),
        aligned_zeros(((n_tiles + 3) * TILE,), np.int32),
        allocate_tiles(TILE, n_words, dtype),
        aligned_zeros((TILE,), np.float32),
        share * is_useful,
    )


@inline
def nearest_and_expiry(
    scores: np.ndarray, norms: Any, bounds: Bounds, restart: int
) -> tuple[Any, Any]:
    """For a scored tile, each row's first nearest centre, and the drift until which that holds."""
    lowest = load(scores, 0, TILE)
    second = fill(scores, np.inf, TILE)
    nearest = fill(bounds.unsure, 0, TILE)
    for centre in range(1, len(scores)):
        score = load(scores, centre, TILE)
        nearest = where(score < lowest, centre, nearest)
        beaten = where(lowest < score, score, lowest)
        lowest = where(score < lowest, score, lowest)
        second = where(beaten < second, beaten, second)
    margin = _distance(second + norms) - _distance(lowest + norms)
    return nearest, convert(margin, bounds.expiries) + _drifts(bounds, restart, nearest)


@inline
def _drifts(bounds: Bounds, restart: int, labels: Any) -> Any:
    drifts = permute(load(bounds.drifts, restart, REGISTER), labels)
    for first in range(REGISTER, bounds.drifts.shape[1], REGISTER):
        later = permute(load(bounds.drifts, (restart, first), REGISTER), labels)
        drifts = where(labels < np.int32(first), drifts, later)
    return drifts


@inline
def _distance(squared: Any) -> Any:
    return square_root(where(squared < 0, 0, squared))


@inline
def find_unsure(
    bounds: Bounds, centres: CentreSets, labels: np.ndarray, restart: int, n_tiles: int
) -> int:
    """Add the latest steps to the drifts, list the unsure rows, and return their number."""
    longest = next_longest = 0.0
    for step in centres.shifts[restart]:
        next_longest = max(next_longest, min(longest, step))
        longest = max(longest, step)
    for centre, step in enumerate(centres.shifts[restart]):
        other = next_longest if step == longest else longest
        bounds.drifts[restart, centre] += math.sqrt(step) + math.sqrt(other)
    count = 0
    for first in range(0, n_tiles * TILE, TILE):
        drifts = _drifts(bounds, restart, load(labels, (restart, first), TILE))
        expired = mask_bits(load(bounds.expiries, (restart, first), TILE) < drifts)
        append(bounds.unsure, count, load(LANES, 0, TILE) + first, expired)
        count += popcount(expired)
    store(bounds.unsure, count, fill(bounds.unsure, 0, TILE))
    return count
