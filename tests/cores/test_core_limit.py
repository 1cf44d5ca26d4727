"""A limit on cores holds for every step of a job, and fits use no more cores than memory holds."""

from itertools import islice

import numpy as np
import pytest

import gpustab as gs
from gpustab._fitting import executors, workers
from tests.cases import with_peak_bytes


@pytest.fixture
def pool_sizes(monkeypatch):
    """The size that every thread pool is allowed, on a machine with eight cores.

    Counting started threads would miss a broken limit wherever small data make only a task or two.
    """
    sizes = set()

    def first_tasks(tasks, n_threads):
        sizes.add(n_threads)
        return islice(tasks, n_threads)

    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    monkeypatch.setattr("gpustab._utils.threads.islice", first_tasks)
    return sizes


@pytest.mark.parametrize("job", ["cores -k 3", "vote -k 3", "select-k -k 2-4"])
def test_from_reading_the_file_to_the_report(
    command, iris_csv, tmp_path, monkeypatch, pool_sizes, job
):
    monkeypatch.setattr("gpustab._files.text.parsing._PIECE_BYTES", 500)
    flags = "--replicates", 64, "--jobs", 3, "--out", tmp_path
    assert command(*job.split(), iris_csv, *flags).returncode == 0
    assert max(pool_sizes) == 3


def test_a_graph_keeps_to_the_limit_of_its_cores(iris, pool_sizes):
    ensemble = gs.fit_ensemble(iris, 3, n_replicates=64, n_jobs=3, random_state=0)
    cores = gs.find_cores(ensemble, n_jobs=3)
    pool_sizes.clear()
    cores.graph(0)
    assert max(pool_sizes) <= 3


def labels_of(X, **options):
    return gs.fit_ensemble(X, 3, n_replicates=32, random_state=0, **options).labels


def choice_of(X, **options):
    chosen = gs.select_k(X, [2], n_replicates=32, random_state=0, **options)
    return [*chosen.scores.to_numpy().ravel(), chosen.p_value]


@pytest.mark.parametrize(
    ("work", "options", "copies"),
    [
        (labels_of, {}, 5),
        (labels_of, {"resampler": "jitter"}, 12),
        (choice_of, {"criterion": "prediction_strength"}, 5),
        (choice_of, {"criterion": "gap"}, 12),
        (choice_of, {"null_test": True}, 12),
    ],
    ids=["bootstrap", "jitter", "prediction strength", "gap", "null test"],
)
def test_many_cores_stay_within_the_free_memory(set_free_memory, work, options, copies):
    X = np.random.default_rng(0).normal(size=(5000, 40))
    # With short fits, few would be under way at once.
    options = options | {
        "clusterer": gs.clusterers.KMeans(n_init=1 if "null_test" in options else 10)
    }
    work(X[:500], **options)  # Compiling takes memory too.
    alone, least = with_peak_bytes(lambda: work(X, n_jobs=1, **options))
    set_free_memory(copies * X.nbytes)
    crowded, peak = with_peak_bytes(lambda: work(X, n_jobs=16, **options))
    assert peak < least + copies * X.nbytes
    np.testing.assert_array_equal(crowded, alone)


@pytest.mark.parametrize(
    ("resampler", "matrices", "n_threads"),
    [("jitter", 3.9, 3), ("jitter", 20, 8), ("bootstrap", 1.2, 8)],
)
def test_distances_run_on_as_many_cores_as_fit(
    iris, pool_sizes, set_free_memory, resampler, matrices, n_threads
):
    """PAM's fits share one matrix, unless each has its own values."""
    set_free_memory(int(matrices * 8 * len(iris) ** 2))
    gs.fit_ensemble(iris, 3, clusterer="pam", resampler=resampler, n_replicates=32)
    assert max(pool_sizes) == n_threads


def test_threads_leave_room_for_the_labels(iris, pool_sizes, set_free_memory):
    set_free_memory(int(1.2 * 5000 * len(iris)))
    gs.fit_ensemble(iris, 3, n_replicates=5000, backend="numba")
    assert max(pool_sizes) < 8


@pytest.mark.parametrize("n_processes", [3, 8])
def test_small_samples_of_large_data_need_little_more_than_their_processes(
    set_free_memory, monkeypatch, n_processes
):
    X, used = np.random.default_rng(0).random((5000, 100)), []
    set_free_memory(n_processes * executors.PROCESS_BYTES + 2 * X.nbytes)
    run = workers.run_locally
    monkeypatch.setattr(workers, "run_locally", lambda *args: used.append(args[2]) or run(*args))
    options = {"resampler": gs.resamplers.Subsample(size=50), "n_replicates": 2, "n_jobs": 8}
    gs.fit_ensemble(X, clusterer=lambda rows: rows[:, 0] > 0.5, **options)
    assert used == [n_processes]
