"""Labels the undrawn items of an ensemble whose fit put that off."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gpustab._ensemble.ensemble import Ensemble
from gpustab._ensemble.job import Batch, Job
from gpustab._ensemble.places import Local
from gpustab._methods.distances import Distances
from gpustab._runtime.errors import warn
from gpustab._runtime.labels import NOISE, contingency
from gpustab._runtime.memory import has_room, threads_that_fit
from gpustab._runtime.progress import progress_bar
from gpustab._runtime.threads import map_threads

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
        _by_distance(job, range(ensemble.n_replicates), progress, ensemble)
    elif failed := _by_refitting(job, n_replicates, progress, ensemble):
        warn(
            f"The clusterer failed to label the undrawn items of {len(failed):,} replicates, so "
            "there they follow the nearest drawn item. label_undrawn=True draws such replicates again."
        )
        _by_distance(job, failed, progress, ensemble)


def _by_distance(job: Job, rows: Sequence[int], progress: bool | None, ensemble: Ensemble) -> None:
    distances = Distances(job.problem.X, "euclidean", keep_all=False)
    with progress_bar(len(rows), "Labelling undrawn items", progress) as advance:
        map_threads(
            lambda row: distances.fill_undrawn(ensemble._labels[row], ensemble._drawn(row)),
            rows,
            threads_that_fit(job.problem.n_threads, job.thread_bytes()),
            lambda _: advance(1),
        )


def _by_refitting(
    job: Job, n_replicates: int, progress: bool | None, ensemble: Ensemble
) -> list[int]:
    """Fit each replicate again from its seed, and return the rows where that failed.

    Keeping the models could take gigabytes.
    """
    row_of = {number: row for row, number in enumerate(ensemble._numbers.tolist())}
    moved_shares, failed = [], []
    with progress_bar(n_replicates, "Labelling undrawn items", progress) as advance:

        def fill(batch: Batch) -> None:
            for number, again, bits in zip(
                batch.replicates, batch.labels, batch.drawn_bits, strict=True
            ):
                if (row := row_of.get(number)) is None:
                    continue
                if np.array_equal(bits, ensemble._drawn_bits[row]):
                    moved_shares.append(_extend(ensemble._labels[row], ensemble._drawn(row), again))
                else:  # It was retried on another resample.
                    failed.append(row)
            advance(len(batch.replicates))

        Local(job).run(range(n_replicates), fill)
    if (share := np.mean(moved_shares or [0])) > _MAX_MOVED_SHARE:
        warn(
            f"Undrawn items were labelled by fitting each replicate again, and those fits put "
            f"{share:.0%} of the drawn items in other clusters. The clusterer has changed since, or "
            "ignores its seed. Fit with label_undrawn=True."
        )
    return failed


def _extend(labels: np.ndarray, drawn: np.ndarray, again: np.ndarray) -> float:
    """Fill in ``labels`` from a second fit, and return the share of drawn items that it moved."""
    # A clusterer that ignores its seed may number its clusters differently this time.
    shape = int(again.max()) + 2, int(labels.max()) + 2
    shared = contingency(again[drawn], labels[drawn], shape)
    renumbered = np.where(shared.any(axis=1), shared.argmax(axis=1), NOISE)[again]
    labels[~drawn] = renumbered[~drawn]
    return float(np.mean(renumbered[drawn] != labels[drawn]))
