"""The default choice, which weighs stability, gaps, and a comparison with unclustered data."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpustab._ensemble.ensemble import Ensemble
from gpustab._scores.jaccard import jaccard_and_sums
from gpustab._scores.separation import CLEAR, Gaps, count_clouds
from gpustab._scores.verdicts import SMALLEST_JUDGED
from gpustab._selection.candidates import Key
from gpustab._selection.unclustered import GAUSSIAN, KINDS, QUICK_ROWS, UNIFORM

STABLE = 0.85
"""The mean Jaccard index that Hennig (2007) calls highly stable."""
# A ragged border through one cloud moves between replicates, and cannot reach this.
_ALL_BUT_FIXED = 0.95

# Why a candidate was chosen, or why none was.
GAPS = "every cluster is stable, and gaps lie between them"
STABLEST = "it is the most stable cut"
ONE_CLOUD = "no gap lies between the parts of the most stable cut"
NONE_HOLDS = "not one cluster of the most stable candidate holds"
UNDIVIDED = "no candidate gives more than one cluster"
LIKE_NOISE = "the data are not clearly more clustered than data that have no clusters"


class Evidence(NamedTuple):
    """What is known of one candidate."""

    jaccard: float
    """Of its least stable cluster."""
    gaps: Gaps | None
    is_stable: bool
    n_clusters: int
    has_any_shape: bool
    """Whether the clusterer follows a graph or the density, and is given no k."""

    @classmethod
    def of(
        cls,
        ensemble: Ensemble,
        gaps: Gaps | None,
        k: int | None,
        n_threads: int,
        has_any_shape: bool = False,
    ) -> "Evidence":
        jaccard = jaccard_and_sums(ensemble.table, ensemble.reference, False, n_threads)[0]
        lowest, reference = float(pd.DataFrame(jaccard).mean().min()), ensemble.reference
        # An outlier or two are a cluster in every replicate that draws them.
        is_judged = (np.bincount(reference[reference >= 0]) >= SMALLEST_JUDGED).all()
        is_stable = bool(lowest > STABLE and is_judged)
        return cls(lowest, gaps, is_stable, k or ensemble.n_clusters, has_any_shape)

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
        if self.has_any_shape and self.jaccard > _ALL_BUT_FIXED:
            valleys = valleys[
                ~np.isnan(valleys)
            ]  # A border that is not flat stays fixed only in a gap.
        return self.may_hold and bool(
            valleys.sum() >= CLEAR * len(valleys) and (valleys > CLEAR / 2).all()
        )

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
    best: Key
    """None if there is no evidence of clusters."""
    reason: str
    coarser: Key = None
    finer: Key = None


def choose(
    evidence: Mapping[Key, Evidence],
    stablest: Key,
    n_items: int,
    beats: Callable[[Sequence[int]], bool],
) -> Answer:
    """``stablest`` is the choice of normalised instability. ``beats`` takes kinds of null data."""
    sizes = {key: own.n_clusters for key, own in evidence.items()}
    rising = sorted(evidence, key=lambda key: (sizes[key], evidence[key].jaccard))
    own, holding = evidence[stablest], [key for key in rising if evidence[key].holds]
    n_clouds = count_clouds(own.gaps.table(), own.n_clusters) if own.gaps else own.n_clusters
    if holding and n_clouds <= sizes[holding[-1]]:
        best, reason = holding[-1], GAPS
    elif holding:
        best, reason = stablest, STABLEST
    # On more rows than the comparison sees, the valleys are the better evidence.
    elif n_items > QUICK_ROWS and n_clouds == 1:
        return Answer(None, ONE_CLOUD)
    elif own.shows_clusters or beats((GAUSSIAN, UNIFORM) if own.hints_at_clusters else KINDS):
        best, reason = stablest, STABLEST
    else:
        return Answer(None, LIKE_NOISE)
    coarser = [key for key in reversed(holding) if sizes[key] < sizes[best]]
    finer = [key for key in rising if sizes[key] > sizes[best] and evidence[key].may_hold]
    return Answer(
        best,
        reason,
        max(coarser, key=lambda key: evidence[key].jaccard, default=None),
        finer[-1] if finer else None,
    )


def evidence_table(evidence: Mapping[Key, Evidence], index: pd.Index) -> pd.DataFrame:
    verdicts = "separate", "undecided", "continuous"
    rows = [(own.jaccard, *map(own.count, verdicts)) for own in evidence.values()]
    return pd.DataFrame(rows, index, ["lowest_jaccard", *verdicts])
