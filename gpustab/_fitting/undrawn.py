"""Labels the undrawn items of an ensemble whose fit put that off."""

from functools import partial

import numpy as np

from gpustab._clusterers.distances import Distances
from gpustab._data.labels import NOISE, contingency
from gpustab._ensemble.ensemble import UNDRAWN_FAULT, Ensemble
from gpustab._fitting.job import Batch, Job
from gpustab._fitting.workers import Local
from gpustab._utils.memory import has_room, threads_that_fit
from gpustab._utils.progress import progress_bar
from gpustab._utils.threads import map_threads

# Of the drawn items. Ties, or another backend's rounding, may move a few.
_MAX_MOVED_SHARE = 0.01
# Little is left for the analyses, since doing without the copy may cost a second fit of everything.
_ROOM_FOR_A_COPY = 1.25


class Snapshot:
    """One copy of the data for all the labelling that is put off, as the user's may change."""

    def __init__(self) -> None:
        self._copy: np.ndarray | None = None

    def of(self, X: np.ndarray) -> np.ndarray | None:
        """None if there is no room for it."""
        if self._copy is None and has_room(int(_ROOM_FOR_A_COPY * X.nbytes)):
            self._copy = X.copy()
            self._copy.flags.writeable = False  # Like checked data, which spares a compilation.
        return self._copy


def put_off_labelling(
    ensemble: Ensemble, job: Job, n_replicates: int, progress: bool | None, snapshot: Snapshot
) -> None:
    """Until the labels are read, unless there is no room to keep the data so long."""
    job = job._replace(label_all=True)
    if (X := snapshot.of(job.problem.X)) is None:
        _fill_undrawn(job, n_replicates, progress, ensemble)
    else:
        job = job._replace(problem=job.problem._replace(X=X))
        ensemble._labeller = partial(_fill_undrawn, job, n_replicates, progress)


def _fill_undrawn(job: Job, n_replicates: int, progress: bool | None, ensemble: Ensemble) -> None:
    alters_values = job.resampler._alters_values(job.problem.X.shape[1])
    if job.method.labels_undrawn_by_distance and not alters_values:
        _by_distance(job, progress, ensemble)
    elif fault := _by_refitting(job, n_replicates, progress, ensemble):
        ensemble.settings[UNDRAWN_FAULT] = fault


def _by_distance(job: Job, progress: bool | None, ensemble: Ensemble) -> None:
    distances = Distances(job.problem.X, "euclidean", keep_all=False)
    with progress_bar(ensemble.n_replicates, "Labelling undrawn items", progress) as advance:
        map_threads(
            lambda row: distances.fill_undrawn(ensemble._labels[row], ensemble._drawn(row)),
            range(ensemble.n_replicates),
            threads_that_fit(job.problem.n_threads, job.thread_bytes()),
            lambda _: advance(1),
        )


class _Unlabelled(Exception):
    pass


def _by_refitting(
    job: Job, n_replicates: int, progress: bool | None, ensemble: Ensemble
) -> str | None:
    """Fit each replicate again from its seed. If that does not repeat it, return why.

    Keeping the models could take gigabytes.
    """
    row_of = {number: row for row, number in enumerate(ensemble._numbers.tolist())}
    with progress_bar(n_replicates, "Labelling undrawn items", progress) as advance:

        def fill(batch: Batch) -> None:
            for number, again, bits in zip(
                batch.replicates, batch.labels, batch.drawn_bits, strict=True
            ):
                if (row := row_of.get(number)) is None:
                    continue
                if not np.array_equal(bits, ensemble._drawn_bits[row]):  # It was retried.
                    raise _Unlabelled(f"labelling them failed with {batch.error!r}")
                share = _extend(ensemble._labels[row], ensemble._drawn(row), again)
                if share > _MAX_MOVED_SHARE:
                    raise _Unlabelled(
                        f"a second fit of a replicate moved {share:.0%} of its drawn items. The "
                        "clusterer has changed since, or ignores its seed"
                    )
            advance(len(batch.replicates))

        try:
            Local(job).run(range(n_replicates), fill)
        except _Unlabelled as fault:
            return str(fault)
    return None


def _extend(labels: np.ndarray, drawn: np.ndarray, again: np.ndarray) -> float:
    """Fill in ``labels`` from a second fit, and return the share of drawn items that it moved."""
    # A clusterer that ignores its seed may number its clusters differently this time.
    shape = int(again.max()) + 2, int(labels.max()) + 2
    shared = contingency(again[drawn], labels[drawn], shape)
    renumbered = np.where(shared.any(axis=1), shared.argmax(axis=1), NOISE)[again]
    labels[~drawn] = renumbered[~drawn]
    return float(np.mean(renumbered[drawn] != labels[drawn]))
