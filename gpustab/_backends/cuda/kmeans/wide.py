"""k-means on wide rows, whose products with the centres come from cuBLAS. See kernels/wide.cu."""

from typing import Any

import cupy
import numpy as np

from gpustab._backends.cuda.kmeans.batched import BatchedDeviceKMeans, DeviceLloyd, Pass
from gpustab._backends.cuda.kmeans.rows import DeviceRows
from gpustab._backends.cuda.launch import grid_of_warps, launch
from gpustab._backends.cuda.sources import TILE_ROWS, wide_program
from gpustab._utils.threads import spans

# Tensor cores read float16 rows in pieces of this many.
_HALF_PADDING = 8
_MEASURE_FLOATS = 4
# For a block of rows and its products. That is thousands of tasks for each launch.
MAX_BLOCK_BYTES = 2**30


def multiply(rows: Any, centres: Any, out: Any) -> None:
    """Begin ``out`` with ``centres @ rows.T``, summed in float32. Both hold float16, row by row."""
    from cupy.cuda import cublas, runtime

    n_rows, width = rows.shape
    one, zero = np.ones(1, np.float32), np.zeros(1, np.float32)
    # cuBLAS reads by columns, so to it each of the three matrices is the transpose.
    cublas.gemmEx(
        cupy.cuda.get_cublas_handle(),
        *(cublas.CUBLAS_OP_T, cublas.CUBLAS_OP_N, n_rows, len(centres), width),
        *(one.ctypes.data, rows.data.ptr, runtime.CUDA_R_16F, width),
        *(centres.data.ptr, runtime.CUDA_R_16F, width),
        *(zero.ctypes.data, out.data.ptr, runtime.CUDA_R_32F, n_rows),
        *(cublas.CUBLAS_COMPUTE_32F, cublas.CUBLAS_GEMM_DEFAULT_TENSOR_OP),
    )


class _Rounded:
    """Room for points in float16, and for their measures."""

    def __init__(self, n_points: int, half_width: int) -> None:
        self.halves = cupy.empty((n_points, half_width), np.uint16)
        self.measures = cupy.empty((n_points, _MEASURE_FLOATS), np.float32)
        self.arguments = half_width, self.halves, self.measures


class _ByProducts:
    """Assigns a block of rows at a time, for all the live fits."""

    def __init__(self, rows: DeviceRows, lloyd: DeviceLloyd, n_bytes: int) -> None:
        self.rows = rows
        self.lloyd = lloyd
        n_fits, self.n_clusters, _ = lloyd.centres.shape
        n_centres = n_fits * self.n_clusters
        half_width = -(-rows.width // _HALF_PADDING) * _HALF_PADDING
        tile_bytes = TILE_ROWS * (4 * n_centres + 2 * half_width + 4 * _MEASURE_FLOATS)
        self.tiles_at_once = min(max(1, n_bytes // tile_bytes), rows.n_tiles)
        self.block = _Rounded(self.tiles_at_once * TILE_ROWS, half_width)
        self.centres = _Rounded(n_centres, half_width)
        self.products = cupy.empty(n_centres * self.tiles_at_once * TILE_ROWS, np.float32)

    def __call__(self, now: Pass) -> None:
        rows, lloyd = self.rows, self.lloyd
        block, centres = self.block, self.centres
        program = wide_program(self.n_clusters)
        n_centres = now.n_live * self.n_clusters
        given = lloyd.centres, lloyd.half_norms, rows.width, self.n_clusters
        grid = grid_of_warps(n_centres)
        launch(program, "round_centres", grid, *given, now.live, now.survivors, *centres.arguments)
        data = rows.values, rows.n_tiles, rows.width, lloyd.counts, lloyd.n_starts, now.number
        state = self.n_clusters, lloyd.centres, lloyd.labels, lloyd.sums, now.live
        scoring = block.measures, centres.measures, self.products
        for tiles in spans(rows.n_tiles, self.tiles_at_once):
            n_rows = len(tiles) * TILE_ROWS
            where = tiles.start, len(tiles)
            grid = grid_of_warps(n_rows)
            launch(program, "round_rows", grid, rows.values, rows.width, *where, *block.arguments)
            multiply(block.halves[:n_rows], centres.halves[:n_centres], self.products)
            grid = grid_of_warps(len(tiles) * now.n_live)
            launch(program, "assign_by_products", grid, *data, *state, *where, *scoring)


class WideDeviceKMeans(BatchedDeviceKMeans):
    # The products are sized on the host, which must therefore know how many fits are live.
    passes_per_wait = 1

    @property
    def _bytes_per_fit(self) -> int:
        """With its centres in float16, and their products with one tile."""
        by_centre = 2 * (self.rows.width + _HALF_PADDING) + 4 * (_MEASURE_FLOATS + TILE_ROWS)
        return super()._bytes_per_fit + self.settings.n_clusters * by_centre

    def assigner(self, lloyd: DeviceLloyd, budget: int) -> _ByProducts:
        """A budget is half of what is free, so there is room for half of it again."""
        return _ByProducts(self.rows, lloyd, min(budget // 2, MAX_BLOCK_BYTES))
