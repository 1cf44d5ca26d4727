"""A batch of resamples on the device, as a weight on each row."""

from typing import Any, NamedTuple

import cupy
import numpy as np

from gpustab._backends.bootstrap import Bootstraps
from gpustab._backends.cuda.kmeans.rows import DeviceRows
from gpustab._backends.cuda.launch import grid_of_warps, launch
from gpustab._backends.cuda.memory import upload
from gpustab._backends.cuda.sources import TILE_ROWS, WEIGHTS
from gpustab._backends.protocol import WORD_BITS, Resamples


class Weights(NamedTuple):
    """The arrays of weights.cu, each with a row for each replicate."""

    counts: Any
    tile_weights: Any
    tile_norms: Any
    drawn: Any


def drawn_weights(rows: DeviceRows, draws: Bootstraps) -> Weights:
    counts = cupy.zeros((len(draws.seeds), len(rows.values)), np.int32)
    arguments = upload(draws.streams), draws.n_items, draws.n_draws, rows.n_tiles, counts
    launch(WEIGHTS, "draw_bootstraps", (len(counts), 1), *arguments, shared_bytes=4)
    return _weighed(rows, counts)


def uploaded_weights(rows: DeviceRows, resamples: Resamples) -> Weights:
    counts = np.zeros((len(resamples), len(rows.values)), np.int32)
    for padded, resample in zip(counts, resamples, strict=True):
        padded[: rows.n_items] = resample
    return _weighed(rows, upload(counts))


def _weighed(rows: DeviceRows, counts: Any) -> Weights:
    shape = len(counts), rows.n_tiles
    sums = cupy.empty(shape, np.float64), cupy.empty(shape, np.float64)
    drawn = cupy.empty((len(counts), rows.n_tiles * TILE_ROWS // WORD_BITS), np.uint32)
    grid = grid_of_warps(len(counts) * rows.n_tiles)
    launch(WEIGHTS, "weigh_tiles", grid, counts, rows.half_norms, *shape, *sums, drawn)
    return Weights(counts, *sums, drawn)
