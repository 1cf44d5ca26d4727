"""How far several clusterings of the same items agree."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._comparing.fates import rand_index
from gpustab._comparing.sides import Side
from gpustab._data.contingency import contingency
from gpustab._data.labels import NOISE
from gpustab._scores.findings import Findings
from gpustab._utils.wording import percent

_FEWEST_IN_GROUP = 5


def agreement_of(labels: Mapping[Any, np.ndarray]) -> pd.DataFrame:
    """The adjusted Rand index of each pair."""
    vectors = list(labels.values())
    ari = np.eye(len(vectors))
    for a, b in combinations(range(len(vectors)), 2):
        shape = int(vectors[a].max()) + 1, int(vectors[b].max()) + 1
        ari[a, b] = ari[b, a] = rand_index(contingency(vectors[a], vectors[b], shape))
    return pd.DataFrame(ari, list(labels), list(labels))


def agreement_in_words(ari: pd.DataFrame) -> str:
    pairs = ari.to_numpy()[np.triu_indices(len(ari), 1)]
    return (
        f"Two of them agree at an adjusted Rand index of {pairs.mean():.2f} on average, and from "
        f"{pairs.min():.2f} to {pairs.max():.2f}."
    )


class Common(NamedTuple):
    """Of the items that all of the clusterings label."""

    ari: pd.DataFrame
    groups: np.ndarray
    """For each item, the group that it keeps to in all of them, with the largest first; or -1."""
    table: pd.DataFrame
    """Each group's size, and its cluster in each clustering."""

    @classmethod
    def of(cls, sides: Mapping[str, Side]) -> "Common":
        is_shared = np.all([side.is_given for side in sides.values()], axis=0)
        if is_shared.sum() < 2:
            raise ValueError(
                "No two items have a label in every column. Leave out the empty columns."
            )
        ari = agreement_of({name: side.labels[is_shared] for name, side in sides.items()})
        labels = pd.DataFrame({name: side.labels for name, side in sides.items()})
        kinds = labels.groupby(list(labels), sort=False).ngroup().to_numpy()
        sizes = np.bincount(kinds, (labels >= 0).all(axis=1))  # Noise is together with nothing.
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= _FEWEST_IN_GROUP)]
        numbers = np.full(len(sizes), NOISE)
        numbers[order] = np.arange(len(order))
        firsts = np.unique(kinds, return_index=True)[1][order]
        table = pd.DataFrame(
            {name: side.names[side.labels[firsts]] for name, side in sides.items()}
        )
        table.insert(0, "size", sizes[order].astype(int), allow_duplicates=True)
        return cls(ari, numbers[kinds], table.rename_axis("group"))

    def findings(self) -> Findings:
        share = percent(float(np.mean(self.groups >= 0))).capitalize()
        headline = (
            f"{share} of the items are in {len(self.table):,} groups that keep together in all "
            f"{len(self.ari)} clusterings"
        )
        figures = agreement_in_words(self.ari)
        return Findings(
            headline,
            self.table,
            figures,
            [],
            [figures, f"A group has at least {_FEWEST_IN_GROUP} items."],
        )
