"""Each cluster's means and spreads. With these, a model needs no row of its first data to see drift."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpustab._data.conversion import as_floats
from gpustab._data.disclosure import FEWEST_ROWS
from gpustab._utils.threads import slices

Array = np.ndarray

_MAX_ROWS = 100_000
_FEWEST_ROWS = 2000
_MAX_VALUES = 2**26
_BLOCK_VALUES = 2**20


class Moments(NamedTuple):
    """(clusters, features), of the values that are not missing."""

    counts: Array
    means: Array
    variances: Array

    @classmethod
    def of(
        cls, read: Callable[[Array], Any], n_features: int, clusters: Array, n_clusters: int
    ) -> "Moments":
        """``read`` gives some items' rows. A sample of large data shows every change that matters."""
        from scipy.sparse import csr_array

        n_read = int(np.clip(_MAX_VALUES // n_features, _FEWEST_ROWS, _MAX_ROWS))
        items = np.sort(
            np.random.default_rng(0).permutation(np.flatnonzero(clusters >= 0))[:n_read]
        )
        counts, sums, squares = np.zeros((3, n_clusters, n_features))
        # About one of each cluster's own values, so that large ones do not cancel.
        origins = np.full((n_clusters, n_features), np.nan)
        for part in slices(len(items), max(1, _BLOCK_VALUES // n_features)):
            rows, owners = as_floats(read(items[part])), clusters[items[part]]
            is_known = np.isfinite(rows)
            unset, features = np.nonzero(is_known & np.isnan(origins[owners]))
            origins[owners[unset], features] = rows[unset, features]
            offsets = np.where(is_known, rows - origins[owners], 0)
            members = csr_array(
                (np.ones(len(rows)), (owners, np.arange(len(rows)))), (n_clusters, len(rows))
            )
            counts += members @ is_known
            sums += members @ offsets
            with np.errstate(over="ignore"):
                squares += members @ np.square(offsets)
        with np.errstate(over="ignore", invalid="ignore"):
            shifts = sums / np.maximum(counts, 1)
            variances = (squares - sums * shifts) / np.maximum(counts - 1, 1)
        # A mean of one or two values would give them away.
        is_kept = counts >= FEWEST_ROWS
        return cls(
            *(
                np.nan_to_num(array) * is_kept
                for array in (counts, origins + shifts, variances.clip(0))
            )
        )

    def pooled(self) -> "Moments":
        """Of all clusters as one."""
        counts = self.counts.sum(axis=0, keepdims=True)
        weights = self.counts / np.maximum(counts, 1)
        means = (weights * self.means).sum(axis=0, keepdims=True)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = self.variances + np.square(self.means - means)
            return Moments(counts, means, (weights * squares).sum(axis=0, keepdims=True))
