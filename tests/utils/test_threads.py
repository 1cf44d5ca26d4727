"""The thread pool, and the batches that it is given."""

import gc
import threading
import time
import weakref

import numpy as np
import pytest

from gpustab._fitting.executors import _tapering_batches
from gpustab._utils.threads import map_lending_threads, map_threads, stop_signal

PATIENCE = 30  # Seconds after which a wait counts as a hang.


@pytest.fixture(autouse=True)
def started(monkeypatch):
    """The threads that a test starts. However it ends, they must end too."""
    threads = []

    class Recorded(threading.Thread):
        def start(self):
            self.daemon = True  # So that a hang fails one test, and lets the others finish.
            super().start()
            threads.append(self)

    monkeypatch.setattr("gpustab._utils.threads.Thread", Recorded)
    yield threads
    for thread in threads:
        thread.join(PATIENCE)
        assert not thread.is_alive()


def fail(*_):
    raise LookupError("on purpose")


def test_results_come_in_task_order_whichever_ends_first():
    ended, results = [threading.Event() for _ in range(4)], []

    def work(task):
        assert task == 3 or ended[task + 1].wait(PATIENCE)
        ended[task].set()
        return task

    map_threads(work, range(4), 4, results.append)
    assert results == [0, 1, 2, 3]


@pytest.mark.parametrize(("n_tasks", "n_started"), [(0, 0), (1, 1), (3, 3), (100, 5)])
def test_all_threads_that_are_needed_start_before_any_works(started, n_tasks, n_started):
    seen = []
    map_threads(lambda _: len(started), range(n_tasks), 5, seen.append)
    assert len(started) == n_started
    assert seen == [n_started] * n_tasks


def test_tasks_are_made_only_a_little_ahead_of_their_results():
    made, ahead = [], []
    tasks = (made.append(task) or task for task in range(200))
    map_threads(int, tasks, 2, lambda task: ahead.append(len(made) - task))
    assert len(ahead) == 200
    assert max(ahead) <= 8


def test_an_error_comes_after_the_results_before_it():
    results = []
    with pytest.raises(LookupError, match="on purpose"):
        map_threads(lambda task: fail() if task == 7 else task, range(100), 3, results.append)
    assert results == list(range(7))


def test_errors_of_the_calling_thread_pass_through():
    with pytest.raises(LookupError):
        map_threads(int, range(100), 3, fail)
    with pytest.raises(LookupError):
        map_threads(int, (fail() if task == 5 else task for task in range(100)), 3)


def test_a_caught_error_leaves_no_cycle_that_holds_the_data(started):
    def attempt():
        data = np.zeros(1)
        with pytest.raises(LookupError):
            map_threads(fail, range(1), 1)
        return weakref.ref(data)

    gc.disable()
    try:
        data = attempt()
        started[0].join(PATIENCE)
        assert data() is None
    finally:
        gc.enable()


def test_waiting_tasks_are_dropped_after_an_error(started):
    begun, raised = [], threading.Event()

    def work(task):
        begun.append(task)
        return fail() if task == 0 else raised.wait(PATIENCE)

    with pytest.raises(LookupError):
        map_threads(work, range(100), 1)
    raised.set()
    started[0].join(PATIENCE)
    assert begun in ([0], [0, 1])


def test_running_tasks_are_told_to_stop():
    running, flags = threading.Event(), []

    def work(task):
        if task == 0:
            running.wait()
            raise KeyboardInterrupt
        flags.append(stop_signal())
        running.set()

    with pytest.raises(KeyboardInterrupt):
        map_threads(work, range(2), 2)
    assert flags[0][0] == 1


@pytest.mark.parametrize(("n_tasks", "n_at_once"), [(1, 4), (3, 1)])
def test_a_task_borrows_the_threads_that_have_none(n_tasks, n_at_once):
    meeting, arrivals = threading.Barrier(4, timeout=PATIENCE), []

    def spread(task):
        map_threads(lambda _: meeting.wait(), range(4), 4, arrivals.append)

    map_lending_threads(spread, range(n_tasks), 4, n_at_once, lambda _: None)
    assert sorted(arrivals) == sorted(n_tasks * [0, 1, 2, 3])


def test_lending_never_puts_more_threads_to_work_than_there_are():
    working, crowds = [], []

    def work(step):
        working.append(step)
        time.sleep(0.001)
        crowds.append(len(working))
        working.pop()

    lengths = [1, 90, 2, 40, 1, 1, 7]
    map_lending_threads(lambda n: map_threads(work, range(n), 3), lengths, 3, 3, lambda _: None)
    assert (len(crowds), max(crowds)) == (sum(lengths), 3)


def test_borrowed_threads_are_told_to_stop():
    begun, stopped = threading.Barrier(3, timeout=PATIENCE), threading.Semaphore(0)

    def run_until_stopped(_):
        begun.wait()
        while not stop_signal()[0]:
            time.sleep(0.001)
        stopped.release()

    def tasks():
        yield None
        begun.wait()
        fail()

    with pytest.raises(LookupError):
        map_lending_threads(lambda _: map_threads(run_until_stopped, "ab", 2), tasks(), 2, 1, print)
    assert all(stopped.acquire(timeout=PATIENCE) for _ in "ab")


def test_batches_cover_the_replicates_and_share_them_evenly():
    generator = np.random.default_rng(0)
    for _ in range(300):
        first, count, largest, n_threads = (2 ** generator.uniform(0, [9, 12, 11, 6])).astype(int)
        numbers = range(first, first + count)
        batches = list(_tapering_batches(numbers, largest, n_threads))
        assert [number for batch in batches for number in batch] == list(numbers)
        assert all(1 <= len(batch) <= largest for batch in batches)
        loads = np.zeros(n_threads)
        for batch in batches:
            loads[loads.argmin()] += len(batch)
        assert loads.max() == -(-count // n_threads)
