"""Adds up the replicates' labels for new rows, through each one's matching to the reference."""

from typing import NamedTuple

import numpy as np

from gpustab._clusterers.voters.protocol import ABSENT
from gpustab._data.labels import NOISE
from gpustab._jit.decorators import kernel

Array = np.ndarray


class Shares(NamedTuple):
    """A row for each new row, and but for ``noise``, a column for each cluster."""

    votes: Array
    noise: Array
    stays: Array
    """How often it is with the cluster's core."""

    def winners(self, alpha: float) -> tuple[Array, Array]:
        """Each row's cluster, and whether it stays with that one's core."""
        shares = np.c_[self.votes, self.noise]
        stays = np.c_[self.stays, np.zeros(len(shares))]
        # A small cluster that often merges gets few votes, even from the rows that never leave its core.
        likest = (stays + shares * 1e-9).argmax(axis=1)
        is_core = stays[np.arange(len(stays)), likest] >= 1 - alpha - 1e-12
        clusters = np.where(is_core, likest, shares.argmax(axis=1))
        clusters[(clusters == self.votes.shape[1]) | ~(is_core | shares.any(axis=1))] = NOISE
        return clusters, is_core


class Matching(NamedTuple):
    """A row for each replicate."""

    stands_for: Array
    """The cluster for which each label votes, or -1."""
    homes: Array
    """The label of most of each cluster's core; `ABSENT` if none of it was drawn."""

    def shares(self, labels: Array) -> Shares:
        n_clusters = self.homes.shape[1]
        n_rows = labels.shape[1]
        # After the clusters come a label that stands for none, noise, and no vote.
        votes = np.zeros((n_clusters + 3, n_rows), np.int32)
        stays, chances = np.zeros((2, n_clusters, n_rows), np.int32)
        _count(labels, self.stands_for, self.homes, votes, stays, chances)
        shares = votes / np.maximum(votes[:-1].sum(axis=0), 1)
        return Shares(shares[:n_clusters].T, shares[-2], (stays / np.maximum(chances, 1)).T)


@kernel
def _count(
    labels: Array, stands_for: Array, homes: Array, votes: Array, stays: Array, chances: Array
) -> None:
    n_clusters = len(stays)
    for replicate in range(len(labels)):
        given = labels[replicate]
        for row in range(len(given)):
            if given[row] < 0:
                votes[n_clusters - given[row], row] += 1
            else:
                cluster = stands_for[replicate, given[row]]
                votes[cluster if cluster >= 0 else n_clusters, row] += 1
        for cluster in range(n_clusters):
            home = homes[replicate, cluster]
            n_stays = stays[cluster]
            n_chances = chances[cluster]
            for row in range(len(given) if home != ABSENT else 0):
                n_stays[row] += (given[row] == home) & (home >= 0)
                n_chances[row] += given[row] != ABSENT
