"""k-means replicates, as their centres."""

from typing import NamedTuple

import numpy as np

from gpustab._data.means import cluster_means
from gpustab._ensemble.ensemble import Replicates
from gpustab._fitting.job import Job
from gpustab._fitting.resamples import redrawn
from gpustab._jit.decorators import kernel
from gpustab._model.voters import ABSENT, Ballots, lone_labels, n_kept
from gpustab._utils.threads import map_threads

Array = np.ndarray


class Centres(NamedTuple):
    centres: Array
    """(replicates, labels, features). NaN where a replicate lacked the label or the feature."""

    @classmethod
    def of(cls, job: Job, X: Array, replicates: Replicates, keeps_lone: bool) -> "Centres":
        """Lloyd's algorithm ends with each centre at the mean of its rows, so nothing is refitted."""
        shape = int(replicates.labels.max()) + 1, X.shape[1]
        centres = np.full((n_kept(len(replicates.labels), shape[0] * shape[1]), *shape), np.nan)

        def average(row: int) -> None:
            labels, bits, number = (own[row] for own in replicates)
            counts, rows, features = redrawn(job, X, int(number), bits)
            centres[row][:, features] = cluster_means(rows, labels, shape[0], counts)
            if not keeps_lone:
                centres[row, lone_labels(labels, counts, shape[0])] = np.nan

        map_threads(average, range(len(centres)), job.problem.n_threads)
        return cls(centres)

    @property
    def n_replicates(self) -> int:
        return len(self.centres)

    @property
    def n_labels(self) -> int:
        return self.centres.shape[1]

    def ballots(self, rows: Array, n_threads: int) -> Ballots:
        # A power of two, so that squares neither overflow nor vanish.
        unit = 2.0 ** -np.clip(np.frexp(np.nanmax(abs(self.centres), initial=0))[1], -1000, 1000)
        centres = self.centres * unit

        def labels(part: slice) -> Array:
            columns = np.ascontiguousarray(rows[part].T) * unit
            found = np.full((self.n_replicates, columns.shape[1]), ABSENT, np.int32)
            _nearest(columns, centres, np.empty(found.shape[1]), np.empty(found.shape[1]), found)
            return found

        return Ballots(labels)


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
                centre, column = centres[replicate, label, feature], columns[feature]
                if not np.isnan(centre):
                    n_features += 1
                    for row in range(len(squares)):
                        squares[row] += (column[row] - centre) ** 2
            for row in range(len(squares) if n_features else 0):
                labels[row] = label if squares[row] < least[row] else labels[row]
                least[row] = squares[row] if squares[row] < least[row] else least[row]
