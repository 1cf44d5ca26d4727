"""What a model asks of the replicates that it keeps."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

ABSENT = -2
"""The label from a replicate that has nothing to say."""

_MAX_VALUES, _LEAST_REPLICATES = 2**22, 100


class Ballots(NamedTuple):
    """For some new rows."""

    labels: Callable[[slice], np.ndarray]
    """For a part of the rows, an int32 table with a line for each replicate."""
    distances: np.ndarray | None = None
    """From each row to the nearest held item. They are complete once all labels have been read."""


class Voters(Protocol):
    @property
    def n_replicates(self) -> int: ...

    @property
    def n_labels(self) -> int: ...

    def ballots(self, rows: Any, n_threads: int) -> Ballots: ...


def n_kept(n_replicates: int, values_each: int) -> int:
    """On wide data, all the replicates' parameters would make a file of gigabytes."""
    return min(n_replicates, max(_LEAST_REPLICATES, _MAX_VALUES // max(values_each, 1)))


def lone_labels(labels: np.ndarray, counts: np.ndarray, n_labels: int) -> np.ndarray:
    """Which labels only one fitted item has. Such a centre is that item's row, so it is not kept."""
    return np.bincount((labels.astype(np.intp) + 1) * (counts > 0), minlength=n_labels + 1)[1:] == 1
