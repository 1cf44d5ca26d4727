"""k-means replicates, as their centres."""

from typing import NamedTuple

import numpy as np

from gpustab._clusterers.voters.protocol import ABSENT, Ballots, Fitted, has_shapes, n_kept
from gpustab._data.means import cluster_means
from gpustab._jit.decorators import kernel
from gpustab._utils.threads import map_threads

Array = np.ndarray

_MANY_FEATURES = 64


class Centres(NamedTuple):
    centres: Array
    """(replicates, labels, features). NaN where a replicate lacked the label or the feature."""

    @classmethod
    def of(cls, fitted: Fitted, on_sphere: bool = False) -> "Centres":
        """Lloyd's algorithm ends with each centre at the mean of its rows, so nothing is refitted."""
        n_labels = int(fitted.labels.max()) + 1
        n_features = fitted.problem.X.shape[1]
        n_replicates = n_kept(len(fitted.labels), n_labels * n_features)
        centres = np.full((n_replicates, n_labels, n_features), np.nan)

        def average(row: int) -> None:
            counts, _, rows, features = fitted.resample(row)
            if on_sphere and len(features) < n_features:
                raise ValueError(
                    "Cosine k-means scores new rows only if replicates see all features."
                )
            means = cluster_means(rows, fitted.labels[row], n_labels, counts, on_sphere)
            centres[row][:, features] = means
            centres[row, fitted.is_withheld(row, counts, n_labels)] = np.nan

        map_threads(average, range(n_replicates), fitted.problem.n_threads)
        return cls(centres)

    @property
    def shape(self) -> tuple[int, int]:
        return self.centres.shape[0], self.centres.shape[1]

    def is_sound(self, n_features: int) -> bool:
        is_given = ~np.isnan(self.centres)
        expected = is_given.any(axis=2, keepdims=True) & is_given.any(axis=1, keepdims=True)
        is_whole = bool(is_given.any() and (is_given == expected).all())
        return is_whole and has_shapes(self, [(*self.shape, n_features)])

    def ballots(self, rows: Array, n_threads: int) -> Ballots:
        # A power of two, so that squares neither overflow nor vanish.
        largest = max(np.nanmax(self.centres, initial=0), -np.nanmin(self.centres, initial=0))
        unit = 2.0 ** -np.clip(np.frexp(largest)[1], -1000, 1000)
        has_all_features = not np.isnan(self.centres).all(axis=1).any()
        if self.centres.shape[2] >= _MANY_FEATURES and has_all_features:
            return Ballots(lambda part: _nearest_by_products(rows[part], self.centres, unit))
        centres = self.centres * unit

        def labels(part: slice) -> Array:
            columns = np.ascontiguousarray(rows[part].T) * unit
            found = np.full((len(centres), columns.shape[1]), ABSENT, np.int32)
            _nearest(columns, centres, np.empty(found.shape[1]), np.empty(found.shape[1]), found)
            return found

        return Ballots(labels)


def _nearest_by_products(rows: Array, centres: Array, unit: float) -> Array:
    """On wide data, a product of matrices is far quicker than a sum of squares for each pair."""
    origin = np.nanmedian(centres[0], axis=0) * unit
    points = rows * unit - origin
    found = np.empty((len(centres), len(points)), np.int32)
    for labels, of_replicate in zip(found, centres, strict=True):
        numbers = np.flatnonzero(~np.isnan(of_replicate[:, 0]))
        shifted = of_replicate[numbers] * unit - origin
        scores = points @ shifted.T - np.einsum("ij,ij->i", shifted, shifted) / 2
        labels[:] = numbers[scores.argmax(axis=1)]
    return found


@kernel
def _nearest(columns: Array, centres: Array, squares: Array, least: Array, found: Array) -> None:
    for replicate in range(len(centres)):
        labels = found[replicate]
        for row in range(len(least)):
            least[row] = np.inf
        for label in range(centres.shape[1]):
            n_features = 0
            for row in range(len(squares)):
                squares[row] = 0
            for feature in range(len(columns)):
                centre = centres[replicate, label, feature]
                column = columns[feature]
                if not np.isnan(centre):
                    n_features += 1
                    for row in range(len(squares)):
                        squares[row] += (column[row] - centre) ** 2
            for row in range(len(squares) if n_features else 0):
                labels[row] = label if squares[row] < least[row] else labels[row]
                least[row] = squares[row] if squares[row] < least[row] else least[row]
