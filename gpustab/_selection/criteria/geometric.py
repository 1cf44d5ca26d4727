"""Criteria that look at distances in one clustering for each k: gap, jump, slope and silhouette."""

from itertools import pairwise
from typing import Any

import numpy as np

from gpustab._data.labels import NOISE, log_sum_of_squares
from gpustab._fitting.job import Job
from gpustab._selection.candidates import Candidate, with_k
from gpustab._selection.study import Score, Study, on_other_data, stream

_GAP_REFERENCES = 20
_SILHOUETTE_ITEMS = 10_000
_SILHOUETTE_MEBIBYTES = 64  # Of distances at a time; scikit-learn would take 1,024.


def gap(study: Study, candidate: Candidate) -> Score:
    return _gap_statistic(study, study.n_clusters(candidate))


def _gap_statistic(study: Study, k: int) -> Score:
    """Tibshirani, Walther and Hastie (2001), against uniform data in the features' ranges."""
    # Unless one cluster is trimmed too, the second would get the credit for all trimming.
    is_fitted = k > 1 or study.common.method.trims
    job = study.plan(with_k(study.common, k if is_fitted else 2)).for_few_fits()
    X = study.features()

    def uniform(number: int) -> float:
        generator = stream(job, "gap", number)
        rows = generator.uniform(X.min(axis=0), X.max(axis=0), X.shape)
        if not is_fitted:
            return log_sum_of_squares(rows, np.zeros(len(X), int))
        return log_sum_of_squares(rows, on_other_data(job, rows, generator).reference())

    # A checkpoint's "gap-1" is untrimmed, whatever the method.
    name = "gap-1-trimmed" if k == 1 and is_fitted else f"gap-{k}"
    expected = study.map(name, uniform, _GAP_REFERENCES, job.thread_bytes(on_other_data=True))
    gaps = expected - log_sum_of_squares(X, study.reference_at(k))
    return Score(float(gaps.mean()), float(gaps.std() * np.sqrt(1 + 1 / len(gaps))), gaps)


def first_gap_that_holds(study: Study, scores: dict[Candidate, Score]) -> Candidate | None:
    """The smallest k, from 1, whose gap is within one standard error of the next candidate's."""
    path = [_gap_statistic(study, 1), *scores.values()]
    holds = [now.value >= then.value - then.error for now, then in pairwise(path)]
    return [None, *scores][[*holds, True].index(True)]


def jump(study: Study, candidate: Candidate) -> Score:
    """Sugar and James (2003): the rise of ``(SSE / n) ** (-p / 2)`` from k - 1 to k.

    The power overflows for many features, so all are taken relative to that of the largest k.
    """
    X = study.features()
    k = study.n_clusters(candidate)
    ks = k, k - 1, study.n_clusters(study.candidates[-1])
    now, before, last = (log_sum_of_squares(X, study.reference_at(at)) for at in ks)
    powers = np.exp(np.minimum(X.shape[1] / 2 * (last - np.array([now, before])), 700))
    return Score(float(powers[0] - powers[1]))


def slope(study: Study, candidate: Candidate) -> Score:
    """Fujita et al. (2014) with v = 1: the fall in mean silhouette after k, times its value at k."""
    k = study.n_clusters(candidate)
    job = study.common
    now, then = (_mean_width(job, study.reference_at(at)) for at in (k, k + 1))
    return Score(-(then - now) * now)


def silhouette(study: Study, candidate: Candidate) -> Score:
    """Of a random sample, if the items are many. Noise is left out."""
    job = study.plan(candidate)
    labels = study.reference(candidate).copy()
    labels[np.random.default_rng(0).permutation(len(labels))[_SILHOUETTE_ITEMS:]] = NOISE
    is_as_given = not (job.method.is_pipeline or job.data.is_irregular)
    if is_as_given:
        return Score(_mean_width(job, labels))
    if (points := study.coordinates(candidate)) is None:
        return Score(np.nan)
    return Score(_mean_width_among(points.rows, "euclidean", labels[points.items]))


def _mean_width(job: Job, labels: np.ndarray) -> float:
    space = job.method.geometry
    metric = "precomputed" if space.takes == "distances" else job.method.metric
    return _mean_width_among(job.data.matrix, metric, labels, **space.options)


def _mean_width_among(X: np.ndarray, metric: Any, labels: np.ndarray, **options: Any) -> float:
    from sklearn import config_context
    from sklearn.metrics import silhouette_score

    kept = np.flatnonzero(labels >= 0)
    if not 1 < len(np.unique(labels[kept])) < len(kept):
        return 0.0
    if len(kept) < len(X) or callable(metric):  # A user's function may need writable rows.
        X = X[np.ix_(kept, kept)] if metric == "precomputed" else X[kept]
    if metric == "euclidean":
        # scikit-learn expands Euclidean distances, which cancels for data far from the origin.
        X = X - X.mean(axis=0)
    with config_context(working_memory=_SILHOUETTE_MEBIBYTES):
        return float(silhouette_score(X, labels[kept], metric=metric, **options))
