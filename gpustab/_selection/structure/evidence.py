"""The default choice, which weighs stability, gaps, and a comparison with unclustered data."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpustab._ensemble.ensemble import Ensemble
from gpustab._ensemble.records import Gaps
from gpustab._scores.jaccard import jaccard_and_sums
from gpustab._scores.verdicts import SMALLEST_JUDGED
from gpustab._selection.candidates import Name
from gpustab._selection.structure.unclustered import GAUSSIAN, KINDS, QUICK_ROWS, UNIFORM
from gpustab._separation.gaps import CLEAR, count_clouds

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
        lowest = float(pd.DataFrame(jaccard).mean().min())
        reference = ensemble.reference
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
            # A border that is not flat stays fixed only in a gap.
            valleys = valleys[~np.isnan(valleys)]
        are_clear = valleys.sum() >= CLEAR * len(valleys) and (valleys > CLEAR / 2).all()
        return self.may_hold and bool(are_clear)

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
    best: Name
    """None if there is no evidence of clusters."""
    reason: str
    coarser: Name = None
    finer: Name = None


def choose(
    evidence: Mapping[Name, Evidence],
    stablest: Name,
    n_items: int,
    beats: Callable[[Sequence[int]], bool],
) -> Answer:
    """``stablest`` is the choice of normalised instability. ``beats`` takes kinds of null data."""
    sizes = {name: known.n_clusters for name, known in evidence.items()}
    rising = sorted(evidence, key=lambda name: (sizes[name], evidence[name].jaccard))
    holding = [name for name in rising if evidence[name].holds]
    cut = evidence[stablest]
    n_clouds = count_clouds(cut.gaps.table(), cut.n_clusters) if cut.gaps else cut.n_clusters
    if not holding:
        # On more rows than the comparison sees, the valleys are the better evidence.
        if n_items > QUICK_ROWS and n_clouds == 1:
            return Answer(None, ONE_CLOUD)
        if not (
            cut.shows_clusters or beats((GAUSSIAN, UNIFORM) if cut.hints_at_clusters else KINDS)
        ):
            return Answer(None, LIKE_NOISE)
    has_gaps = holding and n_clouds <= sizes[holding[-1]]
    best = holding[-1] if has_gaps else stablest
    coarser = [name for name in reversed(holding) if sizes[name] < sizes[best]]
    finer = [name for name in rising if sizes[name] > sizes[best] and evidence[name].may_hold]
    firmest = max(coarser, key=lambda name: evidence[name].jaccard, default=None)
    return Answer(best, GAPS if has_gaps else STABLEST, firmest, finer[-1] if finer else None)


def evidence_table(evidence: Mapping[Name, Evidence], index: pd.Index) -> pd.DataFrame:
    verdicts = "separate", "undecided", "continuous"
    rows = [(known.jaccard, *map(known.count, verdicts)) for known in evidence.values()]
    return pd.DataFrame(rows, index, ["lowest_jaccard", *verdicts])
