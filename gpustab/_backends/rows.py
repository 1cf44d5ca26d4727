"""Prepares a data set for k-means: identical rows merged, the rest centred and rescaled."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gpustab._runtime.threads import map_threads, spans

MEDIAN_SAMPLE = 2001


class DistinctRows(NamedTuple):
    first_item: np.ndarray
    """The first item that holds each distinct row, in item order."""
    row_of_item: np.ndarray

    def weights(self, counts: np.ndarray) -> np.ndarray:
        """How often a resample holds each distinct row, from how often it holds each item."""
        return np.bincount(self.row_of_item, counts, len(self.first_item))


def distinct_rows(X: np.ndarray) -> DistinctRows:
    n_items = len(X)
    row_of_item = np.zeros(n_items, np.int64)
    # Refine column by column. Continuous data are told apart by the first column alone.
    for column in X.T:
        codes, values = pd.factorize(column + 0.0)  # Adding zero turns -0.0 into 0.0.
        if len(values) == n_items:
            return DistinctRows(codes, codes)
        row_of_item, keys = pd.factorize(row_of_item * len(values) + codes)
        if len(keys) == n_items:
            break
    is_new = np.diff(np.maximum.accumulate(row_of_item), prepend=-1) > 0
    return DistinctRows(np.flatnonzero(is_new), row_of_item)


def too_few_rows(n_clusters: int, n_distinct: int, n_items: int) -> ValueError:
    return ValueError(
        f"Cannot form {n_clusters} clusters from {n_distinct} distinct rows (n_samples={n_items}). "
        f"Ask for at most {n_distinct} clusters."
    )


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
        """Write ``X[items]`` into the leading columns of ``out``, with no whole float64 copy.

        The items must ascend.
        """
        origin = self.origin[self.varying]

        def enter_span(span: range) -> None:
            part = slice(span.start, span.stop)
            block = X[part] if len(items) == len(X) else X[items[part]]
            if len(origin) < X.shape[1]:
                block = block.take(self.varying, axis=1)
            np.divide(block - origin, self.scale, out[part, : len(origin)], casting="same_kind")

        map_threads(enter_span, spans(len(items), max(1, 2**17 // X.shape[1])), n_threads)
        return out

    def leave(self, centres: np.ndarray) -> np.ndarray:
        restored = np.tile(self.origin, (*centres.shape[:-1], 1))
        restored[..., self.varying] += centres[..., : len(self.varying)] * self.scale
        return restored


def centred_frame(X: np.ndarray) -> Frame:
    # The median, unlike the mean, stays among the bulk of the rows when one lies far away.
    sample = X[:: 1 + len(X) // MEDIAN_SAMPLE].T.copy()
    sample.partition(middle := sample.shape[1] // 2)
    origin = sample[:, middle].copy()
    reach = np.maximum(X.max(axis=0) - origin, origin - X.min(axis=0))
    if not reach.any():
        return Frame(origin, 1.0, np.zeros(1, np.intp))
    return Frame(origin, float(reach.max()), np.flatnonzero(reach))
