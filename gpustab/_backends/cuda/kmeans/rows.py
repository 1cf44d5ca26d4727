"""The data as the device holds them: centred, within [-1, 1], in float32 and padded."""

import weakref
from typing import Any, NamedTuple

import cupy
import numpy as np

from gpustab._backends.cuda.launch import grid_of_warps, launch
from gpustab._backends.cuda.memory import on_device, upload
from gpustab._backends.cuda.sources import TILE_ROWS, WEIGHTS
from gpustab._backends.rows import Frame, centred_frame, frame_of, median_origin, median_sample
from gpustab._data.conversion import is_on_device
from gpustab._utils.threads import slices

# Values that are converted at once, so that no second copy of large data is made.
_SLAB_VALUES = 2**23
_FETCHED_VALUES = 2**21


class DeviceRows(NamedTuple):
    values: Any
    """(tiles * TILE_ROWS, a multiple of 4)"""
    half_norms: Any
    n_items: int
    frame: Frame

    @property
    def n_tiles(self) -> int:
        return self.values.shape[0] // TILE_ROWS

    @property
    def width(self) -> int:
        return self.values.shape[1]


# By the id of an accepted matrix, for as long as that lives. Each public call makes a view of its
# own, so the fits of every k share one upload, and no later call sees stale rows.
_loaded: dict[int, DeviceRows] = {}


def device_rows(X: Any, n_threads: int) -> DeviceRows:
    if id(X) not in _loaded:
        what = f"the {X.shape[0]:,} x {X.shape[1]:,} data"
        _loaded[id(X)] = on_device(lambda: _load(X, n_threads), what)
        weakref.finalize(X, _loaded.pop, id(X), None)
    return _loaded[id(X)]


def _load(X: Any, n_threads: int) -> DeviceRows:
    frame = _frame_on_device(X) if is_on_device(X) else centred_frame(X)
    values = framed(X, frame, np.float32, n_threads)
    return DeviceRows(values, half_norms_of(values), len(X), frame)


def half_norms_of(points: Any) -> Any:
    half_norms = cupy.empty(points.shape[:-1], np.float32)
    shape = half_norms.size, points.shape[-1]
    launch(WEIGHTS, "measure_rows", grid_of_warps(half_norms.size), points, *shape, half_norms)
    return half_norms


def _frame_on_device(X: Any) -> Frame:
    origin = median_origin(median_sample(X).get())
    with np.errstate(over="ignore"):
        reach = np.maximum(X.max(axis=0).get() - origin, origin - X.min(axis=0).get())
    return frame_of(origin, reach)


def framed(X: Any, frame: Frame, dtype: type, n_threads: int) -> Any:
    """The same bits, wherever ``X`` lies."""
    n_features = len(frame.varying)
    width = -(-n_features // 4) * 4
    values = cupy.zeros((-(-len(X) // TILE_ROWS) * TILE_ROWS, width), dtype)
    slabs = slices(len(X), max(1, _SLAB_VALUES // X.shape[1]))
    if is_on_device(X):
        columns = upload(frame.varying)
        origin = upload(frame.origin[frame.varying])
        for slab in slabs:
            values[slab, :n_features] = (X[slab][:, columns] - origin) / frame.scale
    else:
        staging: np.ndarray = np.zeros((slabs[0].stop, width), dtype)
        for slab in slabs:
            items = np.arange(slab.start, slab.stop)
            values[slab].set(frame.enter(X, items, staging[: len(items)], n_threads))
    return values


def fetched(X: Any, items: np.ndarray) -> np.ndarray:
    """In small slabs, since many threads may fetch while a batch takes most of the device."""
    slabs = slices(len(items), max(1, _FETCHED_VALUES // X.shape[1]))
    return on_device(
        lambda: np.concatenate([X[upload(items[slab])].get() for slab in slabs]), "a sample of rows"
    )


def device_matrix(X: Any) -> Any:
    """A checked CuPy view of a CuPy or cuDF input, made with no copy through the host."""
    matrix = (
        X.to_cupy(dtype=np.float64, na_value=np.nan) if hasattr(X, "to_cupy") else cupy.asarray(X)
    )
    if matrix.ndim != 2 or matrix.size == 0 or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"X must be a table of real numbers with a row per item, got {matrix.dtype} "
            f"of shape {matrix.shape}"
        )
    finite = cupy.isfinite(matrix)
    if not bool(finite.all()):  # cuML does not always notice.
        row, column = divmod(int(finite.argmin()), matrix.shape[1])
        raise ValueError(
            f"X holds NaN or infinity at row {row}, column {column}. Impute it, or drop such rows: "
            "X[cupy.isfinite(X).all(axis=1)]."
        )
    return matrix.view()
