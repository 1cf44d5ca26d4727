"""Reads a matrix a block at a time, so that float32 and float16 are never copied whole to float64."""

import mmap
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpustab._utils.threads import end_if_stopped, slices

NARROW_TYPES = np.dtype(np.float32), np.dtype(np.float16)
_BLOCK_VALUES = 2**20
_CACHED_BYTES = 2**31  # A smaller file soon lies in memory anyway.


def is_narrow(X: Any) -> bool:
    is_plain = isinstance(X, np.ndarray) and not np.ma.isMaskedArray(X)
    return is_plain and X.ndim == 2 and X.dtype in NARROW_TYPES


def _mapping(X: Any) -> np.memmap | None:
    """The array that was mapped from a file, if X is that or a view of it."""
    while isinstance(X, np.ndarray) and not isinstance(X.base, mmap.mmap):
        X = X.base
    return X if isinstance(X, np.memmap) else None


def is_fixed(X: Any) -> bool:
    """Whether it is a file that is mapped for reading only. Such data need no copy to be kept."""
    return (mapped := _mapping(X)) is not None and mapped.mode == "r"


def gathered(X: np.ndarray, items: np.ndarray) -> np.ndarray:
    """``X[items]``. Of a file, each row is asked for first, or the system would read far ahead of it."""
    mapped = _mapping(X)
    if (
        mapped is not None
        and X.nbytes > _CACHED_BYTES
        and X.flags.c_contiguous
        and sys.platform != "win32"
    ):
        file: Any = mapped.base
        first = X.ctypes.data - np.frombuffer(file, np.uint8).ctypes.data
        for start in (first + X.strides[0] * items.astype(np.int64)).tolist():
            past_page = start % mmap.PAGESIZE
            file.madvise(mmap.MADV_WILLNEED, start - past_page, past_page + X.strides[0])
    return X[items]


def in_float64(X: np.ndarray) -> np.ndarray:
    """C-ordered and read-only: the one kind of matrix for which the kernels are compiled."""
    X = np.ascontiguousarray(X, np.float64).view()
    X.flags.writeable = False
    return X


def parts_of(X: np.ndarray, n_rows: int | None = None) -> list[slice]:
    """Of its rows, or of a list of ``n_rows`` of them."""
    return slices(len(X) if n_rows is None else n_rows, max(1, _BLOCK_VALUES // max(X.shape[1], 1)))


def blocks(X: np.ndarray) -> Iterator[np.ndarray]:
    for part in parts_of(X):
        end_if_stopped()
        yield in_float64(X[part])


def extremes(X: np.ndarray, on_sphere: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Each column's least and greatest value, but for NaN."""
    lows, highs = np.full((2, X.shape[1]), np.nan)
    for block in map(unit_rows, blocks(X)) if on_sphere else blocks(X):
        lows = np.fmin(lows, np.fmin.reduce(block))
        highs = np.fmax(highs, np.fmax.reduce(block))
    return lows, highs


def is_finite(X: np.ndarray) -> bool:
    if (
        X.dtype == np.float16
    ):  # NumPy's arithmetic on these is slow, so look at the exponent's bits.
        exponents = (X[part].view(np.uint16) & 0x7C00 for part in parts_of(X))
        return all(block.max(initial=0) < 0x7C00 for block in exponents)
    # The extremes are NaN or infinite whenever any value is, and cost no n x d mask.
    return bool(np.isfinite(X.min(initial=0)) and np.isfinite(X.max(initial=0)))


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Each of length 1, in float64. A row of zeros stays so."""
    tiny = np.finfo(float).tiny
    rows = np.asarray(rows, float)
    rows = rows / np.maximum(abs(rows).max(axis=1, keepdims=True), tiny)  # So that squares survive.
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), tiny)
