"""Prepares a data set for k-means: identical rows merged, the rest centred and rescaled."""

from typing import Any, NamedTuple

import numpy as np

from gpustab._data.blocks import blocks, in_float64, is_narrow
from gpustab._data.conversion import on_host
from gpustab._jit.decorators import inline, kernel
from gpustab._jit.scalars import high_product
from gpustab._utils.threads import map_threads, slices

_MEDIAN_SAMPLE = 255
_SMALLEST_SAFE_TO_SQUARE = 1e-140
# One pass over fewer values than this is over before a thread has started.
VALUES_PER_THREAD = 2**17
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio


class DistinctRows(NamedTuple):
    first_item: np.ndarray
    """The first item that holds each distinct row, in item order."""
    row_of_item: np.ndarray

    def weights(self, counts: np.ndarray) -> np.ndarray:
        """How often a resample holds each distinct row, from how often it holds each item."""
        return np.bincount(self.row_of_item, counts, len(self.first_item))


def distinct_rows(X: np.ndarray) -> DistinctRows:
    n_items, n_columns = X.shape
    first_item = np.empty(n_items, np.int64)
    row_of_item = np.empty(n_items, np.int64)
    factors = np.full(n_columns, _HASH_FACTOR).cumprod()
    table = np.zeros(2 << n_items.bit_length(), np.uint32)
    hashes = np.empty(n_items, np.uint64)
    X = np.ascontiguousarray(X) if is_narrow(X) else in_float64(X)
    bits = X.view(f"u{X.itemsize}")
    bits.flags.writeable = False
    negative_zero = np.uint64(1 << 8 * X.itemsize - 1)
    n_rows = _number_rows(bits, negative_zero, factors, table, hashes, first_item, row_of_item)
    return DistinctRows(first_item[:n_rows], row_of_item)


@kernel
def _number_rows(
    bits: np.ndarray,
    negative_zero: np.uint64,
    factors: np.ndarray,
    table: np.ndarray,
    hashes: np.ndarray,
    first_item: np.ndarray,
    row_of_item: np.ndarray,
) -> int:
    """``table`` is a hash table with linear probing, which holds each row's number plus one."""
    n_rows = 0
    half = np.uint64(32)
    for item in range(len(bits)):
        code = np.uint64(0)
        for column in range(bits.shape[1]):
            word = _canonical(bits[item, column], negative_zero)
            code += (word ^ word >> half) * factors[column]
        mixed = (code ^ code >> half) * _HASH_FACTOR
        slot: Any = np.int64(high_product(mixed, np.uint64(len(table))))
        while True:
            row: Any = np.int64(table[slot]) - 1
            if row < 0 or (
                hashes[row] == code and _are_equal(bits, first_item[row], item, negative_zero)
            ):
                break
            slot = (slot + 1) & (len(table) - 1)
        if row < 0:
            row = n_rows
            n_rows += 1
            table[slot] = n_rows
            hashes[row] = code
            first_item[row] = item
        row_of_item[item] = row
    return n_rows


@inline
def _canonical(word: Any, negative_zero: np.uint64) -> np.uint64:
    return np.uint64(0) if np.uint64(word) == negative_zero else np.uint64(word)


@inline
def _are_equal(bits: np.ndarray, first: int, second: int, negative_zero: np.uint64) -> bool:
    n_different = 0
    for column in range(bits.shape[1]):
        ours = _canonical(bits[first, column], negative_zero)
        n_different += ours != _canonical(bits[second, column], negative_zero)
    return n_different == 0


def count_distinct_rows(X: Any, enough: int) -> int:
    """Exact if it is below ``enough``. ``X`` may be on a device."""
    # The first rows nearly always settle it.
    for rows in (X[: 10 * enough], X):
        n_distinct = len(distinct_rows(on_host(rows)).first_item)
        if n_distinct >= enough:
            break
    return n_distinct


class Frame(NamedTuple):
    """Coordinates in which the data are centred and lie within [-1, 1].

    k-means is unchanged by a shift and a common scale, but its rounding errors are not.
    """

    origin: np.ndarray
    scale: float
    varying: np.ndarray
    """The columns that are kept. A constant one would only alter the mean variance."""

    def enter(
        self, X: np.ndarray, items: np.ndarray, out: np.ndarray, n_threads: int = 1
    ) -> np.ndarray:
        """Write ``X[items]`` into the leading columns of ``out``."""
        X = X if is_narrow(X) else in_float64(X)
        origin = self.origin[self.varying]
        columns = self.varying.astype(np.uint32)

        def enter_part(part: slice) -> None:
            source, places = X, items[part]
            if is_narrow(X):
                source, places = in_float64(X[places]), np.arange(len(places))
            _enter(source, places, columns, origin, self.scale, out[part])

        if X.size <= VALUES_PER_THREAD:
            enter_part(slice(len(items)))
        else:
            size = max(1, VALUES_PER_THREAD // X.shape[1])
            map_threads(enter_part, slices(len(items), size), n_threads)
        return out

    def enter_centres(self, centres: np.ndarray, width: int) -> np.ndarray:
        """Padded with zeros to ``width`` features."""
        entered = np.zeros((*centres.shape[:-1], width))
        shifted = centres[..., self.varying] - self.origin[self.varying]
        entered[..., : len(self.varying)] = shifted / self.scale
        return entered

    def leave(self, centres: np.ndarray) -> np.ndarray:
        restored = np.tile(self.origin, (*centres.shape[:-1], 1))
        restored[..., self.varying] += centres[..., : len(self.varying)] * self.scale
        return restored


@kernel
def _enter(
    X: np.ndarray,
    items: np.ndarray,
    columns: np.ndarray,
    origin: np.ndarray,
    scale: float,
    out: np.ndarray,
) -> None:
    for row in range(len(items)):
        source = X[items[row]]
        for place in range(len(columns)):
            out[row, place] = (source[columns[place]] - origin[place]) / scale


@kernel
def _measure_reach(X: np.ndarray, origin: np.ndarray, reach: np.ndarray) -> None:
    for item in range(len(X)):
        for column in range(len(origin)):
            reach[column] = max(reach[column], abs(X[item, column] - origin[column]))


def median_sample(X: Any) -> Any:
    return X[:: 1 + len(X) // _MEDIAN_SAMPLE]


def median_origin(sample: np.ndarray) -> np.ndarray:
    """The median, unlike the mean, stays among the bulk of the rows when one lies far away."""
    columns = sample.T.copy()
    middle = len(sample) // 2
    columns.partition(middle)
    return columns[:, middle].astype(np.float64)


def frame_of(origin: np.ndarray, reach: np.ndarray) -> Frame:
    """``reach`` is the farthest that each column's values lie from its origin."""
    scale = float(reach.max())
    if np.isinf(scale):
        raise ValueError(
            "A feature's values lie too far apart for float64 to hold their difference. "
            "Divide X by a constant, or remove values that stand for missing data."
        )
    if scale == 0:
        return Frame(origin, 1.0, np.zeros(1, np.intp))
    return Frame(origin, scale, np.flatnonzero(reach))


def centred_frame(X: np.ndarray) -> Frame:
    origin = median_origin(median_sample(X))
    reach = np.zeros(X.shape[1])
    for block in blocks(X):
        _measure_reach(block, origin, reach)
    return frame_of(origin, reach)


def in_row_space(X: np.ndarray) -> np.ndarray:
    """Rows with the same distances up to a common scale, in no more features than there are rows."""
    distinct = distinct_rows(X)
    frame = centred_frame(X)
    check_squares_survive(X, frame)
    rows = np.empty((len(distinct.first_item), len(frame.varying)))
    frame.enter(X, distinct.first_item, rows)
    triangle = np.asarray(np.linalg.qr(rows.T, mode="r"))
    return triangle.T[distinct.row_of_item]


def check_squares_survive(X: np.ndarray, frame: Frame) -> None:
    """Beside one value that is far enough, the others' squared distances vanish even in float64."""
    reaches = abs(median_sample(X) - frame.origin).max(axis=1)
    if reaches.any() and np.median(reaches[reaches > 0]) < _SMALLEST_SAFE_TO_SQUARE * frame.scale:
        row, column = np.unravel_index(abs(X - frame.origin).argmax(), X.shape)
        raise ValueError(
            f"X holds {X[row, column]:.3g} at row {row}, column {column}, beside which k-means "
            "cannot tell the other rows apart. If it stands for a missing value, impute or drop it."
        )
