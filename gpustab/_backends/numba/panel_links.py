"""Link bits from `products`, which is the quicker way on processors with AVX-512 and GFNI."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gpustab._backends.numba import panels, products
from gpustab._backends.numba.panels import PANEL, fill_panel
from gpustab._backends.numba.squares import LANES, SIDE, transpose_squares
from gpustab._backends.numba.strips import Blocks, Strip, block_at, for_each_strip, in_blocks
from gpustab._backends.numba.tally import COLUMNS
from gpustab._backends.protocol import WORD_BITS, Planes
from gpustab._runtime.jit import inline, kernel
from gpustab._runtime.scalars import ZERO, stop_requested
from gpustab._runtime.simd import HAS_GFNI, aligned_zeros, load, store
from gpustab._runtime.threads import stop_flag


class _Workspace(NamedTuple):
    rows: Blocks
    cols: Blocks
    layout: panels.Layout
    row_panels: panels.Panels
    col_panel: panels.Panels
    sums: products.Sums
    squares: np.ndarray  # (2, COLUMNS): a word a row, of its links to each half of one panel
    stop: np.ndarray


def can_link(planes: Planes) -> bool:
    return HAS_GFNI and planes.words.shape[1] * WORD_BITS <= products.MAX_REPLICATES


def link(rows: Planes, cols: Planes, needed: np.ndarray, n_threads: int) -> np.ndarray:
    links = np.empty((rows.n_items, -(-cols.n_items // PANEL)), np.uint64)
    layout, row_blocks = panels.layout_of(rows, cols), in_blocks(rows, PANEL)
    col_blocks = row_blocks if rows is cols else in_blocks(cols, PANEL)

    def allocate(n_rows: int) -> _Workspace:
        return _Workspace(
            row_blocks,
            col_blocks,
            layout,
            panels.allocate_panels(layout, -(-n_rows // PANEL)),
            panels.allocate_panels(layout, 1),
            products.allocate_sums(),
            aligned_zeros((2, COLUMNS), np.uint32),
            stop_flag(),
        )

    run = partial(_link_strip, products.padded_rule(needed), links.view(np.uint32))
    for_each_strip(rows, cols, n_threads, allocate, run)
    links[:, -1:] &= ~ZERO >> np.uint64(-cols.n_items % PANEL)
    return links


@kernel
def _link_strip(rule: np.ndarray, links: np.ndarray, work: _Workspace, strip: Strip) -> None:
    top, height, n_panels = strip.top, strip.height, (strip.height + PANEL - 1) // PANEL
    for panel in range(n_panels):
        words, first = block_at(work.rows, top + panel * PANEL)
        fill_panel(words, first, work.layout, np.bool_(True), work.row_panels, panel)
    n_digits, squares = work.layout.n_digits, work.squares
    right = min(strip.right, top + height) if strip.is_mirrored else strip.right
    for left in range(strip.left, right, PANEL):
        if stop_requested(work.stop):
            return
        words, first = block_at(work.cols, left)
        fill_panel(words, first, work.layout, np.bool_(False), work.col_panel, np.int64(0))
        on_diagonal = (left - top) // PANEL if strip.is_mirrored else -1
        for panel in range(max(0, on_diagonal), n_panels):
            products.link_panels(
                work.row_panels, panel, work.col_panel, n_digits, rule, work.sums, squares
            )
        for row in range(max(0, on_diagonal) * PANEL, height):
            place = row % SIDE * LANES + row // SIDE
            for half in range(2):
                store(links, (top + row, left // SIDE + half), load(squares, (half, place), 1))
        if strip.is_mirrored:
            _mirror(links, squares, top, max(0, on_diagonal + 1), n_panels, left)


@inline
def _mirror(
    links: np.ndarray, squares: np.ndarray, top: int, first: int, n_panels: int, left: int
) -> None:
    """Mirror the links of the panels from ``first`` on."""
    for half in range(2):
        transpose_squares(squares[half], np.int64(SIDE))
    for panel in range(first, n_panels):
        for col in range(PANEL):
            # From column 32 on, this runs past the left half's squares into the right half's.
            bits = load(squares, (0, col * LANES + 2 * panel), 2)
            store(links, (left + col, top // SIDE + 2 * panel), bits)
