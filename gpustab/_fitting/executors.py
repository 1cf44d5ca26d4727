"""Runs numbered fits, in batches, on this machine's cores."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

import joblib
from threadpoolctl import threadpool_limits

from gpustab._backends.protocol import Parallelism
from gpustab._data.irregular import size_in_bytes
from gpustab._fitting.job import Job
from gpustab._utils.memory import threads_that_fit
from gpustab._utils.threads import map_threads, run_interruptibly, spans

Result = TypeVar("Result")

# Starting worker processes takes about this long, so shorter jobs stay in this process.
PROCESS_START_SECONDS = 3.0
_SECONDS_PER_PROCESS_TASK = 0.5
# An interpreter with NumPy, Numba and scikit-learn loaded.
PROCESS_BYTES = 170 * 10**6


class NumberedFits(Protocol):
    parallelism: Parallelism
    batch_size: int

    def run(self, numbers: range, /) -> Any: ...


@contextmanager
def single_threaded_libraries(parallelism: Parallelism) -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread, since their sums depend on the number of threads."""
    if parallelism == "processes":
        import sklearn.cluster  # noqa: F401  (a library must be loaded before it can be limited)

        with threadpool_limits(1):
            yield
    else:
        yield


def workers_that_fit(
    job: Job, parallelism: Parallelism, bytes_each: int, reserved_bytes: int = 0
) -> int:
    """Processes take more than threads: an interpreter each, and a copy of what they share."""
    if parallelism == "processes":
        bytes_each += PROCESS_BYTES
        reserved_bytes += size_in_bytes(job.problem.X) + job.method.footprint(job.problem).prepared
    return threads_that_fit(job.problem.n_threads, bytes_each, reserved_bytes)


def run_once(parallelism: Parallelism, fit: Callable[[], Result]) -> Result:
    """Make one fit under the conditions that the batches get."""
    with single_threaded_libraries(parallelism):
        return run_interruptibly(fit) if parallelism == "threads" else fit()


def _tapering_batches(numbers: range, largest: int, n_threads: int) -> Iterator[range]:
    """Rounds of a batch for each thread, which shrink so that all threads finish together."""
    smallest = max(1, largest // 32)  # Below this, the threads would mostly wait for the GIL.
    while numbers:
        share = -(-len(numbers) // n_threads)
        size = share if share < 2 * smallest else min(largest, share * 2 // 3)
        this_round = numbers[: size * n_threads]
        yield from spans(this_round.stop, size, this_round.start)
        numbers = numbers[size * n_threads :]


def even_batches(numbers: range, largest: int) -> Iterator[range]:
    """As few as can be, and no small one at the end that would leave a device half idle."""
    while numbers:
        size = math.ceil(len(numbers) / math.ceil(len(numbers) / largest))
        yield numbers[:size]
        numbers = numbers[size:]


def run_locally(
    work: NumberedFits, numbers: range, n_threads: int, consume: Callable[[Any], None]
) -> None:
    """Hand every batch's result to ``consume``, in order."""
    if work.parallelism == "serial":
        batches = even_batches(numbers, work.batch_size)
    else:
        batches = _tapering_batches(numbers, work.batch_size, n_threads)
    if work.parallelism == "threads":
        map_threads(work.run, batches, n_threads, consume)
        return
    may_spread = work.parallelism == "processes" and n_threads > 1
    with single_threaded_libraries(work.parallelism):
        for batch in batches:
            start = time.perf_counter()
            consume(work.run(batch))
            seconds_each = (time.perf_counter() - start) / len(batch)
            rest = range(batch.stop, numbers.stop)
            if may_spread and rest and seconds_each * len(rest) > 2 * PROCESS_START_SECONDS:
                n_per_task = int(_SECONDS_PER_PROCESS_TASK / seconds_each)
                size = max(1, min(n_per_task, len(rest) // n_threads))
                _run_in_processes(work, spans(rest.stop, size, rest.start), n_threads, consume)
                return


def _run_in_processes(
    work: NumberedFits, batches: list[range], n_processes: int, consume: Callable[[Any], None]
) -> None:
    # joblib shares large arrays, such as distances, through one memory-mapped file.
    with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
        parallel = joblib.Parallel(n_processes, return_as="generator", batch_size=1)
        for result in parallel(joblib.delayed(work.run)(batch) for batch in batches):
            consume(result)
