"""Rows of the first data that a model holds, and how far new rows lie from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._clusterers.distances import Ruler
from gpustab._clusterers.nearest import Space
from gpustab._clusterers.neighbours import FAST_METRICS, Neighbours, Search
from gpustab._data.conversion import as_matrix
from gpustab._data.irregular import as_irregular, stack_rows

Array = np.ndarray


class HeldRows(NamedTuple):
    space: Space
    rows: Any
    """None if a new row comes as its distances or similarities to the first items."""
    candidates: Array
    """Which of the rows, or of those items, a new row is compared with."""
    categories: Array
    """The columns that hold codes of unordered categories."""
    takes_cells: bool = False
    """Whether new rows must come as they are, with their words and missing values."""

    def is_sound(self, n_features: int) -> bool:
        n_rows, width = (n_features, n_features) if self.rows is None else self.rows.shape
        return (
            width == n_features
            and (self.rows is None) == (self.space.takes != "features")
            and is_within(self.candidates, 0, n_rows)
            and bool((np.diff(self.candidates) > 0).all())
            and is_within(self.categories, 0, n_features)
        )

    def measure(self, new: Any) -> Callable[[slice], Array]:
        """For a part of the ``new`` rows, their distances to the candidates."""
        table, numbers = self._joined(new)
        ruler = self._ruler(table, numbers[0])
        return lambda part: ruler.between(numbers[part], self.candidates)

    def neighbours(self, new: Any, width: int, n_threads: int) -> Neighbours:
        """The nearest of each new row, in order, as positions among the candidates."""
        table, numbers = self._joined(new)
        is_fast = (
            self.rows is not None and self.space.metric in FAST_METRICS and not self.space.options
        )
        if is_fast and as_irregular(table) is None:
            search = Search(as_matrix(table), self.space.metric)
        else:
            search = Search(table, self.space.metric, self._ruler(table, numbers[0]))
        found = search.nearest(
            numbers, self.candidates, min(width, len(self.candidates)), n_threads
        )
        positions = np.searchsorted(self.candidates, found.items).astype(np.int32)
        return Neighbours(positions, found.distances * search.unit)

    def _joined(self, new: Any) -> tuple[Any, Array]:
        """One table, since a stateless step may scale whatever rows it gets; and the new rows' numbers."""
        if self.rows is None:
            return new, new.shape[1] + np.arange(len(new))
        table = stack_rows(self.rows, new)
        if len(self.categories):
            table = pd.DataFrame(table).astype(dict.fromkeys(self.categories.tolist(), "category"))
        return self.space.transformed(table), np.arange(self.rows.shape[0], table.shape[0])

    def _ruler(self, table: Any, n_held: int) -> Ruler:
        if self.rows is not None:
            return self.space.ruler(table, n_held)
        sign = -1 if self.space.takes == "similarities" else 1
        return Ruler(lambda rows, cols: sign * table[np.ix_(rows - n_held, cols)])


def is_within(array: Array, lowest: int, stop: int) -> bool:
    return array.dtype.kind == "i" and bool(((array >= lowest) & (array < stop)).all())
