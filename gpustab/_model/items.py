"""Replicates that vote through items of the first data: their medoids, or all that they drew."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpustab._clusterers.pam import PAM
from gpustab._data.labels import members_of_clusters, unpack_drawn
from gpustab._ensemble.ensemble import Replicates
from gpustab._fitting.job import Job
from gpustab._fitting.resamples import redrawn
from gpustab._jit.decorators import kernel
from gpustab._model.held import Held
from gpustab._model.voters import ABSENT, Ballots
from gpustab._utils.memory import require_memory
from gpustab._utils.threads import map_threads

Array = np.ndarray

_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS = 32, 128


class Medoids(NamedTuple):
    held: Held
    medoids: Array
    """(replicates, labels): positions among the candidates, or -1."""

    @property
    def n_replicates(self) -> int:
        return len(self.medoids)

    @property
    def n_labels(self) -> int:
        return self.medoids.shape[1]

    def ballots(self, rows: Any, n_threads: int) -> Ballots:
        measure, nearest = self.held.measure(rows), np.empty(rows.shape[0])

        def labels(part: slice) -> Array:
            block = np.pad(measure(part).T, [(0, 1), (0, 0)], constant_values=np.inf)
            nearest[part] = block.min(axis=0)
            return np.array([block[own].argmin(axis=0) for own in self.medoids], np.int32)

        return Ballots(labels, nearest)


def medoids_of(method: PAM, job: Job, replicates: Replicates) -> Array:
    """PAM ends when no exchange helps, so each medoid is the best item of its own cluster."""
    distances = method.distances(job.problem)
    medoids = np.full((len(replicates.labels), method.n_clusters), -1)

    def find(row: int) -> None:
        labels, bits, number = (own[row] for own in replicates)
        counts = redrawn(job, job.problem.X, int(number), bits).counts
        for label, members in enumerate(members_of_clusters(np.where(counts > 0, labels, -1))):
            if len(members):
                costs = (distances.between(members, members) * counts[members]).sum(axis=1)
                medoids[row, label] = members[costs.argmin()]

    map_threads(find, range(len(medoids)), job.problem.n_threads)
    return medoids


class DrawnItems(NamedTuple):
    """A replicate gives a row the label of the nearest item that it drew."""

    held: Held
    labels: Array
    """(items, replicates), and `ABSENT` where the item was not drawn."""

    @classmethod
    def of(cls, held: Held, replicates: Replicates) -> "DrawnItems":
        require_memory(replicates.labels.nbytes, "The model's labels", "Use fewer replicates.")
        labels = np.empty(replicates.labels.shape[::-1], replicates.labels.dtype)
        for row, (own, bits, _) in enumerate(zip(*replicates, strict=True)):
            labels[:, row] = np.where(unpack_drawn(bits, len(own)), own, ABSENT)
        return cls(held, labels)

    @property
    def n_replicates(self) -> int:
        return self.labels.shape[1]

    @property
    def n_labels(self) -> int:
        return int(self.labels.max()) + 1

    def ballots(self, rows: Any, n_threads: int) -> Ballots:
        """A replicate that drew none of a row's neighbours does not vote on it."""
        share = max(np.mean(self.labels[:: 1 + len(self.labels) // 1000] != ABSENT), 1e-3)
        width = int(np.clip(math.ceil(7 / share), _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS))
        near = self.held.neighbours(rows, width, n_threads)

        def labels(part: slice) -> Array:
            found = np.full((len(near.items[part]), self.n_replicates), ABSENT, np.int32)
            _first_drawn(near.items[part], self.labels, found)
            return np.ascontiguousarray(found.T)

        return Ballots(labels, near.distances[:, 0])


@kernel
def _first_drawn(neighbours: Array, labels: Array, found: Array) -> None:
    for row in range(len(neighbours)):
        own = found[row]
        for item in neighbours[row]:
            theirs, n_open = labels[item], 0
            for replicate in range(len(own)):
                own[replicate] = theirs[replicate] if own[replicate] == ABSENT else own[replicate]
                n_open += own[replicate] == ABSENT
            if not n_open:
                break
