"""Criteria that look at distances in one clustering for each k: gap, jump and slope."""

from itertools import pairwise

import numpy as np

from gpustab._data.labels import within_sum_of_squares
from gpustab._selection.study import Score, Study, on_other_data, stream

_GAP_REFERENCES = 20
_SILHOUETTE_MEBIBYTES = 64  # Of distances at a time; scikit-learn would take 1,024.


def log_sum_of_squares(X: np.ndarray, labels: np.ndarray) -> float:
    return float(np.log(max(within_sum_of_squares(X, labels), np.finfo(float).tiny)))


def gap(study: Study, k: int) -> Score:
    """Tibshirani, Walther and Hastie (2001), against uniform data in the features' ranges."""
    # Unless one cluster is trimmed too, the second would get the credit for all trimming.
    is_fitted = k > 1 or study.first_job.method.trims
    X, job = study.features(), study.plan(k if is_fitted else 2).lightly_prepared()

    def uniform(number: int) -> float:
        generator = stream(job, "gap", number)
        rows = generator.uniform(X.min(axis=0), X.max(axis=0), X.shape)
        if not is_fitted:
            return log_sum_of_squares(rows, np.zeros(len(X), int))
        return log_sum_of_squares(rows, on_other_data(job, rows, generator).reference())

    # A checkpoint's "gap-1" is untrimmed, whatever the method.
    name = "gap-1-trimmed" if k == 1 and is_fitted else f"gap-{k}"
    expected = study.map(name, uniform, _GAP_REFERENCES, job.thread_bytes(on_other_data=True))
    gaps = expected - log_sum_of_squares(X, study.reference(k))
    return Score(float(gaps.mean()), float(gaps.std() * np.sqrt(1 + 1 / len(gaps))), gaps)


def first_gap_that_holds(study: Study, scores: dict[int, Score]) -> int:
    """The smallest k, from 1, whose gap is within one standard error of the next candidate's."""
    ks, path = [1, *scores], [gap(study, 1), *scores.values()]
    holds = [now.value >= then.value - then.error for now, then in pairwise(path)]
    return ks[[*holds, True].index(True)]


def jump(study: Study, k: int) -> Score:
    """Sugar and James (2003): the rise of ``(SSE / n) ** (-p / 2)`` from k - 1 to k.

    The power overflows for many features, so all are taken relative to that of the largest k.
    """
    X = study.features()
    now, before, last = (
        log_sum_of_squares(X, study.reference(at)) for at in (k, k - 1, study.keys[-1])
    )
    powers = np.exp(np.minimum(X.shape[1] / 2 * (last - np.array([now, before])), 700))
    return Score(float(powers[0] - powers[1]))


def slope(study: Study, k: int) -> Score:
    """Fujita et al. (2014) with v = 1: the fall in mean silhouette after k, times its value at k."""
    now, then = (_silhouette(study, at) for at in (k, k + 1))
    return Score(-(then - now) * now)


def _silhouette(study: Study, k: int) -> float:
    from sklearn import config_context
    from sklearn.metrics import silhouette_score

    X, labels, method = study.features(), study.reference(k), study.first_job.method
    kept = np.flatnonzero(labels >= 0)
    if not 0 < labels.max() < len(kept) - 1:
        return 0.0
    metric = "precomputed" if method.takes == "distances" else method.metric
    if len(kept) < len(X) or callable(metric):  # A user's function may need writable rows.
        X = X[np.ix_(kept, kept)] if metric == "precomputed" else X[kept]
    if metric == "euclidean":
        # scikit-learn expands Euclidean distances, which cancels for data far from the origin.
        X = X - X.mean(axis=0)
    with config_context(working_memory=_SILHOUETTE_MEBIBYTES):
        return float(silhouette_score(X, labels[kept], metric=metric))
