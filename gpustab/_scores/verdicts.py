"""The one place that says whether a cluster holds. It weighs stability and separation."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gpustab._scores.stability import DISSOLVED, RECOVERED, Stability

FIRM, PARTLY_FIRM = 0.75, 0.4
"""Shares of a cluster's items that lie in its core."""
SMALLEST_JUDGED = 3

HOLDS = "holds"
UNCHECKED = "stable; separation not checked"
CUT = "a stable cut through one cloud"
MERGES = "merges"
PARTLY = "partly stable"
UNSTABLE = "unstable"
TOO_SMALL = "too small to judge"
UNKNOWN = "too few resamples to judge"
TRIVIAL = "trivial"


class Verdict(NamedTuple):
    kind: str
    partner: str | None = None
    """The name of the cluster that it merges with."""

    def __str__(self) -> str:
        return self.kind if self.partner is None else f"{self.kind} with {self.partner}"


def judge(
    sizes: np.ndarray,
    core_sizes: np.ndarray,
    names: np.ndarray,
    stability: Stability | None,
    separation: pd.DataFrame | None,
) -> list[Verdict]:
    jaccard = np.ones(len(sizes)) if stability is None else stability.summary()["jaccard"].tolist()
    cuts: set[int] = set()
    if separation is not None:
        joined = separation[separation["verdict"] == "continuous"]
        cuts = {*joined["a"], *joined["b"]}

    def verdict(cluster: int) -> Verdict:
        share = core_sizes[cluster] / sizes[cluster]
        if sizes[cluster] < SMALLEST_JUDGED:
            return Verdict(TOO_SMALL)
        if share < PARTLY_FIRM:
            return Verdict(UNSTABLE)
        # A partial core that lies inside another cluster is no core of its own.
        least_jaccard = RECOVERED if share >= FIRM else DISSOLVED
        if stability is not None and jaccard[cluster] <= least_jaccard:
            shares = stability.merge_shares(cluster)
            return Verdict(MERGES, str(names[shares.argmax()])) if shares.any() else Verdict(PARTLY)
        if share < FIRM:
            return Verdict(PARTLY)
        if separation is None:
            return Verdict(UNCHECKED)
        return Verdict(CUT if cluster in cuts else HOLDS)

    return [verdict(cluster) for cluster in range(len(sizes))]
