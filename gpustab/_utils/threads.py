"""Interruptible work on a thread pool.

Compiled kernels release the GIL but cannot see signals. So the long ones run on worker threads,
while the calling thread waits where Ctrl-C reaches it and then sets a byte that they poll.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from numbers import Integral
from queue import Empty, SimpleQueue
from threading import Semaphore, Thread, local
from typing import Any, TypeVar

import numpy as np

Task = TypeVar("Task")
Result = TypeVar("Result")
# Receives a task's result, or the error that it raised.
_Outcome = SimpleQueue[tuple[Any, BaseException | None]]
# Tasks for the threads to take. None ends them.
_Orders = SimpleQueue[tuple[Any, _Outcome] | None]

_worker = local()


def count_threads(n_jobs: Any) -> int:
    """Read ``n_jobs`` as scikit-learn does: -1 is every core, -2 all but one, None is one."""
    if n_jobs is None:
        return 1
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral):
        raise TypeError(f"n_jobs must be a whole number or None, got {n_jobs!r}")
    if n_jobs == 0:
        raise ValueError("n_jobs must not be 0: use a number of cores, or -1 for all")
    if int(n_jobs) > 0:
        return int(n_jobs)
    import joblib  # Unlike os.cpu_count, it knows a container's quota.

    return max(1, joblib.cpu_count() + 1 + int(n_jobs))


def stop_signal() -> np.ndarray:
    """The byte that becomes 1 once the current task's result is no longer wanted."""
    return getattr(_worker, "stop", np.zeros(1, np.uint8))


def end_if_stopped() -> None:
    """For long loops in Python on a worker thread, which Ctrl-C does not reach."""
    if hasattr(_worker, "stop") and _worker.stop[0]:
        raise KeyboardInterrupt


def map_threads(
    work: Callable[[Task], Result],
    tasks: Iterable[Task],
    n_threads: int,
    consume: Callable[[Result], object] = lambda result: None,
) -> None:
    """Run ``work`` on every task, and hand the results to ``consume`` in task order.

    Only a few results wait at any time. Called from inside a task, it uses that task's thread,
    unless `map_lending_threads` has idle ones.
    """
    tasks = iter(tasks)
    first_tasks = list(islice(tasks, n_threads))
    tasks = chain(first_tasks, tasks)
    if not hasattr(_worker, "stop"):
        _map_on_new_threads(work, tasks, len(first_tasks), consume)
        return
    with _borrowed(len(first_tasks) - 1) as n_borrowed:
        if n_borrowed:
            _map_on_new_threads(work, tasks, 1 + n_borrowed, consume)
            return
    for task in tasks:
        end_if_stopped()
        consume(work(task))


def map_lending_threads(
    work: Callable[[Task], Result],
    tasks: Iterable[Task],
    n_threads: int,
    n_at_once: int,
    consume: Callable[[Result], object],
) -> None:
    """As `map_threads`, for few or uneven tasks that can use several threads for part of their work.

    No more than ``n_threads`` ever work at once.
    """
    if hasattr(_worker, "stop"):
        map_threads(work, tasks, n_at_once, consume)
        return
    idle = Semaphore(n_threads)

    def work_and_borrow(task: Task) -> Result:
        _worker.idle = idle
        with idle:
            return work(task)

    map_threads(work_and_borrow, tasks, n_at_once, consume)


@contextmanager
def _borrowed(n_wanted: int) -> Iterator[int]:
    idle: Any = getattr(_worker, "idle", None)
    n_taken = 0
    while idle and n_taken < n_wanted and idle.acquire(blocking=False):
        n_taken += 1
    try:
        yield n_taken
    finally:
        if n_taken:
            idle.release(n_taken)


def _map_on_new_threads(
    work: Callable[[Task], Result],
    tasks: Iterable[Task],
    n_threads: int,
    consume: Callable[[Result], object],
) -> None:
    stop = np.zeros(1, np.uint8)
    orders: _Orders = SimpleQueue()
    pending: deque[_Outcome] = deque()
    try:
        # All start before any has work. ThreadPoolExecutor starts each with its task, and Linux
        # may then keep this thread waiting behind a busy one for milliseconds, with cores idle.
        for number in range(n_threads):
            Thread(target=_serve, args=(work, orders, stop), name=f"gpustab_{number}").start()
        for task in tasks:
            pending.append(SimpleQueue())
            orders.put((task, pending[-1]))
            if len(pending) > 3 * n_threads:
                consume(_await(pending.popleft()))
        orders.put(None)
        while pending:
            consume(_await(pending.popleft()))
    finally:
        stop[0] = 1
        orders.put(None)


def _serve(work: Callable[[Any], object], orders: _Orders, stop: np.ndarray) -> None:
    _worker.stop = stop
    while (order := orders.get()) and not stop[0]:
        task, outcome = order
        try:
            outcome.put((work(task), None))
        except BaseException as error:
            outcome.put((None, error))
    orders.put(None)  # For the next thread.


def run_interruptibly(work: Callable[[], Result]) -> Result:
    results: list[Result] = []
    map_threads(lambda _: work(), [None], 1, results.append)
    return results[0]


def _await(outcome: _Outcome) -> Any:
    while True:
        end_if_stopped()
        try:
            # Windows does not deliver Ctrl-C to a wait that has no timeout.
            result, error = outcome.get(timeout=0.2)
        except Empty:
            continue
        if error is None:
            return result
        try:
            raise error
        finally:
            del error  # Its traceback holds this frame, and the cycle would hold the callers' data.


def spans(total: int, size: int, start: int = 0) -> list[range]:
    """Cut ``range(start, total)`` into consecutive ranges of at most ``size``."""
    return [range(first, min(first + size, total)) for first in range(start, total, size)]


def slices(total: int, size: int) -> list[slice]:
    """As `spans`, for indexing."""
    return [slice(span.start, span.stop) for span in spans(total, size)]
