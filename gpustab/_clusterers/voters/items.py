"""Replicates that vote through items of the first data: their medoids, or all that they drew."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpustab._clusterers.neighbours import Neighbours
from gpustab._clusterers.voters.held_rows import HeldRows, is_within
from gpustab._clusterers.voters.protocol import ABSENT, Ballots, Fitted
from gpustab._data.labels import unpack_drawn
from gpustab._jit.decorators import kernel
from gpustab._utils.memory import require_memory

Array = np.ndarray

_FEWEST_SPARE, _MOST_SPARE = 31, 127
"""Neighbours that are searched beyond those that vote, since not all were drawn."""


class Medoids(NamedTuple):
    held: HeldRows
    medoids: Array
    """(replicates, labels): positions among the candidates, or -1."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.medoids.shape[0], self.medoids.shape[1]

    def is_sound(self, n_features: int) -> bool:
        return self.held.is_sound(n_features) and is_within(
            self.medoids, -1, len(self.held.candidates)
        )

    def ballots(self, rows: Any, n_threads: int) -> Ballots:
        measure = self.held.measure(rows)
        nearest = np.empty(rows.shape[0])

        def labels(part: slice) -> Array:
            block = np.pad(measure(part).T, [(0, 1), (0, 0)], constant_values=np.inf)
            nearest[part] = block.min(axis=0)
            return np.array([block[medoids].argmin(axis=0) for medoids in self.medoids], np.int32)

        return Ballots(labels, nearest)


class DrawnItems(NamedTuple):
    """A replicate gives a row the label of the nearest item that it drew."""

    held: HeldRows
    labels: Array
    """(items, replicates), and `ABSENT` where the item was not drawn."""

    @classmethod
    def of(cls, held: HeldRows, fitted: Fitted) -> "DrawnItems":
        require_memory(fitted.labels.nbytes, "The model's labels", "Use fewer replicates.")
        labels = np.empty(fitted.labels.shape[::-1], fitted.labels.dtype)
        for row, bits in enumerate(fitted.drawn_bits):
            labels[:, row] = np.where(unpack_drawn(bits, len(labels)), fitted.labels[row], ABSENT)
        return cls(held, labels)

    @property
    def shape(self) -> tuple[int, int]:
        return self.labels.shape[1], int(self.labels.max()) + 1

    def is_sound(self, n_features: int) -> bool:
        has_labels = self.labels.shape == (len(self.held.candidates), self.shape[0])
        is_in_range = is_within(self.labels, ABSENT, self.shape[1])
        return self.held.is_sound(n_features) and has_labels and is_in_range

    def neighbours(self, rows: Any, n_voting: int, n_threads: int) -> Neighbours:
        """So many that nearly every replicate drew ``n_voting`` of them."""
        share = max(np.mean(self.labels[:: 1 + len(self.labels) // 1000] != ABSENT), 1e-3)
        n_spare = math.ceil((n_voting + 6 * n_voting**0.5) / share) - n_voting
        width = n_voting + int(np.clip(n_spare, _FEWEST_SPARE, _MOST_SPARE * n_voting))
        return self.held.neighbours(rows, width, n_threads)

    def ballots(self, rows: Any, n_threads: int) -> Ballots:
        """A replicate that drew none of a row's neighbours does not vote on it."""
        near = self.neighbours(rows, 1, n_threads)

        def labels(part: slice) -> Array:
            found = np.full((len(near.items[part]), self.labels.shape[1]), ABSENT, np.int32)
            _first_drawn(near.items[part], self.labels, found)
            return np.ascontiguousarray(found.T)

        return Ballots(labels, near.distances[:, 0])


@kernel
def _first_drawn(neighbours: Array, labels: Array, found: Array) -> None:
    for row in range(len(neighbours)):
        votes = found[row]
        for item in neighbours[row]:
            theirs = labels[item]
            n_open = 0
            for at in range(len(votes)):
                votes[at] = theirs[at] if votes[at] == ABSENT else votes[at]
                n_open += votes[at] == ABSENT
            if not n_open:
                break
