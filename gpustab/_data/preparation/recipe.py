"""A fitted preparation. The first rows and all new ones become features through it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.blocks import is_narrow, unit_rows
from gpustab._data.conversion import as_floats, is_sparse
from gpustab._data.preparation import counts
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
from gpustab._utils.wording import listed, option

_MOST_ABSENT = 0.1
_MOST_VARIANCE = 0.25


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
    total: np.ndarray | None = None
    """Of counts: to this each row is scaled, before its logarithms are taken. An array of one."""
    variable: np.ndarray | None = None
    """Of counts: the columns that are kept after that."""
    log_floor: float | None = None
    log: bool = False
    unit: bool = False
    onehot: np.ndarray | None = None
    """For each column of 0 and 1, the column that it encodes, and the code, or NaN for missing."""
    means: np.ndarray | None = None
    deviations: np.ndarray | None = None
    centre: np.ndarray | None = None
    components: np.ndarray | None = None

    # These let new rows lack a few genes.
    count_shares: np.ndarray | None = None
    """Each column's share of the total."""
    typical: np.ndarray | None = None
    """Each kept column's mean, after the logarithm. It stands in for one that is absent."""
    variance_shares: np.ndarray | None = None
    """Of those columns."""
    absent: Sequence[int] = ()
    takes_whole: bool = False
    """Whether the first counts were whole numbers."""

    @property
    def normalized(self) -> str | None:
        return "counts" if self.total is not None else "unit" if self.unit else None

    @property
    def absent_names(self) -> list[str]:
        return [self.columns.names[at][0] for at in self.absent]

    @property
    def _kept(self) -> np.ndarray:
        return np.arange(len(self.columns.names)) if self.variable is None else self.variable

    @property
    def encoded_names(self) -> list[str]:
        """Of the features, before any principal components."""
        titles, levels = self.columns.titles, self.columns.levels
        if self.onehot is None:
            return titles if self.variable is None else [titles[at] for at in self.variable]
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
        """Of the columns that are not `absent`."""
        if self.basis and table.scanpy and table.scanpy.basis not in (None, self.basis):
            raise ValueError(
                "The new cells have principal components of their own, which do not compare with the "
                "first data's. Project them onto those with scanpy.tl.ingest, and delete varm['PCs']."
            )
        if not len(table.cells):
            raise ValueError("X has no rows.")
        return self._present(self.columns).positions(table)

    def _present(self, columns: Columns) -> Columns:
        others = np.delete(np.arange(len(columns.names)), list(self.absent)).tolist()
        return columns.take(others) if self.absent else columns

    def read(self, table: Table) -> NewRows:
        may_lack = self.typical is not None and self.columns.is_named and table.is_named
        if not (may_lack and (absent := self.columns.absent_from(table))):
            return self._read(table)
        n_used = np.isin(absent, self._kept).sum()
        lost_share = 0 if self.count_shares is None else self.count_shares[absent].sum()
        names = listed([repr(self.columns.titles[at]) for at in absent])
        lack = (
            f"The new data lack {len(absent):,} of the model's {len(self.columns.names):,} features"
        )
        if self.variable is not None:
            lack += f", {n_used:,} of them among its {len(self.variable):,} variable ones"
        lost_variance = np.asarray(self.variance_shares)[np.isin(self._kept, absent)].sum()
        if (
            max(n_used / len(self._kept), lost_share) > _MOST_ABSENT
            or lost_variance > _MOST_VARIANCE
        ):
            raise ValueError(
                f"{lack}: {names}. At most {_MOST_ABSENT:.0%} of those that it uses, or of the counts, may "
                f"be absent, with {_MOST_VARIANCE:.0%} of the variance. Check that both are named alike, or "
                "fit again on those that they share."
            )
        rows = self._replace(absent=absent)._read(table)
        warn(f"{lack}: {names}. The first data's means stand in for them.")
        return rows

    def _with_absent(self, values: Any) -> Any:
        """With zeros in those columns."""
        if not self.absent:
            return values
        shape = values.shape[0], len(self.columns.names)
        present = np.delete(np.arange(shape[1], dtype=np.int32), list(self.absent))
        if is_sparse(values):
            return type(values)((values.data, present[values.indices], values.indptr), shape)
        whole = np.zeros(shape, values.dtype)
        whole[:, present] = values
        return whole

    def _read(self, table: Table) -> NewRows:
        told = table.reading.na_values if table.reading else ()
        columns = self.columns._replace(na_values=[*self.columns.na_values, *told])
        values = self._with_absent(self._present(columns).read(table, self.locate(table)))
        if self.takes_whole and not counts.are_whole(values):
            raise ValueError(
                "The first data were raw counts, and these are not whole numbers of 0 or more. Give the "
                "counts as they were before any normalisation."
            )
        if table.reading:
            check_for_codes(table, values, columns)
        if self.missing != "error" or self.onehot is not None:
            check_mostly_given(values, columns, self.missing_shares)
        kept = usable_rows(table, values, columns, self.missing, None)
        if self.total is not None:
            kept &= counts.totals_of(values) != 0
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
            places = ", ".join(f"{count:,} in {name!r}" for name, count in unseen.items())
            warnings.append(
                f"Some rows hold a category that the first data lacked: {places}. Those rows are not core."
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
        tallies = zip(self.columns.titles, is_counted.sum(axis=0).tolist(), strict=True)
        return {name: count for name, count in tallies if count}

    def normalized_values(self, rows: Any, columns: np.ndarray | None = None) -> Any:
        """Of counts, in all the columns or some."""
        total = np.asarray(self.total).item()
        if self.absent and self.count_shares is not None:
            total *= 1 - self.count_shares[list(self.absent)].sum()
        return counts.logged(self.filled(rows), total, columns)

    def filled(self, rows: Any) -> Any:
        if self.missing != "median" or self.medians is None or is_sparse(rows) or is_narrow(rows):
            return rows
        return np.where(np.isnan(rows) & self.columns.is_number, self.medians, rows)

    def check_positive(self, rows: Any) -> None:
        if len(negative := (rows < 0).nonzero()[1]):
            step = option("log", True) if self.log else option("normalize", "counts")
            raise ValueError(
                f"{step} needs values of 0 or more, but {self.columns.titles[negative[0]]!r} has negative "
                f"ones. Are they logarithms already? For intensities, pass {option('log_floor', 1)}."
            )

    def _logged(self, rows: Any) -> Any:
        """The steps before `typical`."""
        if self.total is not None:
            if not self.takes_whole:
                self.check_positive(rows)
            return self.normalized_values(rows, self.variable)
        rows = rows.astype(float, copy=False) if is_sparse(rows) else as_floats(self.filled(rows))
        if not self.log:
            return rows
        is_number = self.columns.is_number
        if self.log_floor is not None:
            rows = as_floats(rows)
            rows = np.where(is_number, np.maximum(rows, self.log_floor), rows)
        self.check_positive(rows)
        return rows.log1p() if is_sparse(rows) else np.where(is_number, np.log1p(rows), rows)

    def prepared(self, rows: Any) -> Any:
        """From the values of ``columns``. Sparse rows stay sparse for as long as they can."""
        return self.reduced(self.encoded(rows))

    def encoded(self, rows: Any) -> Any:
        """The steps before scaling, after which each column still has a name and a unit."""
        is_number = self.columns.is_number
        if is_narrow(rows) and not (self.log or self.normalized or self.absent):
            return rows
        rows = self._logged(rows)
        if self.absent and self.typical is not None:
            rows = np.where(np.isin(self._kept, self.absent), self.typical, as_floats(rows))
        if self.unit:
            from sklearn.preprocessing import normalize

            rows = normalize(rows) if is_sparse(rows) else unit_rows(rows)
        if self.onehot is not None:
            encoded, wanted = self.onehot.T
            codes = as_floats(rows[:, encoded.astype(int)])
            is_level = (codes == wanted) | (np.isnan(codes) & np.isnan(wanted))
            rows = np.ascontiguousarray(np.c_[as_floats(rows[:, is_number]), is_level])
        return rows

    def reduced(self, rows: Any) -> Any:
        """Scaling and principal components."""
        if is_narrow(rows) and (self.means is not None or self.components is not None):
            rows = as_floats(rows)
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
        return self.features_of_encoded(self.encoded(rows))

    def features_of_encoded(self, encoded: Any) -> Any:
        """`reduced`, as a dense matrix; or as a frame, if codes of categories are left."""
        values = as_floats(self.reduced(encoded), keeps_narrow=True)
        if self.onehot is not None or not self.columns.levels:
            return values
        return pd.DataFrame(values).astype(dict.fromkeys(self.columns.levels, "category"))
