"""The null test, which runs on request. It compares the data with some that have no clusters.

For each k there are two measures: normalised instability, and the share of variance left within
clusters. Four clusters are nearly as stable in a uniform square as in four Gaussians, which is why
instability alone lacks power.
"""

import zlib
from functools import partial

import numpy as np

from gpustab._data.labels import Reference, log_sum_of_squares
from gpustab._ensemble.ensemble import Ensemble
from gpustab._ensemble.storage import Stored
from gpustab._fitting.job import Job
from gpustab._fitting.runner import ATTEMPTS, Runner
from gpustab._scores.agreement import compare, successive_pairs
from gpustab._selection.evidence import Evidence
from gpustab._selection.structure.unclustered import KINDS, SHUFFLED, Shape, count_as_extreme
from gpustab._selection.study import Study, on_other_data, stream
from gpustab._separation.coordinates import Coordinates
from gpustab._separation.gaps import gaps_among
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
    jobs = [study.plan(candidate)._replace(label_all=True) for candidate in study.candidates]
    X = study.features()
    if not np.ptp(X, axis=0).any():
        return 1.0
    shape = Shape.of(X)
    identity = repr([candidate.k or candidate.name for candidate in study.candidates])
    name = f"null-{zlib.crc32(identity.encode()):x}"
    # A task also holds all its replicates' counts and labels, in int32.
    n_bytes = jobs[-1].thread_bytes(on_other_data=True) + 8 * N_REPLICATES * len(X)
    observed = study.map(name, lambda index: _measures(Runner(jobs[index])), len(jobs), n_bytes)
    if (observed == _FAILED).all():
        warn("The null test has no result, because its fits of the data failed at every k.")
        return None
    p_values = []
    n_failed = 0
    n_sets = len(KINDS) * _STAGES[-1].stop
    with progress_bar(n_sets, "Testing for structure", study.execution.progress) as advance:
        for kind in KINDS:
            if kind == SHUFFLED and _shows_gaps(study, name, n_bytes):
                p_values.append(0.0)
                continue
            paths = [observed]
            for stage in _STAGES:
                fit = partial(_reference_path, jobs, shape, kind, stage.start)
                paths.extend(study.map(f"{name}-{kind}-{stage.start}", fit, len(stage), n_bytes))
                advance(len(stage))
                usable = _without_failures(np.array(paths))
                if (n_as_extreme := count_as_extreme(usable)) >= 2:
                    break
            n_failed += len(paths) - len(usable)
            if n_as_extreme >= 2 or 1 / len(usable) <= LEVEL:
                p_values.append((1 + n_as_extreme) / len(usable))
    # One kind of reference is enough to deny significance, but it takes all to grant it.
    if len(p_values) < len(KINDS) and max(p_values, default=0) <= LEVEL:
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


def _shows_gaps(study: Study, name: str, n_bytes: int) -> bool:
    jobs = [*map(study.plan, study.candidates)]
    work = partial(_has_gaps, jobs, study.coordinates(study.candidates[0]))
    return bool(study.map(f"{name}-gaps", work, len(jobs), n_bytes).any())


def _has_gaps(jobs: list[Job], points: Coordinates | None, index: int) -> float:
    runner = Runner(jobs[index])
    batch = runner.run(range(N_REPLICATES))
    if not len(kept := np.flatnonzero(batch.attempts < ATTEMPTS)):
        return 0.0
    reference = Reference.numbered(runner.reference())
    arrays = batch.labels[kept], batch.drawn_bits[kept], reference.labels, kept
    ensemble = Ensemble(Stored(*arrays, reference.cluster_names))
    return float(Evidence.of(ensemble, gaps_among(points, ensemble), 1).shows_gap)


def _reference_path(
    jobs: list[Job], shape: Shape, kind: int, first: int, offset: int
) -> list[list[float]]:
    """The measures at each k, for one unclustered data set."""
    generator = stream(jobs[0], "null", kind, first + offset)
    rows = shape.draw(kind, generator)
    return [_measures(on_other_data(job, rows, generator)) for job in jobs]


def _measures(runner: Runner) -> list[float]:
    """The logarithms of normalised instability and of the share of variance within clusters."""
    batch = runner.run(range(N_REPLICATES))
    labels = batch.labels[batch.attempts < ATTEMPTS]
    X = runner.job.data.matrix
    if len(labels) < 2:
        return _FAILED
    instability = compare(labels, successive_pairs(len(labels))).normalized_distance().mean()
    # Noise counts as a cluster here, or discarding rows would pass for tightness.
    within = [log_sum_of_squares(X, fit + np.int64(1)) for fit in labels[:_MEASURED_FITS]]
    total = log_sum_of_squares(X, np.zeros(len(X), int))
    return [np.log(instability + _FLOOR), float(np.mean(within)) - total]
