"""Cuts counting into launches that are short, and results into strips that fit the device."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import cupy
import numpy as np

from gpustab._backends.cuda.counts.planes import DevicePlanes
from gpustab._backends.cuda.launch import launch
from gpustab._backends.cuda.memory import on_device, upload, within_device_memory
from gpustab._backends.cuda.sources import EXCHANGE_BYTES, PAIRS, TILE
from gpustab._utils.threads import slices

# A display's watchdog kills launches of a few seconds. This many pairs times words times planes
# should take under a tenth of one on the slowest device that CUDA 12 supports.
MAX_LAUNCH_WORK = 2**33
# Larger results would gain nothing but the symmetry, and the bus is slower than the counting.
_MAX_STRIP_BYTES = 2**32


def count(rows: DevicePlanes, cols: DevicePlanes) -> tuple[np.ndarray, np.ndarray]:
    together, present = (np.empty((rows.n_items, cols.n_items), np.int32) for _ in range(2))
    _stream(rows, cols, _counts, (together, present), "counting pairs")
    return together, present


def count_on_device(rows: DevicePlanes, cols: DevicePlanes) -> tuple[Any, Any]:
    size = f"{rows.n_items:,} x {cols.n_items:,}"
    what = f"two {size} matrices (without on_device, they stream to the host)"

    def work() -> tuple[Any, Any]:
        across = cols.taken_words()
        return _counts(across if rows is cols else rows.taken_words(), across, rows.has_noise)

    return on_device(work, what)


def link(rows: DevicePlanes, cols: DevicePlanes, needed: np.ndarray) -> np.ndarray:
    links = np.empty((rows.n_items, -(-cols.n_items // TILE)), np.uint64)
    _stream(rows, cols, partial(links_on_device, needed), (links,), "linking pairs")
    return links


def links_on_device(needed: np.ndarray, down: Any, across: Any, has_noise: bool) -> tuple[Any]:
    links = cupy.empty((down.shape[2], -(-across.shape[2] // TILE)), np.uint64)
    _launch_on_pairs("emit_links", down, across, has_noise, upload(needed, np.int32), links)
    return (links,)


def consensus_sums(planes: DevicePlanes) -> np.ndarray:
    def work() -> np.ndarray:
        words = planes.taken_words()
        sums = cupy.zeros((2, planes.n_items), np.uint64)
        sizes = planes.n_items, words.shape[1], words.shape[0], planes.has_noise
        for grid, corner in _squares(words, words, symmetric=False):
            arguments = words, *sizes, *corner, sums
            launch(PAIRS, "sum_consensus", grid, *arguments, shared_bytes=EXCHANGE_BYTES)
        return sums.get().view(np.int64)

    return on_device(work, "summing the consensus")


def _counts(down: Any, across: Any, has_noise: bool) -> tuple[Any, Any]:
    together, present = (cupy.empty((down.shape[2], across.shape[2]), np.int32) for _ in range(2))
    _launch_on_pairs("accumulate_counts", down, across, has_noise, together, present)
    return together, present


def _stream(
    rows: DevicePlanes,
    cols: DevicePlanes,
    compute: Callable[[Any, Any, bool], Sequence[Any]],
    results: Sequence[np.ndarray],
    what: str,
) -> None:
    """Fill matrices on the host, which may be far larger than the device, in strips of whole rows."""
    row_bytes = rows.bytes_per_item + sum(result[:1].nbytes for result in results)

    def fill(strip: slice, across: Any) -> None:
        is_whole = rows is cols and strip == slice(0, rows.n_items)
        down = across if is_whole else rows.take(strip).taken_words()
        for part, result in zip(compute(down, across, rows.has_noise), results, strict=True):
            part.get(out=result[strip])

    def work(budget: int) -> None:
        across = cols.taken_words()
        for strip in slices(rows.n_items, max(1, min(budget, _MAX_STRIP_BYTES) // row_bytes)):
            fill(strip, across)

    within_device_memory(work, what)


def _launch_on_pairs(name: str, down: Any, across: Any, has_noise: bool, *arrays: Any) -> None:
    n_planes, n_words, n_rows = down.shape
    planes = down, n_rows, across, across.shape[2], n_words, n_planes, has_noise
    for grid, corner in _squares(down, across, down is across):
        arguments = *planes, *corner, down is across, *arrays
        launch(PAIRS, name, grid, *arguments, shared_bytes=EXCHANGE_BYTES)


def _squares(
    down: Any, across: Any, symmetric: bool
) -> Iterator[tuple[tuple[int, int], tuple[int, int]]]:
    """Each launch's grid and first pair."""
    side = max(1, math.isqrt(MAX_LAUNCH_WORK // (down.shape[0] * down.shape[1])) // TILE)
    for rows in slices(-(-down.shape[2] // TILE), side):
        for cols in slices(-(-across.shape[2] // TILE), side):
            if not symmetric or cols.start >= rows.start:
                grid = cols.stop - cols.start, rows.stop - rows.start
                yield grid, (TILE * rows.start, TILE * cols.start)
