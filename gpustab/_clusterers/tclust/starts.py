"""The starts of tclust, and the search for the best of them.

The paper starts each cluster from a few random rows. With many features or clusters, all those
means lie near the grand mean, and clusters that are far apart are merged or lost. So some further
starts are *spread*, as by k-means++, over the rows that are not trimmed.
"""

import math

import numpy as np

from gpustab._clusterers.tclust.concentration import (
    Gaussians,
    Scores,
    Settings,
    Work,
    concentrate,
    refit,
    score_rows,
    trim,
)
from gpustab._jit.decorators import inline, kernel, subroutine
from gpustab._jit.scalars import next_uniform, stop_requested


@inline
def _random_row(work: Work) -> np.int64:
    return np.int64(work.draws[int(next_uniform(work.random_state) * len(work.draws))])


@subroutine
def _share_at_random(work: Work) -> None:
    """Give each cluster one more row than there are features."""
    for shares in work.shares:
        for row in range(len(shares)):
            shares[row] = 0
        for _ in range(work.spreads.shape[1] + 1):
            shares[_random_row(work)] += 1


@subroutine
def _share_by_spread_seeds(work: Work, scores: Scores, n_kept: int, model: Gaussians) -> None:
    """Draw seeds from the kept rows by squared distance, and give each the kept rows nearest it."""
    model.precision[0] = 1.0
    seed = _random_row(work)
    for cluster in range(len(model.peaks)):
        model.peaks[cluster] = -np.inf
    for cluster in range(len(model.peaks)):
        model.peaks[cluster] = 0
        for feature in range(len(scores.columns)):
            model.centres[cluster, feature] = scores.columns[feature, seed]
        score_rows(model, scores)
        target = trim(work, scores, n_kept)[0] * next_uniform(work.random_state)
        for row in range(len(work.kept)):
            # Scores are never positive here. Rounding may carry the target past the last row.
            if work.kept[row] * scores.best[row] < 0:
                seed = row
                target -= work.kept[row] * scores.best[row]
                if target > 0:
                    break


@kernel
def run_starts(
    work: Work,
    scores: Scores,
    settings: Settings,
    model: Gaussians,
    n_starts: tuple[int, int],
    stop: np.ndarray,
) -> tuple[float, float, bool, int]:
    """Run so many random starts, then so many spread ones.

    Return the best's objective and cutoff, whether it was spread, and the random state it began from.
    """
    best = -np.inf, 0.0, False, work.random_state[0]
    for start in range(n_starts[0] + n_starts[1]):
        if stop_requested(stop):
            break
        is_spread = start >= n_starts[0]
        began = work.random_state[0]
        if is_spread:
            _share_by_spread_seeds(work, scores, settings.n_kept, model)
        else:
            _share_at_random(work)
        for cluster in range(len(work.changed)):
            work.changed[cluster] = True
        if not refit(work, scores.columns, settings, model):
            continue
        for cluster in range(0 if settings.equal_weights or is_spread else len(model.peaks)):
            model.peaks[cluster] += math.log(1 - next_uniform(work.random_state))
        objective, cutoff = concentrate(work, scores, settings, model)
        if objective > best[0]:
            best = objective, cutoff, is_spread, began
    return best
