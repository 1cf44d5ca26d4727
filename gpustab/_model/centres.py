"""k-means replicates, as their centres."""

from typing import NamedTuple

import numpy as np

from gpustab._ensemble.ensemble import Replicates
from gpustab._fitting.job import Job
from gpustab._fitting.resamples import redrawn
from gpustab._jit.decorators import kernel
from gpustab._model.voters import ABSENT, Ballots, n_kept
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
            sums, sizes = np.zeros((shape[0], len(features))), np.zeros((2, shape[0]), np.int64)
            _add_rows(rows, counts, labels, sums, sizes)
            there = np.flatnonzero(sizes[1] > (0 if keeps_lone else 1))
            centres[row][np.ix_(there, features)] = sums[there] / sizes[0, there, None]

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
def _add_rows(rows: Array, counts: Array, labels: Array, sums: Array, sizes: Array) -> None:
    """``sizes`` counts each label's draws, and its distinct items."""
    for item in range(np.uint64(len(rows))):
        label = np.uint32(max(labels[item], 0))
        count = counts[item] * (labels[item] >= 0)
        sizes[0, label] += count
        sizes[1, label] += count > 0
        for feature in range(np.uint64(rows.shape[1])):
            sums[label, feature] += count * rows[item, feature]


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
