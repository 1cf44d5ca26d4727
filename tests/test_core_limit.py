"""A limit on cores holds for every step of a job, not only for the fits."""

from itertools import islice

import pytest

import gpustab as gs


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
    monkeypatch.setattr("gpustab._runtime.threads.islice", first_tasks)
    return sizes


@pytest.mark.parametrize("job", ["cores -k 3", "vote -k 3", "select-k -k 2-3"])
def test_from_reading_the_file_to_the_report(
    command, iris_csv, tmp_path, monkeypatch, pool_sizes, job
):
    monkeypatch.setattr("gpustab._files.text._PIECE_BYTES", 500)
    flags = "--replicates", 64, "--jobs", 3, "--out", tmp_path
    assert command(*job.split(), iris_csv, *flags).returncode == 0
    assert max(pool_sizes) == 3


def test_a_graph_keeps_to_the_limit_of_its_cores(iris, pool_sizes):
    ensemble = gs.fit_ensemble(iris, 3, n_replicates=64, n_jobs=3, random_state=0)
    cores = gs.find_cores(ensemble, n_jobs=3)
    pool_sizes.clear()
    cores.graph(0)
    assert max(pool_sizes) <= 3
