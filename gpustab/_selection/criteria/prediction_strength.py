"""Prediction strength (Tibshirani and Walther 2005)."""

from functools import partial

import numpy as np

from gpustab._clusterers.protocol import Fitter, Samples
from gpustab._data.contingency import contingency
from gpustab._fitting.executors import run_once
from gpustab._fitting.job import Job
from gpustab._fitting.runner import ATTEMPTS, Runner
from gpustab._selection.candidates import Candidate
from gpustab._selection.study import Score, Study, stream
from gpustab._utils.errors import warn

CUTOFF = 0.8
_MIN_MEAN_SIZE = 3  # Of a half's clusters. Below it, only the very closest pairs are tested.


def prediction_strength(study: Study, candidate: Candidate) -> Score:
    """Each split takes two fits, so there are half as many splits as replicates."""
    job = study.plan(candidate)
    k = study.n_clusters(candidate)
    fitter = Runner(job).fitter
    n_splits = study.n_replicates // 2
    if job.data.n_items < 2 * _MIN_MEAN_SIZE * k:
        warn(
            f"Half of {job.data.n_items} items is too few for prediction_strength to judge k={k}. "
            "Use smaller candidates, or another criterion."
        )
        return Score(np.nan)

    def strengths_of(numbers: np.ndarray, name: str) -> np.ndarray:
        def strength_or_nan(index: int) -> float:
            strength = _split_strength(job, fitter, int(numbers[index]))
            return np.nan if isinstance(strength, Exception) else strength

        return study.map(name, strength_or_nan, len(numbers), job.thread_bytes())

    name = f"strength-{k}-{n_splits}"
    strengths = strengths_of(np.arange(n_splits), name)
    while len(failed := np.flatnonzero(np.isnan(strengths))):
        # Repeating one split gives the error, or shows that it was an outage and is over.
        repeat = partial(_split_strength, job, fitter, int(failed[0]))
        outcome = run_once(fitter.parallelism, repeat)
        if isinstance(outcome, Exception):
            study.last_error = outcome
            warn(
                f"At k={k}, {len(failed):,} of {n_splits:,} splits were dropped, as their fits "
                f"failed. One error was {outcome!r}."
            )
            break
        strengths[failed] = outcome, *strengths_of(failed[1:], f"{name}-last-{len(failed) - 1}")
    return Score.mean_of(strengths[np.isfinite(strengths)])


def _split_strength(job: Job, fitter: Fitter, number: int) -> float | Exception:
    """Other halves are drawn after a failed fit."""
    generator = stream(job, "halves", number)
    for _ in range(ATTEMPTS):
        half = generator.permutation(job.units.n_units) % 2 == 0
        if job.units.unit_of_item is not None:
            half = half[job.units.unit_of_item]
        sides = np.array([half, ~half], np.int64)
        seeds = [int(generator.integers(2**32)) for _ in sides]
        first, second = fitter.fit(Samples(sides, seeds, True))
        if not (isinstance(first, Exception) or isinstance(second, Exception)):
            one_way = worst_share(first[half], second[half])
            return (one_way + worst_share(second[~half], first[~half])) / 2
    return next(fit for fit in (first, second) if isinstance(fit, Exception))


def worst_share(found: np.ndarray, predicted: np.ndarray) -> float:
    """The least share of any found cluster's pairs that the prediction keeps together; inf if none."""
    sizes = np.bincount(found[found >= 0]).astype(float)
    table = contingency(found, predicted, (len(sizes), int(predicted.max()) + 1))[1:, 1:]
    kept = (table * (table - 1.0)).sum(axis=1)
    pairs = sizes * (sizes - 1)
    return float((kept[pairs > 0] / pairs[pairs > 0]).min(initial=np.inf))
