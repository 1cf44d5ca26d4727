"""Prediction strength (Tibshirani and Walther 2005)."""

import numpy as np

from gpustab._ensemble.job import Runner
from gpustab._methods.protocol import Samples
from gpustab._runtime.labels import contingency
from gpustab._selection.study import Score, Study, stream

CUTOFF = 0.8


def prediction_strength(study: Study, k: int) -> Score:
    """Each split takes two fits, so there are half as many splits as replicates."""
    job = study.plan(k)
    fitter = Runner(job).fitter

    def split(number: int) -> float:
        generator = stream(job, "halves", number)
        half = generator.permutation(job.units.n_units) % 2 == 0
        if job.units.unit_of_item is not None:
            half = half[job.units.unit_of_item]
        sides = np.array([half, ~half], np.int64)
        seeds = [int(generator.integers(2**32)) for _ in sides]
        first, second = fitter.fit(Samples(sides, seeds, True))
        if isinstance(first, Exception) or isinstance(second, Exception):
            return np.nan
        return (
            worst_share(first[half], second[half]) + worst_share(second[~half], first[~half])
        ) / 2

    n_splits = study.n_replicates // 2
    strengths = study.map(f"strength-{k}-{n_splits}", split, n_splits, job.thread_bytes())
    return Score.mean_of(strengths[~np.isnan(strengths)])


def worst_share(own: np.ndarray, predicted: np.ndarray) -> float:
    """The least share of any own cluster's pairs that the prediction keeps together."""
    sizes = np.bincount(own[own >= 0]).astype(float)
    table = contingency(own, predicted, (len(sizes), int(predicted.max()) + 1)).astype(float)
    kept, pairs = (table * (table - 1)).sum(axis=1), sizes * (sizes - 1)
    return float((kept[pairs > 0] / pairs[pairs > 0]).min(initial=1))
