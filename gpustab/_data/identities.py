"""The numbers and names by which users know clusters. Arrays go by position, from 0 with no gap."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.labels import NOISE
from gpustab._utils.wording import listed


class Numbering(NamedTuple):
    """It differs from the positions only in a fit that follows another, whose clusters may be gone."""

    numbers: Sequence[int] = ()
    n_issued: int = 0
    """The next fresh number. One whose cluster is gone is never used again."""

    def of(self, positions: Any) -> Any:
        """Noise stays -1. Positions past the last, as votes may have, get fresh numbers."""
        if not self.numbers:
            return positions
        positions = np.asarray(positions)
        fresh = self.n_issued + np.arange(positions.max(initial=0) + 1 - len(self.numbers))
        return np.r_[self.numbers, fresh, NOISE].astype(np.int64)[positions]

    def is_sound(self, n_clusters: int) -> bool:
        is_rising = bool((np.diff([-1, *self.numbers, self.n_issued]) > 0).all())
        are_whole = all(isinstance(number, int) for number in (*self.numbers, self.n_issued))
        return len(self.numbers) in (0, n_clusters) and is_rising and are_whole


def identified(table: pd.DataFrame, names: Any, numbering: Numbering) -> pd.DataFrame:
    """With numbers for the positions in its column ``cluster``, and the clusters' names if they have any."""
    positions = table["cluster"].to_numpy(int)
    table = table.assign(cluster=numbering.of(positions))
    is_named = [*map(str, names)] != [*map(str, numbering.of(np.arange(len(names))))]
    return table.assign(cluster_name=np.array(names, object)[positions]) if is_named else table


def renamed(names: Any, n_clusters: int, numbering: Numbering, new: Any) -> np.ndarray:
    """``new`` maps a cluster's number, or its present name, to a name. ``names`` may be None."""
    if not isinstance(new, Mapping):
        raise TypeError("The names must be a dict from clusters to names, such as {0: 'Students'}.")
    numbers = [str(number) for number in numbering.of(np.arange(n_clusters))]
    result = list(numbers if names is None else map(str, names))
    by_number = {number: at for at, number in enumerate(numbers)}
    by_text = by_number | {name: at for at, name in enumerate(result)}
    for cluster, name in new.items():
        at = (by_text if isinstance(cluster, str) else by_number).get(str(cluster))
        if at is None:
            raise ValueError(
                f"There is no cluster {cluster!r} to name. They are {listed(numbers)}."
            )
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"The name of cluster {cluster} must be some text, got {name!r}.")
        result[at] = name.strip()
    if twice := [name for name in {*result} - {""} if result.count(name) > 1]:
        raise ValueError(f"Two clusters would be named {twice[0]!r}. Give each its own name.")
    return np.array(result, object)
