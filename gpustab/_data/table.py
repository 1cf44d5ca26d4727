"""Users' data as columns with names, whether they come from a file or from Python."""

import difflib
import fnmatch
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data import conversion
from gpustab._data.blocks import NARROW_TYPES
from gpustab._data.numbers import hashable
from gpustab._data.scanpy import Scanpy, is_pca
from gpustab._data.text_vectors import with_vectors
from gpustab._utils.limits import MAX_SPARSE_SIDE, check_limit
from gpustab._utils.wording import listed, option

BLOCK_ROWS = 2**13
IS_OF_CELLS = "gpustab_is_of_cells"
# Fewer than in features, since "None", "-" or "?" is often a class of its own.
MISSING_MARKS = ("NA", "N/A", "#N/A", "NaN", "nan", "<NA>")
# What a frame keeps of its file, in ``attrs``.
_REMEMBERED = ("decimal", "has_header", "is_matrix", "is_chosen", "is_counted", "ends", "notes")


@dataclass(frozen=True)
class Reading:
    """How a file is read. What is None is detected."""

    sheet: str | None = None
    obsm: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    transpose: bool | None = None
    id: str | None = None
    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    na_values: Sequence[str] = ()
    first_decimal: str | None = None
    """That of a model's first data, for a file that does not show its own."""
    first_obsm: str | None = None
    """Likewise, for an AnnData that has this key."""


@dataclass(frozen=True)
class Table:
    cells: pd.DataFrame
    """Indexed by each row's number in the file, or as the frame was. A name may be empty."""
    decimal: str = "."
    row_word: str = "line"
    has_ids: bool = False
    """Whether the format itself says that the first column names the rows."""
    n_annotations: int = 0
    """How many of the last columns describe the items, and are features only on request."""
    categorical: Collection[str] = ()
    """The columns that the format declares to hold categories, which may be numbered."""
    has_header: bool = True
    is_named: bool = True
    """If not, it is a bare matrix."""
    ends: Sequence[str] = ()
    """The last name of each run of columns that are only numbered, such as a vector's coordinates."""
    is_matrix: bool = False
    """Whether all features are of one kind and unit, as genes or an embedding's axes are."""
    items_in_columns: bool = False
    """Whether the format says so."""
    is_10x: bool = False
    is_of_cells: bool = False
    is_counted: bool = False
    """Whether the format says that it holds counts, though they may have fractions."""
    sparse: Any = None
    """The features, if they are sparse, in their own type. ``cells`` then holds only ids and annotations."""
    sparse_names: Sequence[str] = ()
    scanpy: Scanpy | None = None
    id_at: int | None = None
    """The column that names the rows."""
    index: pd.Index | None = None
    """The rows' names, where they came as such."""
    is_chosen: bool = False
    """Whether the user has named its columns, so that nothing is guessed of them."""
    totals: Sequence[int] = ()
    """The rows that sum up others, and are no items."""
    chosen: np.ndarray | None = None
    """Which rows the user wants, if not all."""
    reading: Reading | None = None
    """None if it comes from no file."""
    notes: Sequence[str] = ()
    """A line for each choice that was made in reading it."""

    @classmethod
    def of(cls, X: Any, use_rep: str | None = None, first_obsm: str | None = None) -> "Table":
        if isinstance(X, Table):
            return X
        if conversion.is_anndata(X):
            return replace(table_of_cells(X, use_rep, first_obsm), index=X.obs_names)
        X = conversion.on_host(conversion.features_of(X, use_rep))
        if conversion.is_sparse(X):
            return sparse_table(X, None)
        if isinstance(X, pd.DataFrame | pd.Series):
            return _table_of_frame(X if isinstance(X, pd.DataFrame) else X.to_frame())
        has_words = isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "OUS"
        if np.ndim(matrix := X if has_words else conversion.as_floats(X, keeps_narrow=True)) != 2:
            raise ValueError(f"X must be a table with a row per item, got shape {matrix.shape}.")
        table = matrix_table(matrix)
        table.cells.index -= 1
        return replace(table, row_word="index")

    @cached_property
    def names(self) -> list[str]:
        return [*map(str, self.cells.columns), *self.sparse_names]

    @property
    def is_passed(self) -> np.ndarray:
        """For each row, whether it is no item whatever its values."""
        passed = np.zeros(len(self.cells), bool) if self.chosen is None else ~self.chosen
        passed[list(self.totals)] = True
        return passed

    @property
    def annotations(self) -> range:
        return range(self.cells.shape[1] - self.n_annotations, self.cells.shape[1])

    @property
    def measured(self) -> list[int]:
        """The columns that are neither ids nor annotations."""
        others = {self.id_at, 0 if self.has_ids else None, *self.annotations}
        return [at for at in range(len(self.names)) if at not in others]

    @cached_property
    def item_names(self) -> pd.Index | None:
        if self.index is not None:
            return self.index
        if self.id_at is None:
            return self.cells.index if self.row_word == "index" and self.is_named else None
        ids = as_text(self.cells.iloc[:, self.id_at]).of(slice(None))
        return pd.Index(ids, name=self.names[self.id_at])

    def place_of(self, row: int, name: str) -> str:
        if self.row_word == "index":
            return f"X at row {self.cells.index.tolist()[row]!r}, column {name!r},"
        return (
            f"Row {row + 1} of the data ({self.row_word} {self.cells.index[row]}, column {name!r})"
        )

    def locate(self, name: str, argument: str) -> int:
        """The column that the user means, in any letter case."""
        found = [at for at, other in enumerate(self.names) if other == name] or [
            at for at, other in enumerate(self.names) if other.casefold() == name.strip().casefold()
        ]
        if len(found) > 1:
            raise ValueError(
                f"{option(argument, name)} matches {len(found)} columns. Rename all but one."
            )
        if not found:
            close = difflib.get_close_matches(name, self.names, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"There are {listed(self.names)}."
            raise ValueError(f"{option(argument, name)}: there is no column {name!r}. {hint}")
        return found[0]

    def locate_all(self, names: Sequence[str], argument: str) -> list[int]:
        """A name may be a pattern. That of a column of vectors stands for all their coordinates."""
        found: list[int] = []
        for name in names:
            end = next((end for end in self.ends if end.rpartition("_")[0] == name), None)
            if end in self.names and name not in self.names:
                found += range(self.locate(f"{name}_0", argument), self.names.index(end) + 1)
            else:
                found += self.matching(name) or [self.locate(name, argument)]
        return list(dict.fromkeys(found))

    def matching(self, pattern: str) -> list[int]:
        """In a pattern, * stands for any text and ? for one character. A column's own name is none."""
        wanted = pattern.strip().casefold()
        if not {"*", "?"} & {*wanted} or wanted in (names := [*map(str.casefold, self.names)]):
            return []
        wanted = wanted.replace("[", "[[]")
        return [at for at, name in enumerate(names) if fnmatch.fnmatchcase(name, wanted)]

    def narrow_block(self, positions: Sequence[int]) -> np.ndarray | None:
        """Those columns, if all are float32 or all float16. A run of them is not copied."""
        types = self.cells.dtypes.iloc[list(positions)]
        if types.nunique() != 1 or types.iloc[0] not in NARROW_TYPES:
            return None
        is_run = (np.diff(positions) == 1).all()
        chosen = slice(positions[0], positions[-1] + 1) if is_run else list(positions)
        return self.cells.iloc[:, chosen].to_numpy()

    def as_frame(self, positions: Sequence[int]) -> pd.DataFrame:
        """Some columns, in a frame from which `Table.of` gets the rest back."""
        # The reader may have held a column of text as codes, which declares nothing.
        kinds: dict[Any, Any] = dict.fromkeys(self.cells.select_dtypes("category"), object)
        kinds |= dict.fromkeys(self.categorical, "category")
        frame = self.cells.astype(kinds).iloc[:, list(positions)].reset_index(drop=True)
        if self.item_names is not None:
            frame.index = self.item_names.rename(self.item_names.name or None)
        frame.attrs["gpustab"] = {name: getattr(self, name) for name in _REMEMBERED} | {
            "reading": asdict(self.reading or Reading()),
            "annotations": [self.names[at] for at in self.annotations],
        }
        return frame


def _table_of_frame(frame: pd.DataFrame) -> Table:
    known = dict(frame.attrs.get("gpustab", {}))
    if known:
        is_annotation = frame.columns.isin(known.pop("annotations"))
        frame = frame.iloc[:, np.argsort(is_annotation, kind="stable")]
        known |= {"reading": Reading(**known["reading"]), "n_annotations": int(is_annotation.sum())}
    return Table(**details_of_frame(frame) | known, row_word="index")


def details_of_frame(frame: pd.DataFrame) -> dict[str, Any]:
    """Fields of a `Table`, in which each vector is spread over columns."""
    frame = with_vectors(frame)
    lengths = {
        at: length
        for at, length in conversion.vector_lengths(frame).items()
        if not conversion.is_ragged(frame.iloc[:, at])
    }
    cells = conversion.spread(frame, lengths).infer_objects()
    ends = [f"{frame.columns[at]}_{length - 1}" for at, length in lengths.items()]
    if len(frame.columns) and frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        ends.append(str(frame.columns[-1]))
    return {
        "cells": cells,
        "categorical": {str(name) for name, kind in frame.dtypes.items() if kind == "category"},
        "is_matrix": cells.shape[1] > 2 * frame.shape[1],
        "ends": ends,
    }


def numbered(cells: pd.DataFrame, **details: Any) -> Table:
    if not len(cells) or not (cells.shape[1] or "sparse" in details):
        raise ValueError("There are no data. They need a row for each item.")
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    cells.columns = pd.Index([str(name) for name in cells.columns])
    return Table(cells, row_word="row", **details)


def matrix_table(matrix: np.ndarray) -> Table:
    cells = pd.DataFrame(matrix, columns=range(1, matrix.shape[1] + 1), copy=False)
    cells = cells.infer_objects() if matrix.dtype == object else cells  # Older pandas copies it.
    return numbered(cells, is_matrix=True, is_named=False, ends=[str(matrix.shape[1])])


def sparse_table(
    matrix: Any, names: Sequence[str] | None, cells: pd.DataFrame | None = None
) -> Table:
    """``cells`` are the items' ids, and then their annotations."""
    from scipy.sparse import csr_array

    check_limit("The matrix's rows or columns", max(matrix.shape), MAX_SPARSE_SIDE)
    if matrix.dtype.kind not in "biuf" or matrix.ndim != 2:
        raise ValueError("The matrix must have two dimensions, and hold real numbers.")
    details: dict[str, Any] = {"sparse": csr_array(matrix), "is_matrix": True}
    if names is None:
        names = [str(at + 1) for at in range(matrix.shape[1])]
        details |= {"is_named": False, "ends": names[-1:]}
    cells = pd.DataFrame(index=range(matrix.shape[0])) if cells is None else cells
    check_named(matrix.shape, len(cells), len(names))
    details |= {"has_ids": bool(cells.shape[1]), "n_annotations": max(cells.shape[1] - 1, 0)}
    return numbered(cells, sparse_names=list(names), **details)


def check_named(shape: tuple[int, ...], n_items: int, n_features: int) -> None:
    if shape != (n_items, n_features):
        raise ValueError(
            f"The matrix has {shape[0]:,} items and {shape[1]:,} features, but there "
            f"are names for {n_items:,} and {n_features:,}. Use the files of one run."
        )


def table_of_cells(adata: Any, use_rep: str | None, first_obsm: str | None) -> Table:
    """An AnnData's ids, features and ``obs``."""
    is_there = first_obsm in adata.obsm or (first_obsm == "X" and adata.n_vars)
    if use_rep is None and is_there and conversion.representation_key(adata, None)[0] != first_obsm:
        use_rep = first_obsm
    key, values = conversion.representation(adata, use_rep)
    values = conversion.on_host(values)
    names = adata.var_names if key == "X" else [f"{key}_{at + 1}" for at in range(values.shape[1])]
    ids = pd.DataFrame({"obs_names": adata.obs_names})
    annotations = adata.obs.reset_index(drop=True)
    if conversion.is_sparse(values):
        table = sparse_table(values, names, pd.concat([ids, annotations], axis=1))
    else:
        floats = conversion.as_floats(values, keeps_narrow=True)
        features = pd.DataFrame(floats, columns=names, copy=False)
        cells = pd.concat([ids, features, annotations], axis=1)
        table = numbered(cells, has_ids=True, n_annotations=annotations.shape[1], is_matrix=True)
    # The first principal components are the same however many follow.
    ends = [] if key == "X" or is_pca(key) else names[-1:]
    scanpy = Scanpy.of(adata, use_rep)
    return replace(table, id_at=0, ends=ends, scanpy=scanpy, is_of_cells=is_of_cells(adata))


def is_of_cells(adata: Any) -> bool:
    """`read_table` says so where it knows, since it also returns other sparse matrices as an AnnData."""
    return bool(adata.uns.get(IS_OF_CELLS, adata.n_vars > conversion.FEW_VARIABLES))


def void_rows(cells: pd.DataFrame) -> np.ndarray:
    """Which rows have no value at all."""
    # Floats are the quickest column to test.
    void = np.array(cells.iloc[:, int(np.argmax(cells.dtypes == np.float64))].isna())
    if void.any():
        void[void] = pd.isna(cells[void].to_numpy()).all(axis=1)
    return void


class Texts(NamedTuple):
    distinct: np.ndarray
    codes: np.ndarray

    @property
    def is_given(self) -> np.ndarray:
        return (self.distinct != "")[self.codes]

    def or_none(self) -> np.ndarray:
        return np.array([text or None for text in self.distinct], object)[self.codes]

    def of(self, rows: np.ndarray | slice) -> np.ndarray:
        return self.distinct[self.codes[rows]]


def as_text(column: pd.Series) -> Texts:
    values = hashable(column).to_numpy() if column.dtype == object else column
    codes, distinct = pd.factorize(values, size_hint=BLOCK_ROWS)  # Or it allows for n values.
    if distinct.dtype.kind == "f" and (distinct == np.floor(distinct)).all():
        distinct = distinct.astype(np.int64)  # Blank lines make floats of whole numbers.
    texts = [str(value).strip() for value in distinct.tolist()]
    return Texts(np.array([*texts, ""], object), codes)
