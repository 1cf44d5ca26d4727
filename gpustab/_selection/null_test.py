"""Is there any structure? Stability alone cannot say, so compare it with data that have none.

For each k there are two measures: normalised instability, and the share of variance left within
clusters. The statistic is the lowest of them all, each standardised across the data and the
references, which corrects for having tried several. A Gaussian alone would call a uniform square
clustered, so both a Gaussian and a uniform reference must be rejected. Four clusters are nearly as
stable in a uniform square as in four Gaussians, which is why instability alone lacks power.
"""

import zlib
from functools import partial

import numpy as np

from gpustab._fitting.job import Job
from gpustab._fitting.runner import ATTEMPTS, Runner
from gpustab._scores.agreement import compare, successive_pairs
from gpustab._selection.geometric import log_sum_of_squares
from gpustab._selection.study import Study, on_other_data, stream
from gpustab._utils.errors import warn
from gpustab._utils.progress import progress_bar

LEVEL = 0.05
N_REPLICATES = 40
_MEASURED_FITS = 3

# References of each kind, in stages. With 39, a p-value is a multiple of 0.025, so there is no
# need to go on once two are as extreme as the data.
_STAGES = (range(9), range(9, 19), range(19, 39))
_FLOOR = 0.01  # Keeps the logarithm from magnifying instabilities that are all but zero.
_FAILED = [0.0, 0.0]  # Checkpoints hold this in place of the measures, where the fits failed.


def null_p_value(study: Study) -> float | None:
    """None, with a warning, if too many fits fail for the test to tell."""
    jobs = [study.plan(k)._replace(label_all=True) for k in study.ks]
    X = study.features()
    if not np.ptp(X, axis=0).any():
        return 1.0
    centre = X.mean(axis=0)
    axes = np.linalg.svd(X - centre, full_matrices=False)[2]
    data = centre, axes, (X - centre) @ axes.T
    name = f"null-{zlib.crc32(repr(list(study.ks)).encode()):x}"
    # A task also holds all its replicates' counts and labels, in int32.
    n_bytes = jobs[-1].thread_bytes(on_other_data=True) + 8 * N_REPLICATES * len(X)
    observed = study.map(name, lambda index: _measures(Runner(jobs[index])), len(jobs), n_bytes)
    if (observed == _FAILED).all():
        warn("The null test has no result, because its fits of the data failed at every k.")
        return None
    p_values, n_failed = [], 0
    with progress_bar(2 * _STAGES[-1].stop, "Testing for structure", study.progress) as advance:
        for uniform in (False, True):
            paths = [observed]
            for stage in _STAGES:
                fit = partial(_reference_path, jobs, data, uniform, stage.start)
                paths.extend(
                    study.map(f"{name}-{uniform:d}-{stage.start}", fit, len(stage), n_bytes)
                )
                advance(len(stage))
                usable = _without_failures(np.array(paths))
                if (n_as_extreme := _count_as_extreme(usable)) >= 2:
                    break
            n_failed += len(paths) - len(usable)
            if n_as_extreme >= 2 or 1 / len(usable) <= LEVEL:
                p_values.append((1 + n_as_extreme) / len(usable))
    # One kind of reference is enough to deny significance, but it takes both to grant it.
    if len(p_values) < 2 and max(p_values, default=0) <= LEVEL:
        _warn_of_failures(f"has no result without {n_failed}")
        return None
    if n_failed:
        _warn_of_failures(f"left out {n_failed}")
    return max(p_values)


def _without_failures(paths: np.ndarray) -> np.ndarray:
    """The ks at which the first path was measured, of the paths that were measured at them all."""
    is_measured = (paths != _FAILED).any(axis=2)
    ks = is_measured[0]
    return paths[is_measured[:, ks].all(axis=1)][:, ks]


def _warn_of_failures(outcome: str) -> None:
    warn(
        f"The null test {outcome} of its unclustered data sets, on which the fits failed. These can "
        "leave the range of X, for example by being negative. If the clusterer transforms X, do "
        "that first, and pass only the clustering."
    )


def _count_as_extreme(paths: np.ndarray) -> int:
    """How many of the later paths are at least as unusually low, somewhere, as the first."""
    logs = paths.reshape(len(paths), -1)
    lowest = ((logs - logs.mean(axis=0)) / np.maximum(logs.std(axis=0), 1e-9)).min(axis=1)
    return int(np.count_nonzero(lowest[1:] <= lowest[0]))


def _reference_path(
    jobs: list[Job],
    data: tuple[np.ndarray, np.ndarray, np.ndarray],
    uniform: bool,
    first: int,
    offset: int,
) -> list[list[float]]:
    """The measures at each k, for rows with the data's extent along each principal axis."""
    centre, axes, scores = data
    generator = stream(jobs[0], "null", int(uniform), first + offset)
    if uniform:
        rows = generator.uniform(scores.min(axis=0), scores.max(axis=0), scores.shape) @ axes
    else:
        rows = generator.normal(0, scores.std(axis=0), scores.shape) @ axes
    rows += centre
    return [_measures(on_other_data(job, rows, generator)) for job in jobs]


def _measures(runner: Runner) -> list[float]:
    """The logarithms of normalised instability and of the share of variance within clusters."""
    batch = runner.run(range(N_REPLICATES))
    labels, X = batch.labels[batch.attempts < ATTEMPTS], runner.job.data.matrix
    if len(labels) < 2:
        return _FAILED
    instability = compare(labels, successive_pairs(len(labels))).normalized_distance().mean()
    # Noise counts as a cluster here, or discarding rows would pass for tightness.
    within = [log_sum_of_squares(X, own + np.int64(1)) for own in labels[:_MEASURED_FITS]]
    total = log_sum_of_squares(X, np.zeros(len(X), int))
    return [np.log(instability + _FLOOR), float(np.mean(within)) - total]
