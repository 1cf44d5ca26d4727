"""Labels the undrawn items of an ensemble whose fit put that off."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gpustab._clusterers.nearest import Space, label_by_nearest
from gpustab._data.contingency import contingency
from gpustab._data.labels import unpack_drawn
from gpustab._ensemble.ensemble import Labeller
from gpustab._ensemble.storage import Stored
from gpustab._fitting.job import Job
from gpustab._fitting.runner import Batch
from gpustab._fitting.snapshot import Snapshot
from gpustab._fitting.workers import Local
from gpustab._utils.memory import threads_that_fit
from gpustab._utils.progress import progress_bar
from gpustab._utils.threads import map_threads

# Of the drawn items. Ties, or another backend's rounding, may move a few.
_MAX_MOVED_SHARE = 0.01


def put_off_labelling(stored: Stored, job: Job, snapshot: Snapshot) -> Labeller | None:
    """Until the labels are read, unless there is no room to keep the data so long."""
    job = job._replace(label_all=True, execution=replace(job.execution, client=None))
    if (X := snapshot.copy_of(job.data)) is not None:
        return partial(_fill_undrawn, stored, job.with_problem(data=job.data.with_values(X)))
    fault = _fill_undrawn(stored, job, None)
    return lambda n_threads: fault


def _fill_undrawn(stored: Stored, job: Job, n_threads: int | None) -> str | None:
    job = job.with_problem(n_threads=n_threads or job.problem.n_threads)
    total = job.n_replicates
    with progress_bar(total, "Labelling undrawn items", job.execution.progress) as advance:
        if job.method.is_opaque and not job.demand.alters_values:
            _by_distance(stored, job, advance)
            return None
        try:
            _by_refitting(stored, job, advance)
        except _Unlabelled as fault:
            return str(fault)
    return None


def _by_distance(stored: Stored, job: Job, advance: Callable[[int], object]) -> None:
    def fill(row: int) -> None:
        drawn = np.flatnonzero(unpack_drawn(stored.drawn_bits[row], job.data.n_items))
        label_by_nearest(stored.labels[row], drawn, partial(Space().nearest, job.problem.X))

    n_threads = threads_that_fit(job.problem.n_threads, job.thread_bytes())
    map_threads(fill, range(len(stored.labels)), n_threads, lambda _: advance(1))


class _Unlabelled(Exception):
    pass


def _by_refitting(stored: Stored, job: Job, advance: Callable[[int], object]) -> None:
    """Fit each replicate again from its seed, since keeping the models could take gigabytes."""
    row_of = {number: row for row, number in enumerate(stored.numbers.tolist())}

    def fill(batch: Batch) -> None:
        for number, again, bits in zip(
            batch.replicates, batch.labels, batch.drawn_bits, strict=True
        ):
            if (row := row_of.get(number)) is None:
                continue
            if not np.array_equal(bits, stored.drawn_bits[row]):  # It was retried.
                raise _Unlabelled(f"labelling them failed with {batch.error!r}")
            share = _extend(stored.labels[row], unpack_drawn(bits, len(again)), again)
            if share > _MAX_MOVED_SHARE:
                raise _Unlabelled(
                    f"a second fit of a replicate moved {share:.0%} of its drawn items. The "
                    "clusterer has changed since, or ignores its seed"
                )
        advance(len(batch.replicates))

    Local(job).run(range(job.n_replicates), fill)


def first_numbers(first: np.ndarray, again: np.ndarray, n_labels: int) -> np.ndarray:
    """For each label of a second fit, and last for noise, what the first fit called that cluster.

    A clusterer that ignores its seed may number its clusters differently each time.
    """
    shared = contingency(again, first, (n_labels, int(first.max()) + 1))
    shared[0] = shared[:, 0] = 0
    return np.roll(shared.argmax(axis=1) - 1, -1)


def _extend(labels: np.ndarray, drawn: np.ndarray, again: np.ndarray) -> float:
    """Fill in ``labels`` from a second fit, and return the share of drawn items that it moved."""
    renumbered = first_numbers(labels[drawn], again[drawn], int(again.max()) + 1)[again]
    labels[~drawn] = renumbered[~drawn]
    return float(np.mean(renumbered[drawn] != labels[drawn]))
