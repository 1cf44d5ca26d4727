"""Keeps a device fed: while it fits one batch, the host's threads make the next one ready."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpustab._backends.protocol import Starts
from gpustab._clusterers.kmeans.fitters import DeviceKMeansFitter
from gpustab._clusterers.protocol import Samples
from gpustab._fitting.executors import even_batches
from gpustab._fitting.runner import Batch, Runner
from gpustab._utils.threads import map_threads, spans

# `map_threads` keeps three tasks for each thread under way, which is then a batch and a half.
_PARTS_PER_THREAD = 2


class _Part(NamedTuple):
    """Some replicates of a batch, as the host made them ready."""

    batch: range
    replicates: range
    starts: Starts
    samples: Samples | None = None
    """None for the plain bootstrap, which the device draws itself."""
    drawn_bits: np.ndarray | None = None


def feed_device(
    runner: Runner,
    fitter: DeviceKMeansFitter,
    replicates: range,
    n_threads: int,
    consume: Callable[[Batch], None],
    out: np.ndarray | None,
) -> None:
    """The fits stay on the calling thread, so Ctrl-C reaches them between launches.

    ``out`` has a row for the labels of each of the replicates.
    """
    waiting: list[_Part] = []

    def rows_of(some: range) -> np.ndarray | None:
        return None if out is None else out[some.start - replicates.start :][: len(some)]

    def tasks() -> Iterator[tuple[range, range]]:
        for batch in even_batches(replicates, fitter.batch_size):
            size = -(-len(batch) // (_PARTS_PER_THREAD * n_threads))
            yield from ((batch, part) for part in spans(batch.stop, size, batch.start))

    def prepare(task: tuple[range, range]) -> _Part:
        batch, part = task
        if (rows := rows_of(part)) is not None:
            # Getting fresh pages from the system takes longer than the copy into them.
            rows.fill(0)
        return _prepare(runner, fitter, batch, part)

    def fit_when_whole(part: _Part) -> None:
        waiting.append(part)
        if part.replicates.stop == part.batch.stop:
            consume(_fit(runner, fitter, waiting, rows_of(part.batch)))
            waiting.clear()

    map_threads(prepare, tasks(), n_threads, fit_when_whole)


def _prepare(runner: Runner, fitter: DeviceKMeansFitter, batch: range, replicates: range) -> _Part:
    if runner.job.demand.is_plain_bootstrap:
        draws = runner.bootstraps(replicates)
        return _Part(batch, replicates, fitter.starts(draws.each_counts(), draws.seeds))
    samples, drawn_bits = runner.samples(replicates)
    starts = fitter.starts(samples.counts, samples.seeds)
    return _Part(batch, replicates, starts, samples, drawn_bits)


def _fit(
    runner: Runner, fitter: DeviceKMeansFitter, parts: list[_Part], out: np.ndarray | None
) -> Batch:
    batch = parts[0].batch
    made = [part.starts for part in parts if part.starts is not None]
    starts = np.concatenate(made) if made else None
    if runner.job.demand.is_plain_bootstrap:
        labels, drawn_bits = fitter.fit_bootstraps(runner.bootstraps(batch), starts, out)
    else:
        drawn = [sample for part in parts for sample in part.samples or ()]
        samples = Samples([one.counts for one in drawn], [one.seed for one in drawn], True)
        labels = fitter.fit_from(samples, starts, out)
        drawn_bits = np.concatenate([part.drawn_bits for part in parts])
    no_failures = np.zeros(len(batch), np.uint8)
    return Batch(batch, labels, drawn_bits, no_failures, None, fitter.backend, True)
