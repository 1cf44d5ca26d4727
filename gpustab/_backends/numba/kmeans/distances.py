"""Squared distances from a tile of rows to a few centres: the inner loop of k-means.

A tile holds ``TILE`` rows, transposed, so that one vector is one feature of all of them. In
float32 a distance is expanded as ``|x|^2 + |c|^2 - 2 x.c``, one multiply-add per feature; tiles
then hold ``-2 x``, and a *score* is the distance less the row's own ``|x|^2``. float64 is for data
where that expansion cancels, so there differences are squared directly and all norms are zero.

Rows that `rounding` made int16 are expanded too, and their centres are rounded as well. A lane then
holds two features in one int32 *word*, and one instruction multiplies both. For floats, a word is
one feature.
"""

from typing import Any, NamedTuple

import numpy as np

from gpustab._jit.decorators import inline, subroutine
from gpustab._jit.shuffles import transpose_rows
from gpustab._jit.simd import (
    HAS_AVX512,
    aligned_zeros,
    convert,
    fill,
    is_float64,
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

    features: np.ndarray  # (tiles, words, TILE)
    norms: np.ndarray  # (tiles * TILE,)
    weights: np.ndarray  # (tiles * TILE,)
    rows: np.ndarray  # (tiles * TILE,): which row each lane holds


class CentreSets(NamedTuple):
    """One set of centres for each restart."""

    positions: np.ndarray  # (restarts, centres, padded features)
    norms: np.ndarray  # (restarts, centres)
    shifts: np.ndarray  # (restarts, centres): the square of each one's latest step
    words: np.ndarray  # A view of the positions.


def score_type(dtype: Any) -> type:
    """The floats that hold distances between rows of ``dtype``."""
    return np.float64 if dtype == np.float64 else np.float32


def _word_type(dtype: Any) -> Any:
    return np.int32 if dtype == np.int16 else dtype


def allocate_tiles(n_rows: int, n_features: int, dtype: Any) -> Tiles:
    n_tiles = -(-n_rows // TILE)
    n_words = -(-n_features // 2) if dtype == np.int16 else n_features
    return Tiles(
        aligned_zeros((n_tiles, n_words, TILE), _word_type(dtype)),
        aligned_zeros((n_tiles * TILE,), score_type(dtype)),
        aligned_zeros((n_tiles * TILE,), score_type(dtype)),
        aligned_zeros((n_tiles * TILE,), np.uint32),
    )


def allocate_centres(n_restarts: int, n_centres: int, width: int, dtype: Any) -> CentreSets:
    return as_centres(aligned_zeros((n_restarts, n_centres, width), dtype))


def as_centres(positions: np.ndarray) -> CentreSets:
    """With norms of zero, until each is placed."""
    words = positions.view(_word_type(positions.dtype))
    shifts: np.ndarray = np.zeros(positions.shape[:2], score_type(positions.dtype))
    return CentreSets(positions, np.zeros(shifts.shape, words.dtype), shifts, words)


@subroutine
def fill_tile(rows: np.ndarray, tiles: Tiles, tile: int) -> None:
    """Set one tile's features and norms, from the rows that its lanes name."""
    features = tiles.features[tile]
    chosen = tiles.rows[tile * TILE :]
    for lane in range(0, TILE, 16):
        norms = transpose_rows(rows, chosen, features, lane, 1.0 if is_float64(rows) else -2.0)
        norms = fill(features, 0, 16) if is_float64(rows) else norms
        store(tiles.norms, tile * TILE + lane, convert(norms, tiles.norms))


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
        tiles.rows[np.uint64(n_kept)] = row
        tiles.weights[np.uint64(n_kept)] = weights[row]
        n_kept += weights[row] > 0
    n_tiles = (n_kept + TILE - 1) // TILE
    for lane in range(n_kept, n_tiles * TILE):
        tiles.rows[lane] = tiles.weights[lane] = 0
    for tile in range(n_tiles):
        fill_tile(rows, tiles, tile)
    return n_kept


@inline
def place_centre(
    centres: CentreSets, restart: int, centre: int, source: np.ndarray, factor: float
) -> None:
    """Move a centre to ``source * factor``."""
    positions, norms, shifts, _ = centres
    norm = shift = fill(shifts, 0, CHUNK)
    for first in range(0, positions.shape[2], CHUNK):
        rounded = convert(load(source, first, CHUNK) * factor, positions)
        new = convert(rounded, shifts)
        step = new - convert(load(positions, (restart, centre, first), CHUNK), shifts)
        norm = multiply_add(new, new, norm)
        shift = multiply_add(step, step, shift)
        store(positions, (restart, centre, first), rounded)
    norms[restart, centre] = 0 if is_float64(positions) else lane_sum(norm)
    shifts[restart, centre] = lane_sum(shift)


@inline
def _entry(array: np.ndarray, index: tuple) -> Any:
    """Unlike indexing, this has no check for negative indices."""
    return lane_sum(load(array, index, 1))


@inline
def _add_word(total: Any, values: Any, words: np.ndarray, index: tuple) -> Any:
    word = _entry(words, index)
    if is_float64(words):
        return multiply_add(values - word, values - word, total)
    return multiply_add(values, word, total)


@inline
def _score_block(
    features: np.ndarray,
    tile: int,
    centres: CentreSets,
    restart: int,
    first: int,
    size: int,
    scores: np.ndarray,
) -> None:
    """Score ``size`` centres at once. ``size`` is a constant, so unused sums cost nothing."""
    norms, words = centres.norms, centres.words
    sum0 = fill(norms, _entry(norms, (restart, first)), TILE)
    sum1 = fill(norms, _entry(norms, (restart, first + min(1, size - 1))), TILE)
    sum2 = fill(norms, _entry(norms, (restart, first + min(2, size - 1))), TILE)
    sum3 = fill(norms, _entry(norms, (restart, first + min(3, size - 1))), TILE)
    sum4 = fill(norms, _entry(norms, (restart, first + min(4, size - 1))), TILE)
    sum5 = fill(norms, _entry(norms, (restart, first + min(5, size - 1))), TILE)
    for word in range(features.shape[1]):
        values = load(features, (tile, word), TILE)
        sum0 = _add_word(sum0, values, words, (restart, first, word))
        sum1 = _add_word(sum1, values, words, (restart, first + min(1, size - 1), word))
        sum2 = _add_word(sum2, values, words, (restart, first + min(2, size - 1), word))
        sum3 = _add_word(sum3, values, words, (restart, first + min(3, size - 1), word))
        sum4 = _add_word(sum4, values, words, (restart, first + min(4, size - 1), word))
        sum5 = _add_word(sum5, values, words, (restart, first + min(5, size - 1), word))
    # LLVM would not unroll a loop over these, and would then compute all six for every size.
    store(scores, first, convert(sum0, scores))
    if size > 1:
        store(scores, first + 1, convert(sum1, scores))
    if size > 2:
        store(scores, first + 2, convert(sum2, scores))
    if size > 3:
        store(scores, first + 3, convert(sum3, scores))
    if size > 4:
        store(scores, first + 4, convert(sum4, scores))
    if size > 5:
        store(scores, first + 5, convert(sum5, scores))


@inline
def score_tile(
    features: np.ndarray,
    tile: int,
    centres: CentreSets,
    restart: int,
    count: int,
    scores: np.ndarray,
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
