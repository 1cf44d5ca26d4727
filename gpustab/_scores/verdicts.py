"""The one place that says whether a cluster holds. It weighs stability and separation."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from gpustab._ensemble.records import Gaps
from gpustab._scores.stability import DISSOLVED, RECOVERED, Stability

FIRM, PARTLY_FIRM = 0.75, 0.4
"""Shares of a cluster's items that lie in its core."""
SMALLEST_JUDGED = 3

HOLDS = "holds"
UNCHECKED = "stable; separation not checked"
UNDECIDED = "stable; gap undecided"
ONE_GROUP = "comes from one group"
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
    gaps: Gaps | None,
    of_one_group: Collection[int],
) -> list[Verdict]:
    jaccard = np.ones(len(sizes)) if stability is None else stability.summary()["jaccard"].tolist()
    cuts = {*gaps.clusters_that_are("continuous")} if gaps else set()
    in_doubt = {*gaps.clusters_that_are("undecided")} if gaps else set()

    def verdict(cluster: int) -> Verdict:
        share = core_sizes[cluster] / sizes[cluster]
        if sizes[cluster] < SMALLEST_JUDGED:
            return Verdict(TOO_SMALL)
        if cluster in of_one_group:
            return Verdict(ONE_GROUP)
        if share < PARTLY_FIRM:
            return Verdict(UNSTABLE)
        # A partial core that lies inside another cluster is no core of its own.
        least_jaccard = RECOVERED if share >= FIRM else DISSOLVED
        if stability is not None and jaccard[cluster] <= least_jaccard:
            shares = stability.merge_shares(cluster)
            return Verdict(MERGES, str(names[shares.argmax()])) if shares.any() else Verdict(PARTLY)
        if share < FIRM:
            return Verdict(PARTLY)
        if gaps is None:
            return Verdict(UNCHECKED)
        if cluster in cuts:
            return Verdict(CUT)
        return Verdict(UNDECIDED if cluster in in_doubt else HOLDS)

    return [verdict(cluster) for cluster in range(len(sizes))]
