"""Fits beside an ensemble's own, as many at once as cores and memory allow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpustab._backends.protocol import Parallelism
from gpustab._fitting.executors import run_locally, workers_that_fit
from gpustab._fitting.job import Job


@dataclass
class _Tasks:
    function: Callable[[int], Any]
    parallelism: Parallelism
    batch_size: int = 1

    def run(self, numbers: range) -> list[Any]:
        return [self.function(number) for number in numbers]


def map_tasks(
    function: Callable[[int], Any], n_tasks: int, job: Job, parallelism: Parallelism, n_bytes: int
) -> list[Any]:
    """``function`` takes a task's number and ``n_bytes`` of memory. It may be pickled."""
    results: list[Any] = []
    n_workers = workers_that_fit(job, parallelism, n_bytes)
    run_locally(_Tasks(function, parallelism), range(n_tasks), n_workers, results.extend)
    return results
