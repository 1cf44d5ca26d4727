"""How the first data became the rows that were clustered, so that new rows can follow them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpustab._data.scanpy import Scanpy
from gpustab._files.known_columns import KnownColumns


class Recipe(NamedTuple):
    """The steps run in the order of their fields. One that is None was not taken."""

    columns: KnownColumns
    is_named: bool = True
    """If not, columns are matched by position."""
    medians: np.ndarray | None = None
    log: bool = False
    flags: np.ndarray | None = None
    """For each column of 0 and 1, the column that it encodes, and the code, or NaN for missing."""
    means: np.ndarray | None = None
    deviations: np.ndarray | None = None
    centre: np.ndarray | None = None
    components: np.ndarray | None = None
    reading: Mapping[str, Any] = {}
    """The command's flags that say how a file is read."""
    basis: str | None = None
    """That of `Scanpy`."""

    def check_basis(self, scanpy: Scanpy | None) -> None:
        if self.basis and scanpy and scanpy.basis not in (None, self.basis):
            raise ValueError(
                "The new cells have principal components of their own, which do not compare with the "
                "first data's. Project them onto those with scanpy.tl.ingest, and delete varm['PCs']."
            )

    @property
    def fills_gaps(self) -> bool:
        return self.reading.get("missing") == "median"

    def prepared(self, rows: np.ndarray) -> np.ndarray:
        """From the values of ``columns``."""
        is_number = ~np.isin(range(rows.shape[1]), list(self.columns.levels))
        if self.fills_gaps and self.medians is not None:
            rows = np.where(np.isnan(rows) & is_number, self.medians, rows)
        if self.log:
            if len(negative := np.flatnonzero((rows < 0).any(axis=0))):
                raise ValueError(
                    f"The model takes logarithms, but {self.columns.names[negative[0]][0]!r} has "
                    "negative values. Give the values as the first data had them."
                )
            rows = np.where(is_number, np.log1p(rows), rows)
        if self.flags is not None:
            codes, wanted = rows[:, self.flags[:, 0].astype(int)], self.flags[:, 1]
            rows = np.c_[
                rows[:, is_number], (codes == wanted) | (np.isnan(codes) & np.isnan(wanted))
            ]
        if self.means is not None:
            rows = (rows - self.means) / self.deviations
        return rows if self.components is None else (rows - self.centre) @ self.components.T
