"""What a model asks of the replicates that it keeps, and what a method gets to make them from."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpustab._clusterers.nearest import Space
from gpustab._clusterers.voters.held_rows import HeldRows

ABSENT = -2
"""The label from a replicate that has nothing to say."""

N_REFITS = 100
"""The replicates that are fitted again, where nothing else gives their rule."""
_MAX_VALUES = 2**22


class Ballots(NamedTuple):
    """For some new rows."""

    labels: Callable[[slice], np.ndarray]
    """For a part of the rows, an int32 table with a line for each replicate."""
    distances: np.ndarray | None = None
    """From each row to the nearest held item. They are complete once all labels have been read."""


class Voters(Protocol):
    """A named tuple of arrays, which a model's file holds; and perhaps of ``held`` rows."""

    @property
    def shape(self) -> tuple[int, int]:
        """How many replicates there are, and how many labels each may have."""

    def is_sound(self, n_features: int) -> bool:
        """The kernels trust the arrays, so a file's must be checked."""

    def ballots(self, rows: Any, n_threads: int) -> Ballots: ...


class Resample(NamedTuple):
    counts: np.ndarray
    seed: int
    rows: Any
    """All the items, as the replicate saw them."""
    features: np.ndarray
    """Which columns those have."""


class Refit(NamedTuple):
    new_labels: np.ndarray
    numbers: np.ndarray
    """For each of its own labels, the one that the replicate first gave to that cluster."""
    kept: Any


class Fitted(Protocol):
    """The replicates of a job, from which its method makes voters."""

    problem: Any
    labels: np.ndarray
    drawn_bits: np.ndarray
    clusters: np.ndarray
    """Those that new rows are to join."""
    alters_values: bool

    def resample(self, row: int) -> Resample: ...

    def is_withheld(self, row: int, counts: np.ndarray, n_labels: int) -> np.ndarray:
        """For each label, whether its centre would give away a row of the data."""

    def hold(
        self, items: np.ndarray | None = None, space: Space | None = None, as_given: bool = False
    ) -> HeldRows:
        """All the rows, or just some ``items``. By default words become codes, which a file can hold."""

    def refit(self, fit: Callable[..., Any], n_replicates: int, new: Any = None) -> list[Refit]:
        """``fit`` takes a problem and a sample, and returns labels and what it wants kept.

        ``new`` rows join the problem as items that are not drawn.
        """


def n_kept(n_replicates: int, values_each: int) -> int:
    """On wide data, all the replicates' parameters would make a file of gigabytes."""
    return min(n_replicates, max(N_REFITS, _MAX_VALUES // max(values_each, 1)))


def has_shapes(arrays: Iterable[np.ndarray], shapes: Iterable[tuple[int, ...]]) -> bool:
    return [(array.shape, array.dtype) for array in arrays] == [(shape, float) for shape in shapes]
