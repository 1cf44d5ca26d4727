"""Cuts the pairs of rows and columns into strips, and spreads these over threads."""

import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpustab._backends.numba.counts.bit_sums import COLUMNS
from gpustab._backends.protocol import WORD_BITS, Planes
from gpustab._jit.decorators import inline
from gpustab._utils.threads import map_threads, spans

Workspace = TypeVar("Workspace")

_MIN_TASK_ROWS = 64  # Tasks must not share a word of mirrored link bits.
_TILES_PER_TASK = 32
_MAX_TASK_LABELS = 2**22  # Rows times replicates, which sets the size of a workspace.


class Strip(NamedTuple):
    """One task's rows and columns."""

    top: int
    height: int
    left: int
    right: int
    is_mirrored: bool
    """Rows and columns are the same items, and no strip goes past the tile on the diagonal."""


class Blocks(NamedTuple):
    """A `Planes`' words, to be read in blocks of ``COLUMNS`` items."""

    words: np.ndarray
    last: np.ndarray  # The items past the whole blocks, padded with zeros.


def in_blocks(planes: Planes) -> Blocks:
    words = np.ascontiguousarray(planes.words)
    n_left_over = planes.n_items % COLUMNS
    last = np.zeros((*words.shape[:2], COLUMNS), np.uint32)
    last[:, :, :n_left_over] = words[:, :, planes.n_items - n_left_over :]
    return Blocks(words, last)


@inline
def block_at(blocks: Blocks, first: int) -> tuple[np.ndarray, Any]:
    """Words that hold the block from item ``first`` on, and where it starts in them."""
    is_whole = first + blocks.last.shape[2] <= blocks.words.shape[2]
    return (blocks.words, first) if is_whole else (blocks.last, np.int64(0))


def for_each_strip(
    rows: Planes,
    cols: Planes,
    n_threads: int,
    allocate: Callable[[int], Workspace],
    run: Callable[[Workspace, Strip], None],
) -> None:
    """Each thread calls ``allocate`` once, with the strips' greatest height: ``COLUMNS`` or less."""
    # A task's rows never straddle two tiles, so that they are all mirrored or none is.
    task_rows = COLUMNS
    n_replicates = rows.words.shape[1] * WORD_BITS
    while task_rows > _MIN_TASK_ROWS and task_rows * n_replicates > _MAX_TASK_LABELS:
        task_rows //= 2
    this_thread = threading.local()

    def run_on_thread(strip: Strip) -> None:
        if not hasattr(this_thread, "work"):
            this_thread.work = allocate(min(task_rows, rows.n_items))
        run(this_thread.work, strip)

    def strips() -> Iterator[Strip]:
        for down in reversed(spans(rows.n_items, task_rows)):  # The longest first.
            past_diagonal = down.start // COLUMNS * COLUMNS + COLUMNS
            right = min(past_diagonal, cols.n_items) if rows is cols else cols.n_items
            for across in spans(right, COLUMNS * _TILES_PER_TASK):
                yield Strip(down.start, len(down), across.start, across.stop, rows is cols)

    map_threads(run_on_thread, strips(), n_threads)
