"""A fitted preparation. The first rows and all new ones become features through it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.blocks import is_narrow
from gpustab._data.conversion import as_floats, is_sparse
from gpustab._data.preparation.columns import Columns
from gpustab._data.preparation.rows import (
    check_for_codes,
    check_mostly_given,
    dropping,
    usable_rows,
)
from gpustab._data.preparation.steps import KEEP
from gpustab._data.table import Reading, Table
from gpustab._utils.checks import check_choice
from gpustab._utils.errors import warn
from gpustab._utils.wording import option


class NewRows(NamedTuple):
    recipe: "Recipe"
    values: Any
    """Of the recipe's columns, before any step."""
    kept: np.ndarray
    """For each row of the table, whether it is among them."""
    item_names: pd.Index | None
    """Of all those."""
    notes: Sequence[str] = ()
    unseen: Mapping[str, int] = {}
    filled: Mapping[str, int] = {}
    """These two count, by column, the categories that were not recognised and the values filled in."""
    n_unknown: np.ndarray | int = 0
    """Both together, for each row."""


class Recipe(NamedTuple):
    """The steps run in the order of their fields. One that is None was not taken."""

    columns: Columns
    reading: Reading = Reading()
    basis: str | None = None
    """That of `Scanpy`."""
    missing: str = "error"
    missing_shares: np.ndarray | None = None
    """Of each column, in the first data."""
    medians: np.ndarray | None = None
    log: bool = False
    onehot: np.ndarray | None = None
    """For each column of 0 and 1, the column that it encodes, and the code, or NaN for missing."""
    means: np.ndarray | None = None
    deviations: np.ndarray | None = None
    centre: np.ndarray | None = None
    components: np.ndarray | None = None

    @property
    def encoded_names(self) -> list[str]:
        """Of the features, before any principal components."""
        titles, levels = self.columns.titles, self.columns.levels
        if self.onehot is None:
            return titles
        return np.array(titles, object)[self.columns.is_number].tolist() + [
            f"{titles[int(at)]}={'' if np.isnan(code) else levels[int(at)][int(code)]}"
            for at, code in self.onehot.tolist()
        ]

    @property
    def feature_names(self) -> list[str]:
        if self.components is None:
            return self.encoded_names
        return [f"Principal component {at + 1}" for at in range(len(self.components))]

    def for_new_rows(self, missing: str | None, takes_missing: bool = False) -> "Recipe":
        """With another rule for missing values, if one is given."""
        if missing is not None:
            check_choice("missing", missing, ("error", "drop", "median"))
        if missing == "median" and self.medians is None:
            raise ValueError(
                f"This model holds no medians. Fill the values in, or pass {option('missing', 'drop')}."
            )
        if (rule := missing or self.missing) not in ("drop", "median"):
            rule = KEEP if takes_missing else "error"
        return self._replace(missing=rule)

    def locate(self, table: Table) -> list[int]:
        if self.basis and table.scanpy and table.scanpy.basis not in (None, self.basis):
            raise ValueError(
                "The new cells have principal components of their own, which do not compare with the "
                "first data's. Project them onto those with scanpy.tl.ingest, and delete varm['PCs']."
            )
        if not len(table.cells):
            raise ValueError("X has no rows.")
        return self.columns.positions(table)

    def read(self, table: Table) -> NewRows:
        told = table.reading.na_values if table.reading else ()
        columns = self.columns._replace(na_values=[*self.columns.na_values, *told])
        values = columns.read(table, self.locate(table))
        if table.reading:
            check_for_codes(table, values, columns)
        if self.missing != "error" or self.onehot is not None:
            check_mostly_given(values, columns, self.missing_shares)
        kept = usable_rows(table, values, columns, self.missing, None)
        values = values if kept.all() else values[kept]
        notes, warnings = dropping(table, kept, self.missing)
        if is_sparse(values) or is_narrow(values):
            return NewRows(self, values, kept, table.item_names, notes)
        is_unseen = self._is_unseen(values)
        is_filled = np.isnan(values) & columns.is_number & (self.missing == "median")
        if filled := self._by_column(is_filled):
            notes.append(
                f"Filled {is_filled.sum():,} missing value(s) with the first data's medians."
            )
        if unseen := self._by_column(is_unseen):
            counts = ", ".join(f"{count:,} in {name!r}" for name, count in unseen.items())
            warnings.append(
                f"Some rows hold a category that the first data lacked: {counts}. Those rows are not core."
            )
        for message in warnings:
            warn(message)
        n_unknown = (is_unseen | is_filled).sum(axis=1)
        return NewRows(self, values, kept, table.item_names, notes, unseen, filled, n_unknown)

    def _is_unseen(self, values: np.ndarray) -> np.ndarray:
        """Where levels are encoded, a missing one is unseen too, unless the first data had such."""
        is_unseen = np.zeros(values.shape, bool)
        for at, levels in self.columns.levels.items():
            is_unseen[:, at] = values[:, at] == len(levels)
            if (
                self.onehot is not None
                and not np.isnan(self.onehot[self.onehot[:, 0] == at, 1]).any()
            ):
                is_unseen[:, at] |= np.isnan(values[:, at])
        return is_unseen

    def _by_column(self, is_counted: np.ndarray) -> dict[str, int]:
        counts = zip(self.columns.titles, is_counted.sum(axis=0).tolist(), strict=True)
        return {name: count for name, count in counts if count}

    def prepared(self, rows: Any) -> Any:
        """From the values of ``columns``. Sparse rows stay sparse for as long as they can."""
        is_number = self.columns.is_number
        if is_narrow(rows):  # They lack no value.
            if not self.log and self.means is None and self.components is None:
                return rows
            rows = as_floats(rows)
        if self.missing == "median" and self.medians is not None and not is_sparse(rows):
            rows = np.where(np.isnan(rows) & is_number, self.medians, rows)
        if self.log:
            if len(negative := (rows < 0).nonzero()[1]):
                raise ValueError(
                    f"{option('log', True)} needs values of 0 or more, but "
                    f"{self.columns.titles[negative[0]]!r} has negative ones. Are they logarithms already?"
                )
            rows = rows.log1p() if is_sparse(rows) else np.where(is_number, np.log1p(rows), rows)
        if self.onehot is not None:
            encoded, wanted = self.onehot.T
            codes = as_floats(rows[:, encoded.astype(int)])
            is_level = (codes == wanted) | (np.isnan(codes) & np.isnan(wanted))
            rows = np.ascontiguousarray(np.c_[as_floats(rows[:, is_number]), is_level])
        if self.means is not None and self.deviations is not None:
            if is_sparse(rows) and not self.means.any():
                rows = rows.multiply(1 / self.deviations).tocsr()
            else:
                rows = np.subtract(as_floats(rows), self.means, order="C") / self.deviations
        if self.components is None:
            return rows
        if is_sparse(rows):
            return rows @ self.components.T - self.centre @ self.components.T
        return np.ascontiguousarray(rows - self.centre) @ self.components.T

    def features(self, rows: Any) -> Any:
        """`prepared`, as a dense matrix; or as a frame, if codes of categories are left."""
        values = as_floats(self.prepared(rows), keeps_narrow=True)
        if self.onehot is not None or not self.columns.levels:
            return values
        return pd.DataFrame(values).astype(dict.fromkeys(self.columns.levels, "category"))
