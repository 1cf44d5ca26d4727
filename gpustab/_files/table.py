"""A file's cells, whatever its format."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.scanpy import Scanpy

BLOCK_ROWS = 2**13
# Fewer than in features, since "None", "-" or "?" is often a class of its own.
MISSING_MARKS = ("NA", "N/A", "#N/A", "NaN", "nan", "<NA>")


@dataclass(frozen=True)
class Table:
    cells: pd.DataFrame
    """Indexed by each row's number in the file. An unnamed column's name is empty."""
    decimal: str = "."
    row_word: str = "line"
    has_ids: bool = False
    """Whether the format itself says that the first column names the rows."""
    n_annotations: int = 0
    """How many of the last columns describe the items, and are features only on request."""
    categorical: Collection[str] = ()
    """The columns that the format declares to hold categories, which may be numbered."""
    has_header: bool = True
    is_matrix: bool = False
    """Whether all features are of one kind and unit, as genes or an embedding's axes are."""
    items_in_columns: bool = False
    """Whether the format says so."""
    sparse: Any = None
    """The features, if they are sparse. ``cells`` then holds only ids and annotations."""
    sparse_names: Sequence[str] = ()
    scanpy: Scanpy | None = None


def numbered(cells: pd.DataFrame, **details: Any) -> Table:
    if not len(cells) or not (cells.shape[1] or "sparse" in details):
        raise ValueError("The file has no data. It needs a row for each item.")
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    cells.columns = pd.Index([str(name) for name in cells.columns])
    return Table(cells, row_word="row", **details)


def void_rows(cells: pd.DataFrame) -> np.ndarray:
    """Which rows have no value at all."""
    # Floats are the quickest column to test.
    void = np.array(cells.iloc[:, int(np.argmax(cells.dtypes == np.float64))].isna())
    if void.any():
        void[void] = pd.isna(cells[void].to_numpy()).all(axis=1)
    return void


def place_of(table: Table, row: int, name: str) -> str:
    return f"Row {row + 1} of the data ({table.row_word} {table.cells.index[row]}, column {name!r})"


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 10:,} more" if len(names) > 10 else ""
    return ", ".join(name or "(unnamed)" for name in names[:10]) + more


class Texts(NamedTuple):
    distinct: np.ndarray
    codes: np.ndarray

    @property
    def is_given(self) -> np.ndarray:
        return (self.distinct != "")[self.codes]

    def of(self, rows: np.ndarray | slice) -> np.ndarray:
        return self.distinct[self.codes[rows]]


def as_text(column: pd.Series) -> Texts:
    values = column.to_numpy() if column.dtype == object else column
    codes, distinct = pd.factorize(values, size_hint=BLOCK_ROWS)  # Or it allows for n values.
    if distinct.dtype.kind == "f" and (distinct == np.floor(distinct)).all():
        distinct = distinct.astype(np.int64)  # Blank lines make floats of whole numbers.
    return Texts(
        np.array([*(str(value).strip() for value in distinct.tolist()), ""], object), codes
    )
