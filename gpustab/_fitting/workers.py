"""Where a job's replicates are fitted: on this machine, or on the workers of a Dask cluster."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpustab._clusterers.kmeans.fitters import DeviceKMeansFitter
from gpustab._fitting import dask_tools
from gpustab._fitting.executors import (
    run_locally,
    run_once,
    single_threaded_libraries,
    workers_that_fit,
)
from gpustab._fitting.feeding import feed_device
from gpustab._fitting.job import Job
from gpustab._fitting.runner import Batch, Runner
from gpustab._utils.memory import warn_if_short_of_memory
from gpustab._utils.threads import spans

_MAX_TASK_REPLICATES = 32
_MAX_TASK_LABELS = 2**23
_TASK_SECONDS = 10

# Users' clusterers may draw from global random streams, and a device serves one fit at a time.
_one_at_a_time = threading.Lock()


class Local:
    def __init__(self, job: Job, reserved_bytes: int = 0) -> None:
        self.job = job
        self.reserved_bytes = reserved_bytes

    @cached_property
    def runner(self) -> Runner:
        return Runner(self.job)

    def once(self, fit: Callable[[Runner], np.ndarray]) -> np.ndarray:
        return run_once(self.runner.parallelism, partial(fit, self.runner))

    def run(
        self, replicates: range, consume: Callable[[Batch], None], out: np.ndarray | None = None
    ) -> None:
        """A device writes its labels straight into ``out``, which has a row for each replicate."""
        if not replicates:
            return
        runner = self.runner  # Prepared first, as that too takes memory.
        bytes_each = self.job.thread_bytes()
        n_workers = workers_that_fit(self.job, runner.parallelism, bytes_each, self.reserved_bytes)
        if isinstance(runner.fitter, DeviceKMeansFitter) and not self.job.demand.alters_values:
            feed_device(runner, runner.fitter, replicates, n_workers, consume, out)
        else:
            run_locally(runner, replicates, n_workers, consume)


class Remote:
    def __init__(self, job: Job, client: Any, shipment: str) -> None:
        self.job = job
        self.client = client
        self.shipment = shipment

    def once(self, fit: Callable[[Runner], np.ndarray]) -> np.ndarray:
        return self.client.submit(_fit_once, self.shipment, fit, pure=False).result()

    def run(
        self, replicates: range, consume: Callable[[Batch], None], out: np.ndarray | None = None
    ) -> None:
        tools = dask_tools(self.client)
        n_threads = sum(tools.threads_of_workers(self.client))
        n_at_once = 3 * n_threads
        n_done = 0
        began = time.monotonic()
        by_labels = _MAX_TASK_LABELS // self.job.data.n_items
        largest = min(_MAX_TASK_REPLICATES, by_labels, len(replicates) // (2 * n_at_once))

        def tasks() -> Iterator[tuple[str, range]]:
            """Short ones, by the pace so far, so that slow fits reach a checkpoint soon."""
            rest = replicates
            while rest:
                pace = n_done / n_threads / max(time.monotonic() - began, 1e-3)
                size = max(1, min(largest, int(pace * _TASK_SECONDS)))
                yield self.shipment, rest[:size]
                rest = rest[size:]

        def consume_all(batches: list[Batch]) -> None:
            nonlocal n_done
            for batch in batches:
                n_done += len(batch.replicates)
                consume(batch)

        tools.map_cluster(self.client, _fit_replicates, tasks(), n_at_once, consume_all)


class Member:
    """The place of a family, as one of its jobs sees it."""

    def __init__(
        self, job: Job, index: int, place: Local | Remote, reference: Callable[[], np.ndarray]
    ) -> None:
        self.job = job
        self.index = index
        self.place = place
        self.reference = reference

    def once(self, fit: Callable[[Runner], np.ndarray]) -> np.ndarray:
        return (self.reference() if fit is Runner.reference else self.place.once(fit))[self.index]

    def run(self, replicates: range, consume: Callable[[Batch], None]) -> None:
        self.place.run(replicates, lambda batch: consume(batch.of_member(self.index)))


Place = Local | Remote | Member


@contextmanager
def place_for(job: Job, reserved_bytes: int = 0) -> Iterator[Local | Remote]:
    """``reserved_bytes`` of this machine's memory are kept for the results."""
    if (client := job.execution.client) is None:
        footprint = job.method.footprint(job.problem)
        warn_if_short_of_memory(
            reserved_bytes + (footprint.least or footprint.prepared + job.thread_bytes()),
            "Even on one core, fitting",
            "Use fewer features, items or replicates; jitter and feature subsets take the most.",
        )
        yield Local(job, reserved_bytes)
        return
    share = -(-job.demand.n_replicates // max(1, len(client.nthreads())))
    workers_job = job._replace(demand=job.demand._replace(n_replicates=share))
    with dask_tools(client).shipped(client, partial(_runner_for_worker, workers_job)) as shipment:
        yield Remote(job, client, shipment)


def _runner_for_worker(job: Job) -> Runner:
    from gpustab._fitting.dask import threads_of_this_worker

    data = job.data.with_values(job.problem.X)
    demand = job.demand._replace(n_cores=threads_of_this_worker())
    backend = job.method.backend(job.execution.backend, data.values, demand).name
    return Runner(job.with_problem(data=data, backend=backend, n_threads=1))


@contextmanager
def _worker_runner(shipment: str) -> Iterator[Runner]:
    from gpustab._fitting.dask import unpack

    runner = unpack(shipment)
    with ExitStack() as stack:
        if runner.parallelism != "threads":
            stack.enter_context(_one_at_a_time)
            stack.enter_context(single_threaded_libraries(runner.parallelism))
        yield runner


def _fit_once(shipment: str, fit: Callable[[Runner], np.ndarray]) -> np.ndarray:
    with _worker_runner(shipment) as runner:
        return fit(runner)


def _fit_replicates(shipment: str, replicates: range) -> list[Batch]:
    with _worker_runner(shipment) as runner:
        batches = spans(replicates.stop, runner.batch_size, replicates.start)
        return [runner.run(batch) for batch in batches]
