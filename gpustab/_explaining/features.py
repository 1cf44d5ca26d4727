"""Any table of features, read a column at a time, so that none is copied whole or made dense."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data import conversion
from gpustab._data.disclosure import FEWEST_ROWS
from gpustab._data.numbers import hashable
from gpustab._data.origin import Origin
from gpustab._data.preparation import counts
from gpustab._data.preparation.features import missing_codes
from gpustab._data.preparation.guesses import AXIS
from gpustab._data.text_vectors import EMBEDDING_LENGTH

_UNKNOWN = Origin()


class Column(NamedTuple):
    name: Any
    values: np.ndarray
    """Numbers, or the codes of ``levels``. NaN is missing."""
    levels: Any = None
    rows: np.ndarray | None = None
    """Of a sparse column, where its values lie. The other rows are 0."""


class Features(NamedTuple):
    table: Any
    """A frame, an array or a sparse matrix."""
    names: Any
    """Of the columns."""
    missing: Sequence[float] = ()
    """Numbers that stand for no value."""
    groups: np.ndarray | None = None
    """If given, a group that has too few values in a column shows none of them."""

    @classmethod
    def of(
        cls,
        X: Any,
        n_items: int,
        item_names: pd.Index | None,
        origin: Origin = _UNKNOWN,
        use_rep: str | None = None,
    ) -> "Features":
        """In the items' order. Of an AnnData they are by default its genes, from ``raw`` if it has that."""
        row_names = conversion.item_names(X)
        names = None
        genes = (X if X.raw is None or use_rep else X.raw) if conversion.is_anndata(X) else None
        if genes is not None and len(genes.var_names) and use_rep in (None, "X"):
            names = genes.var_names
            X = genes.X.to_memory() if hasattr(genes.X, "to_memory") else genes.X
        else:
            X = conversion.features_of(X, use_rep)
        X = conversion.flattened(conversion.on_host(X))
        if conversion.is_sparse(X):
            X = X.tocsc(copy=True)
            X.sum_duplicates()
        elif isinstance(X, pd.DataFrame | pd.Series):
            X = pd.DataFrame(X).infer_objects()
            names = X.columns
        elif np.ma.isMaskedArray(X) or isinstance(X, str):
            X = conversion.as_floats(X)
        elif (X := np.asarray(X)).ndim == 2 and X.dtype.kind not in "biuf":
            X = pd.DataFrame(X).infer_objects()
        if len(X.shape) != 2:
            raise ValueError(f"X must be a table with a row per item, got shape {X.shape}")
        positions = np.arange(X.shape[0])
        rows = positions if row_names is None else pd.Series(positions, row_names)
        order = np.asarray(origin.of_items("X", rows, item_names))
        if len(order) != n_items:
            raise ValueError(f"X has {X.shape[0]:,} rows, but the result is of {n_items:,} items")
        names = range(X.shape[1]) if names is None else names
        features = cls(X, names, missing_codes(origin.na_values))
        features = features if np.array_equal(order, positions) else features.of_rows(order)
        return features.normalized(origin)

    def normalized(self, origin: Origin) -> "Features":
        """If they are the counts that were normalised for the fit, they are so here too."""
        if origin.total is None:
            return self
        table, names = self.table, self.names
        if isinstance(table, pd.DataFrame):
            numbers = table.select_dtypes("number")
            numbers = numbers.loc[:, ~numbers.columns.astype(str).isin(origin.left_out)]
            table, names = numbers.to_numpy(float, na_value=0), numbers.columns
        if table.shape[1] < len(origin.feature_names) or not counts.are_whole(table):
            return self
        return Features(counts.logged(table, origin.total).tocsc(), names)

    def without_coordinates(self) -> "Features | None":
        """An embedding's describe nothing. They are many, are only numbered, and take either sign."""
        if conversion.is_sparse(self.table):
            return self
        names = pd.Series([*map(str, self.names)], dtype=object)
        stems = names.str.extract(r"^(.*?)\d+$")[0]
        is_axis = (stems == "") | names.str.fullmatch(AXIS)
        is_from_zero = (stems.str.endswith("_") & (stems + "0").isin(names)).fillna(False)
        is_axis |= is_from_zero & ~names.str.match("(?i)gene")
        axes = np.flatnonzero(is_axis & (stems.map(stems.value_counts()) >= EMBEDDING_LENGTH))
        table = getattr(self.table, "iloc", self.table)
        if not len(axes):
            return self
        first_rows = pd.DataFrame(table[:100, axes]).select_dtypes("number")
        if not (first_rows < 0).any(axis=None):
            return self
        others = np.delete(np.arange(len(names)), axes)
        return (
            self._replace(table=table[:, others], names=names[others].tolist())
            if len(others)
            else None
        )

    def of_rows(self, rows: np.ndarray) -> "Features":
        groups = None if self.groups is None else self.groups[rows]
        return self._replace(table=getattr(self.table, "iloc", self.table)[rows], groups=groups)

    def _of_numbers(self, name: Any, values: np.ndarray) -> Column:
        return Column(name, np.where(np.isin(values, self.missing), np.nan, values))

    def columns(self) -> Iterator[Column]:
        for column in self._whole_columns():
            if self.groups is not None and column.rows is None:
                is_known = np.isfinite(column.values)
                is_shown = np.bincount(self.groups, is_known)[self.groups] >= FEWEST_ROWS
                column = column._replace(values=np.where(is_shown, column.values, np.nan))
            yield column

    def _whole_columns(self) -> Iterator[Column]:
        table = self.table
        for at, name in enumerate(self.names):
            if conversion.is_sparse(table):
                part = slice(table.indptr[at], table.indptr[at + 1])
                yield Column(name, table.data[part].astype(float), rows=table.indices[part])
            elif isinstance(table, np.ndarray):
                yield self._of_numbers(name, table[:, at].astype(float))
            elif (column := table.iloc[:, at]).dtype.kind in "biuf":
                yield self._of_numbers(name, column.to_numpy(float, na_value=np.nan))
            else:
                codes, levels = pd.factorize(hashable(column))
                yield Column(name, np.where(codes < 0, np.nan, codes), levels)
