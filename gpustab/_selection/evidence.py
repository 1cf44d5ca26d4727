"""The default choice of k, which weighs stability, gaps, and a comparison with unclustered data."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpustab._ensemble.ensemble import Ensemble
from gpustab._scores.jaccard import jaccard_and_sums
from gpustab._scores.separation import CLEAR, Gaps, count_clouds
from gpustab._scores.verdicts import SMALLEST_JUDGED
from gpustab._selection.unclustered import GAUSSIAN, KINDS, QUICK_ROWS, UNIFORM

STABLE = 0.85
"""The mean Jaccard index that Hennig (2007) calls highly stable."""
# A ragged border through one cloud moves between replicates, and cannot reach this.
_ALL_BUT_FIXED = 0.95

# Why a k was chosen, or why none was.
GAPS = "every cluster is stable, and gaps lie between them"
STABLEST = "it is the most stable cut"
ONE_CLOUD = "no gap lies between the parts of the most stable cut"
LIKE_NOISE = "the data are not clearly more clustered than data that have no clusters"


class Evidence(NamedTuple):
    """What is known of one candidate."""

    jaccard: float
    """Of its least stable cluster."""
    gaps: Gaps | None
    is_stable: bool

    @classmethod
    def of(cls, ensemble: Ensemble, gaps: Gaps | None, n_threads: int) -> "Evidence":
        jaccard = jaccard_and_sums(ensemble.table, ensemble.reference, False, n_threads)[0]
        lowest, reference = float(pd.DataFrame(jaccard).mean().min()), ensemble.reference
        # An outlier or two are a cluster in every replicate that draws them.
        is_judged = (np.bincount(reference[reference >= 0]) >= SMALLEST_JUDGED).all()
        return cls(lowest, gaps, bool(lowest > STABLE and is_judged))

    def count(self, verdict: str) -> int:
        return 0 if self.gaps is None else int(np.count_nonzero(self.gaps.verdicts == verdict))

    @property
    def _valleys(self) -> np.ndarray:
        """Their depths in standard errors, if all clusters are stable."""
        return self.gaps.evidence if self.gaps and self.is_stable else np.empty(0)

    @property
    def may_hold(self) -> bool:
        return len(self._valleys) > 0 and not self.count("continuous")

    @property
    def holds(self) -> bool:
        """Among many pairs one may fall short by chance, so each need only lean towards a gap."""
        valleys = self._valleys
        return self.may_hold and bool(valleys.mean() > CLEAR and valleys.min() > CLEAR / 2)

    @property
    def hints_at_clusters(self) -> bool:
        """A handful of items in each can give no clear valley, however far apart they lie."""
        return self.may_hold and self.jaccard > _ALL_BUT_FIXED and self._valleys.min() > CLEAR / 2

    @property
    def shows_clusters(self) -> bool:
        """Whether the valleys are clear when pooled, or a border that is not flat stays fixed."""
        if np.isnan(valleys := self._valleys).any():
            return self.jaccard > _ALL_BUT_FIXED
        return bool(valleys.sum() > CLEAR * len(valleys) ** 0.5)


class Answer(NamedTuple):
    k: int
    reason: str
    coarser_k: int | None = None
    finer_k: int | None = None


def choose(
    evidence: Mapping[int, Evidence],
    stablest: int,
    n_items: int,
    beats: Callable[[Sequence[int]], bool],
) -> Answer:
    """``stablest`` is the choice of normalised instability. ``beats`` takes kinds of null data."""
    own, holding = evidence[stablest], [k for k in evidence if evidence[k].holds]
    n_clouds = count_clouds(own.gaps.table(), stablest) if own.gaps else stablest
    if holding and n_clouds <= holding[-1]:
        k, reason = holding[-1], GAPS
    elif holding:
        k, reason = stablest, STABLEST
    # On more rows than the comparison sees, the valleys are the better evidence.
    elif n_items > QUICK_ROWS and n_clouds == 1:
        return Answer(1, ONE_CLOUD)
    elif own.shows_clusters or beats((GAUSSIAN, UNIFORM) if own.hints_at_clusters else KINDS):
        k, reason = stablest, STABLEST
    else:
        return Answer(1, LIKE_NOISE)
    coarser = [other for other in holding if other < k]
    finer = [other for other in evidence if other > k and evidence[other].may_hold]
    return Answer(
        k,
        reason,
        max(coarser, key=lambda other: (evidence[other].jaccard, other), default=None),
        max(finer, default=None),
    )


def evidence_table(evidence: Mapping[int, Evidence]) -> pd.DataFrame:
    verdicts = "separate", "undecided", "continuous"
    rows = [(own.jaccard, *map(own.count, verdicts)) for own in evidence.values()]
    return pd.DataFrame(rows, pd.Index(list(evidence), name="k"), ["lowest_jaccard", *verdicts])
