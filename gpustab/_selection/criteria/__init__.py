"""Every criterion: how it scores a candidate, which way it points, and how it chooses."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpustab._selection.candidates import Candidate, Name
from gpustab._selection.criteria import geometric, resampled
from gpustab._selection.criteria.critical import critical
from gpustab._selection.criteria.prediction_strength import CUTOFF, prediction_strength
from gpustab._selection.study import Score, Study

_TIE = 1e-12


class Criterion(NamedTuple):
    score: Callable[[Study, Candidate], Score]
    higher_is_better: bool = False
    labels_undrawn: bool = False
    needs_features: bool = False
    makes_own_fits: bool = False
    """If not, it reads an ensemble for each k."""
    needs_k: bool = False
    """Whether it compares a number of clusters with the next."""
    rule: Callable[[Study, dict[Candidate, Score]], Candidate | None] | None = None
    """Chooses, if that is not simply the best score. None stands for one cluster."""

    def choose(self, study: Study, scores: dict[Candidate, Score]) -> tuple[Name, Name]:
        """The choice, and the best-scoring other candidate. A tie goes to the one with more clusters."""
        sign = -1 if self.higher_is_better else 1
        losses = {
            candidate: sign * score.value
            for candidate, score in scores.items()
            # One cluster is always stable.
            if not np.isnan(score.value) and study.n_clusters(candidate) > 1
        }
        if not losses:
            return None, None
        choice = self.rule(study, scores) if self.rule else _least(losses, study)
        second = _least({other: loss for other, loss in losses.items() if other != choice}, study)
        one_cluster = None if isinstance(study.candidates[0].name, str) else 1
        return choice.name if choice else one_cluster, second and second.name


def _least(losses: dict[Candidate, float], study: Study) -> Candidate | None:
    lowest = min(losses.values(), default=0)
    tied = [candidate for candidate, loss in losses.items() if loss <= lowest + _TIE * abs(lowest)]
    return max(tied, key=study.n_clusters, default=None)


def _largest_strong(study: Study, scores: dict[Candidate, Score]) -> Candidate | None:
    strong = [candidate for candidate, score in scores.items() if score.value > CUTOFF]
    return strong[-1] if strong else None


_of_k = partial(Criterion, higher_is_better=True, makes_own_fits=True, needs_k=True)

CRITERIA = {
    "normalized_instability": Criterion(resampled.normalized_instability, labels_undrawn=True),
    "normalized_instability_model_free": Criterion(
        partial(resampled.normalized_instability, model_free=True)
    ),
    "instability": Criterion(resampled.instability, labels_undrawn=True),
    "instability_model_free": Criterion(partial(resampled.instability, model_free=True)),
    "pair_jaccard": Criterion(resampled.pair_jaccard),
    "critical": Criterion(critical, needs_features=True, makes_own_fits=True),
    "cic": Criterion(resampled.cic, higher_is_better=True, labels_undrawn=True),
    "weak_fraction": Criterion(resampled.weak_fraction),
    "gap": _of_k(geometric.gap, needs_features=True, rule=geometric.first_gap_that_holds),
    "jump": _of_k(geometric.jump, needs_features=True),
    "slope": _of_k(geometric.slope),
    "silhouette": Criterion(geometric.silhouette, higher_is_better=True, makes_own_fits=True),
    "pac": Criterion(resampled.pac),
    "prediction_strength": _of_k(prediction_strength, rule=_largest_strong),
}
