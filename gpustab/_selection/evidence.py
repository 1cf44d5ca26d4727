"""Which candidate is the best reproducible one: the default rule's score, and what it rests on."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpustab._ensemble.ensemble import Ensemble
from gpustab._ensemble.records import Gaps
from gpustab._scores.jaccard import jaccard_and_sums
from gpustab._scores.stability import DISSOLVED
from gpustab._scores.verdicts import SMALLEST_JUDGED
from gpustab._selection.candidates import Name
from gpustab._separation.gaps import count_pieces, is_one_cloud

_BREAK_EVEN = 0.8
"""The mean Jaccard index at which a cluster neither adds to the score nor takes from it."""
_STABLE = 0.85
"""The mean Jaccard index that Hennig (2007) calls highly stable."""


class Evidence(NamedTuple):
    """What is known of one candidate."""

    sizes: np.ndarray
    jaccard: np.ndarray
    """Each cluster's mean."""
    gaps: Gaps | None
    n_items: int
    n_units: np.ndarray
    """Of each cluster: its items, or its groups if those are drawn."""
    wants_gaps: bool = True
    """Not in one cloud, where every cut lacks them."""

    @classmethod
    def of(
        cls, ensemble: Ensemble, gaps: Gaps | None, n_threads: int, groups: np.ndarray | None = None
    ) -> "Evidence":
        reference = ensemble.reference
        jaccard = jaccard_and_sums(ensemble.table, reference, False, n_threads).jaccard
        means = pd.DataFrame(jaccard).mean().fillna(0).to_numpy()
        is_clustered = reference >= 0
        sizes = n_units = np.bincount(reference[is_clustered])
        if groups is not None:
            n_units = (
                pd.Series(groups[is_clustered])
                .groupby(reference[is_clustered])
                .nunique()
                .to_numpy()
            )
        return cls(sizes, means, gaps, ensemble.n_items, n_units)

    @property
    def n_clusters(self) -> int:
        return len(self.sizes)

    @property
    def score(self) -> float:
        """The information in the clustering, counted only as far as it comes back. NaN if it has none."""
        if self.n_clusters < 2:
            return float("nan")
        # An outlier or two are a cluster in every replicate that draws them. So are a subject's rows,
        # which may yet be a true cluster, and are not held against the candidate.
        most = np.where(self.n_units < SMALLEST_JUDGED, _BREAK_EVEN, 1)
        worth = np.where(self.sizes < SMALLEST_JUDGED, DISSOLVED, np.minimum(self.jaccard, most))
        if self.gaps and self.wants_gaps:  # With enough rows, any cut through a cloud comes back.
            cuts = self.gaps.clusters_that_are("continuous")
            worth[cuts] = np.minimum(worth[cuts], DISSOLVED)
        shares = self.sizes / self.sizes.sum()
        clustered = self.sizes.sum() / self.n_items
        return float(clustered * np.sum(-shares * np.log(shares) * (worth - _BREAK_EVEN)))

    def count(self, verdict: str) -> int:
        return 0 if self.gaps is None else int(np.count_nonzero(self.gaps.verdicts == verdict))

    @property
    def is_firm(self) -> bool:
        """Whether every cluster is stable, and none is continuous with another."""
        is_stable = (self.jaccard > _STABLE) & (self.n_units >= SMALLEST_JUDGED)
        return self.n_clusters > 1 and bool(is_stable.all()) and not self.count("continuous")

    @property
    def shows_gap(self) -> bool:
        """Whether gaps cut the data right through."""
        if self.gaps is None or not self.count("separate"):
            return False
        return count_pieces(self.gaps.pairs[self.gaps.verdicts != "separate"], self.n_clusters) > 1

    @property
    def shows_one_cloud(self) -> bool:
        return self.gaps is not None and is_one_cloud(self.gaps, self.n_clusters)


def best_of(evidence: Mapping[Name, Evidence]) -> Name:
    """The first of equals. None if no candidate divides the data."""
    scores = {name: known.score for name, known in evidence.items() if known.n_clusters > 1}
    return max(scores, key=scores.__getitem__, default=None)


def other_levels(evidence: Mapping[Name, Evidence], best: Name) -> tuple[Name, Name]:
    """The best firm candidates with fewer clusters, all of them separate, and with more."""
    size = evidence[best].n_clusters
    firm = {name: known for name, known in evidence.items() if known.is_firm}
    coarser = {
        name: known
        for name, known in firm.items()
        if known.n_clusters < size and not known.count("undecided")
    }
    finer = {name: known for name, known in firm.items() if known.n_clusters > size}
    return best_of(coarser), best_of(finer)


def evidence_table(evidence: Mapping[Name, Evidence], index: pd.Index) -> pd.DataFrame:
    verdicts = "separate", "undecided", "continuous"
    rows = [
        (known.score, min(known.jaccard, default=np.nan), *map(known.count, verdicts))
        for known in evidence.values()
    ]
    return pd.DataFrame(rows, index, ["score", "lowest_jaccard", *verdicts])
