"""Squared distances from a tile of rows to a few centres: the inner loop of k-means.

A tile holds ``TILE`` rows, transposed, so that one vector is one feature of all of them. In
float32 a distance is expanded as ``|x|^2 + |c|^2 - 2 x.c``, one multiply-add per feature; tiles
then hold ``-2 x``, and a *score* is the distance less the row's own ``|x|^2``. float64 is for data
where that expansion cancels, so there differences are squared directly and all norms are zero.
"""

from typing import Any, NamedTuple

import numpy as np

from gpustab._runtime.jit import inline, subroutine
from gpustab._runtime.shuffles import transpose_rows
from gpustab._runtime.simd import (
    HAS_AVX512,
    aligned_zeros,
    convert,
    fill,
    is_float32,
    lane_sum,
    load,
    multiply_add,
    prefetch,
    store,
    where,
)

# Six centres times one tile must fit the registers: 24 of AVX-512's 32, 12 of AVX2's 16.
TILE = 64 if HAS_AVX512 else 16
_MAX_BLOCK = 6
LANES = np.arange(TILE, dtype=np.int32)

# Rows and centres are padded with zeros to a multiple of this many features.
CHUNK = 8

# Tiles of fewer values stay near the core, and prefetching them only costs time.
_CACHED_VALUES = 2**19


class Tiles(NamedTuple):
    """Weighted rows. Lanes past the last row have weight zero."""

    features: np.ndarray  # (tiles, features, TILE)
    norms: np.ndarray  # (tiles * TILE,)
    weights: np.ndarray  # (tiles * TILE,)
    rows: np.ndarray  # (tiles * TILE,): which row each lane holds


class Centres(NamedTuple):
    """One set of centres for each restart."""

    positions: np.ndarray  # (restarts, centres, padded features)
    norms: np.ndarray  # (restarts, centres)


def allocate_tiles(n_rows: int, n_features: int, dtype: Any) -> Tiles:
    n_tiles = -(-n_rows // TILE)
    return Tiles(
        aligned_zeros((n_tiles, n_features, TILE), dtype),
        aligned_zeros((n_tiles * TILE,), dtype),
        aligned_zeros((n_tiles * TILE,), dtype),
        aligned_zeros((n_tiles * TILE,), np.uint32),
    )


def allocate_centres(n_restarts: int, n_centres: int, width: int, dtype: Any) -> Centres:
    shape = n_restarts, n_centres
    return Centres(aligned_zeros((*shape, width), dtype), np.zeros(shape, dtype))


@subroutine
def fill_tile(rows: np.ndarray, tiles: Tiles, tile: int) -> None:
    """Set one tile's features and norms, from the rows that its lanes name."""
    features, chosen = tiles.features[tile], tiles.rows[tile * TILE :]
    for lane in range(0, TILE, 16):
        norms = transpose_rows(rows, chosen, features, lane, -2.0 if is_float32(rows) else 1.0)
        store(tiles.norms, tile * TILE + lane, norms if is_float32(rows) else fill(rows, 0, 16))


@inline
def prefetch_tile(features: np.ndarray, tile: int, part: int, n_parts: int) -> None:
    """Fetch a part only: a whole tile is more requests than the processor keeps."""
    feature = part
    while feature < features.shape[1] and features.size > _CACHED_VALUES:
        for lane in range(0, TILE, 16):
            prefetch(features, (tile, feature, lane))
        feature += n_parts


@subroutine
def gather(rows: np.ndarray, weights: np.ndarray, tiles: Tiles) -> int:
    """Fill ``tiles`` with the rows of positive weight, and return how many there are."""
    n_kept = 0
    for row in range(len(weights)):
        # Written before the test, as a branch on a random draw would be mispredicted.
        tiles.rows[np.uint64(n_kept)], tiles.weights[np.uint64(n_kept)] = row, weights[row]
        n_kept += weights[row] > 0
    n_tiles = (n_kept + TILE - 1) // TILE
    for lane in range(n_kept, n_tiles * TILE):
        tiles.rows[lane] = tiles.weights[lane] = 0
    for tile in range(n_tiles):
        fill_tile(rows, tiles, tile)
    return n_kept


@subroutine
def place_centre(
    centres: Centres, restart: int, centre: int, source: np.ndarray, factor: float
) -> float:
    """Move a centre to ``source * factor``, and return the square of how far it went."""
    positions = centres.positions
    norm = shift = fill(positions, 0, CHUNK)
    for first in range(0, positions.shape[2], CHUNK):
        new = convert(load(source, first, CHUNK) * factor, positions)
        step = new - load(positions, (restart, centre, first), CHUNK)
        norm, shift = multiply_add(new, new, norm), multiply_add(step, step, shift)
        store(positions, (restart, centre, first), new)
    centres.norms[restart, centre] = lane_sum(norm) if is_float32(positions) else 0
    return lane_sum(shift)


@inline
def _entry(array: np.ndarray, index: tuple) -> Any:
    """Unlike indexing, this has no check for negative indices."""
    return lane_sum(load(array, index, 1))


@inline
def _add_feature(total: Any, values: Any, positions: np.ndarray, index: tuple) -> Any:
    coordinate = _entry(positions, index)
    if is_float32(positions):
        return multiply_add(values, coordinate, total)
    difference = values - coordinate
    return multiply_add(difference, difference, total)


@inline
def _score_block(
    features: np.ndarray,
    tile: int,
    centres: Centres,
    restart: int,
    first: int,
    size: int,
    scores: np.ndarray,
) -> None:
    """Score ``size`` centres at once. ``size`` is a constant, so unused sums cost nothing."""
    positions, norms = centres
    sum0 = fill(scores, _entry(norms, (restart, first)), TILE)
    sum1 = fill(scores, _entry(norms, (restart, first + min(1, size - 1))), TILE)
    sum2 = fill(scores, _entry(norms, (restart, first + min(2, size - 1))), TILE)
    sum3 = fill(scores, _entry(norms, (restart, first + min(3, size - 1))), TILE)
    sum4 = fill(scores, _entry(norms, (restart, first + min(4, size - 1))), TILE)
    sum5 = fill(scores, _entry(norms, (restart, first + min(5, size - 1))), TILE)
    for feature in range(features.shape[1]):
        values = load(features, (tile, feature), TILE)
        sum0 = _add_feature(sum0, values, positions, (restart, first, feature))
        sum1 = _add_feature(sum1, values, positions, (restart, first + min(1, size - 1), feature))
        sum2 = _add_feature(sum2, values, positions, (restart, first + min(2, size - 1), feature))
        sum3 = _add_feature(sum3, values, positions, (restart, first + min(3, size - 1), feature))
        sum4 = _add_feature(sum4, values, positions, (restart, first + min(4, size - 1), feature))
        sum5 = _add_feature(sum5, values, positions, (restart, first + min(5, size - 1), feature))
    # LLVM would not unroll a loop over these, and would then compute all six for every size.
    store(scores, first, sum0)
    if size > 1:
        store(scores, first + 1, sum1)
    if size > 2:
        store(scores, first + 2, sum2)
    if size > 3:
        store(scores, first + 3, sum3)
    if size > 4:
        store(scores, first + 4, sum4)
    if size > 5:
        store(scores, first + 5, sum5)


@subroutine
def score_tile(
    features: np.ndarray, tile: int, centres: Centres, restart: int, count: int, scores: np.ndarray
) -> None:
    """Set ``scores[c]`` for the first ``count`` centres of one restart."""
    first = 0
    while first < count:
        left = count - first
        # Seven or eight centres split evenly, because a block of one or two waits on latency.
        size = min(left, _MAX_BLOCK) if left < 7 or left > 8 else 4
        if size == 6:
            _score_block(features, tile, centres, restart, np.int64(first), np.int64(6), scores)
        elif size == 5:
            _score_block(features, tile, centres, restart, np.int64(first), np.int64(5), scores)
        elif size == 4:
            _score_block(features, tile, centres, restart, np.int64(first), np.int64(4), scores)
        elif size == 3:
            _score_block(features, tile, centres, restart, np.int64(first), np.int64(3), scores)
        elif size == 2:
            _score_block(features, tile, centres, restart, np.int64(first), np.int64(2), scores)
        else:
            _score_block(features, tile, centres, restart, np.int64(first), np.int64(1), scores)
        first += size


@inline
def nearest_centres(scores: np.ndarray, count: int, like: np.ndarray) -> tuple[Any, Any]:
    """Each row's lowest score, and the first centre that has it, typed as the array ``like``."""
    lowest = load(scores, 0, TILE)
    nearest = fill(like, 0, TILE)
    for centre in range(1, count):
        score = load(scores, centre, TILE)
        nearest = where(score < lowest, centre, nearest)
        lowest = where(score < lowest, score, lowest)
    return lowest, nearest
