"""Every criterion: how it scores a candidate, which way it points, and how it chooses."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpustab._selection import geometric, resampled
from gpustab._selection.candidates import Key
from gpustab._selection.critical import critical
from gpustab._selection.prediction_strength import CUTOFF, prediction_strength
from gpustab._selection.study import Score, Study

_TIE = 1e-12


class Criterion(NamedTuple):
    score: Callable[[Study, Key], Score]
    higher_is_better: bool = False
    labels_undrawn: bool = False
    needs_features: bool = False
    makes_own_fits: bool = False
    """If not, it reads an ensemble for each k."""
    needs_k: bool = False
    """Whether it compares a number of clusters with the next."""
    rule: Callable[[Study, dict[Key, Score]], int] | None = None
    """Chooses k, if that is not simply the best score."""

    def choose(self, study: Study, scores: dict[Key, Score]) -> tuple[Key, Key]:
        """The choice, and the best-scoring other candidate. A tie goes to the one with more clusters."""
        sign = -1 if self.higher_is_better else 1
        losses = {k: sign * score.value for k, score in scores.items() if not np.isnan(score.value)}
        if not study.candidates.are_ks:  # One cluster is always stable.
            losses = {k: loss for k, loss in losses.items() if study.n_clusters(k) > 1}
        choice = self.rule(study, scores) if self.rule and losses else _least(losses, study)
        return choice, _least({k: loss for k, loss in losses.items() if k != choice}, study)


def _least(losses: dict[Key, float], study: Study) -> Key:
    lowest = min(losses.values(), default=0)
    return max(
        (k for k, loss in losses.items() if loss <= lowest + _TIE * abs(lowest)),
        key=study.n_clusters,
        default=None,
    )


def _largest_strong(study: Study, scores: dict[Key, Score]) -> int:
    return max((k for k, score in scores.items() if score.value > CUTOFF), default=1)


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
    "gap": Criterion(
        geometric.gap,
        higher_is_better=True,
        needs_features=True,
        makes_own_fits=True,
        needs_k=True,
        rule=geometric.first_gap_that_holds,
    ),
    "jump": Criterion(
        geometric.jump,
        needs_k=True,
        higher_is_better=True,
        needs_features=True,
        makes_own_fits=True,
    ),
    "slope": Criterion(geometric.slope, needs_k=True, higher_is_better=True, makes_own_fits=True),
    "pac": Criterion(resampled.pac),
    "prediction_strength": Criterion(
        prediction_strength,
        higher_is_better=True,
        makes_own_fits=True,
        needs_k=True,
        rule=_largest_strong,
    ),
}
