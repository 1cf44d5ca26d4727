"""Turns the rows that `bit_sums` counts into matrices or link bits."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpustab._backends.numba.counts import bit_sums
from gpustab._backends.numba.counts.bit_sums import COLUMNS, PRESENT, TOGETHER
from gpustab._backends.numba.counts.bit_transpose import LANES, SIDE, transpose_squares
from gpustab._backends.numba.counts.strips import Blocks, Strip, block_at, for_each_strip, in_blocks
from gpustab._backends.protocol import Planes
from gpustab._jit.decorators import inline, kernel
from gpustab._jit.scalars import ZERO, stop_requested
from gpustab._jit.simd import aligned_zeros, load, mask_bits, store, stream
from gpustab._utils.threads import map_threads, spans, stop_signal

_BAND = 32  # Rows that are mirrored together: two cache lines of each column.
_COUNTS_STRIDE = COLUMNS + 32  # Not a power of two, so that a column's lines do not collide.
_COUNTS_PER_PAGE = 2**10
_COUNTS_PER_CLAIM = 2**22


class _StripSpace(NamedTuple):
    rows: np.ndarray
    cols: Blocks
    layout: bit_sums.EntryLayout
    table: bit_sums.EntryTable
    selections: bit_sums.Selections
    counts: np.ndarray  # (_BAND + 2, _COUNTS_STRIDE): the latest rows, then two of their columns
    stop: np.ndarray


def count(rows: Planes, cols: Planes, n_threads: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows are padded to whole bands, which mirroring writes, so the matrices may be strided views."""
    padded = rows.n_items, -(-cols.n_items // _BAND) * _BAND
    matrices = [aligned_zeros(padded, np.int32) for _ in (PRESENT, TOGETHER)]
    _claim_pages(matrices, n_threads)
    unsigned = tuple(matrix.view(np.uint32) for matrix in matrices)
    _run_strips(rows, cols, n_threads, partial(_count_strip, unsigned))
    return matrices[TOGETHER][:, : cols.n_items], matrices[PRESENT][:, : cols.n_items]


def link(rows: Planes, cols: Planes, needed: np.ndarray, n_threads: int) -> np.ndarray:
    links = np.zeros((rows.n_items, -(-cols.n_items // 64)), np.uint64)
    _run_strips(rows, cols, n_threads, partial(_link_strip, needed, links))
    return links


def _claim_pages(matrices: list[np.ndarray], n_threads: int) -> None:
    """Threads that mirror into the same fresh page would each have the system clear it."""
    parts = [
        matrix.reshape(-1)[span.start : span.stop : _COUNTS_PER_PAGE]
        for matrix in matrices
        for span in spans(matrix.size, _COUNTS_PER_CLAIM)
    ]
    if len(parts) > len(matrices):
        map_threads(lambda part: np.copyto(part, 0), parts, n_threads)


def _run_strips(
    rows: Planes, cols: Planes, n_threads: int, run: Callable[[_StripSpace, Strip], None]
) -> None:
    layout = bit_sums.layout_of(rows)
    words = np.ascontiguousarray(rows.words)
    tiles = in_blocks(cols)

    def allocate(n_rows: int) -> _StripSpace:
        table = bit_sums.allocate_table(layout, len(words))
        selections = bit_sums.allocate_selections(layout, n_rows)
        counts = aligned_zeros((_BAND + 2, _COUNTS_STRIDE), np.uint32)
        return _StripSpace(words, tiles, layout, table, selections, counts, stop_signal())

    for_each_strip(rows, cols, n_threads, allocate, run)


@inline
def _is_mirrored(strip: Strip, left: int) -> bool:
    return strip.is_mirrored and left + COLUMNS <= strip.top


@inline
def _begin_tile(work: _StripSpace, strip: Strip, left: int) -> int:
    """Return the tile's width."""
    if left == strip.left:
        bit_sums.select_entries(work.rows, strip.top, strip.height, work.layout, work.selections)
    words, first = block_at(work.cols, left)
    bit_sums.fill_table(words, first, work.layout, work.table)
    return min(COLUMNS, strip.right - left)


@kernel
def _count_strip(matrices: tuple[np.ndarray, ...], work: _StripSpace, strip: Strip) -> None:
    band = work.counts
    for left in range(strip.left, strip.right, COLUMNS):
        if stop_requested(work.stop):
            return
        width = _begin_tile(work, strip, left)
        for which, matrix in enumerate(matrices):
            for first in range(0, strip.height, _BAND):
                top = strip.top + first
                for row in range(min(_BAND, strip.height - first)):
                    bit_sums.count_row(work.table, work.selections, which, first + row, band[row])
                    for col in range(0, width, _BAND):
                        stream(matrix, (top + row, left + col), load(band, (row, col), _BAND))
                # What a last band holds beyond the rows falls in the matrix's padding.
                for col in range(COLUMNS * _is_mirrored(strip, left)):
                    for row in range(_BAND):
                        band[_BAND + col % 2, row] = band[row, col]
                    stream(matrix, (left + col, top), load(band, _BAND + col % 2, _BAND))


@kernel
def _link_strip(needed: np.ndarray, links: np.ndarray, work: _StripSpace, strip: Strip) -> None:
    together, least = work.counts[TOGETHER], work.counts[PRESENT]
    for left in range(strip.left, strip.right, COLUMNS):
        if stop_requested(work.stop):
            return
        width = _begin_tile(work, strip, left)
        for row in range(strip.height):
            for which in range(2):
                bit_sums.count_row(work.table, work.selections, which, row, work.counts[which])
            for col in range(np.uint64(width)):
                least[col] = needed[np.uint32(least[col])]
            for col in range(0, width, 64):
                short = load(together, col, 64) < load(least, col, 64)
                inside = ~ZERO >> np.uint64(max(0, col + 64 - width))
                links[strip.top + row, (left + col) // 64] = ~mask_bits(short) & inside
        if _is_mirrored(strip, left):
            _mirror_links(links.view(np.uint32), strip, left, together)


@inline
def _mirror_links(words: np.ndarray, strip: Strip, left: int, squares: np.ndarray) -> None:
    """Mirror one whole tile. ``squares`` is scratch space."""
    bottom = strip.top + strip.height
    for first in range(strip.top, bottom, SIDE):
        n_rows = min(SIDE, bottom - first)
        for row in range(n_rows):
            store(squares, row * LANES, load(words, (first + row, left // SIDE), LANES))
        transpose_squares(squares, n_rows)
        for col in range(COLUMNS):
            word = squares[np.uint64(col % SIDE * LANES + col // SIDE)]
            words[np.uint64(left + col), np.uint64(first // SIDE)] = word
