"""A run says what it will cost, and large ones cost less by default."""

import itertools
import tracemalloc

import numpy as np
import pytest
from sklearn.datasets import make_blobs

import gpustab as gs
from gpustab._clusterers import get_method
from gpustab._fitting import forecast, job
from gpustab._separation import valleys

X, _ = make_blobs(100, centers=3, cluster_std=0.3, random_state=0)


@pytest.mark.parametrize(
    ("shape", "k", "expected"),
    [
        ((10**6, 8), 5, 1000),
        ((4500, 384), 150, 1000),
        ((40_000, 384), 100, 600),
        ((10**6, 384), 100, 200),
    ],
)
def test_the_default_falls_with_the_size_of_the_job(shape, k, expected):
    assert job.default_replicates(get_method("kmeans", k), shape) == expected


def test_a_lower_default_is_said_and_a_checkpoint_keeps_its_own(command, tmp_path, monkeypatch):
    gs.fit_ensemble(X, 3, checkpoint=tmp_path / "old", n_replicates=10)
    monkeypatch.setattr(job, "_WORK_OF_A_JOB", 1)
    assert gs.fit_ensemble(X, 3, checkpoint=tmp_path / "old").n_replicates == 1000
    cores = gs.CoreClustering(3, checkpoint=tmp_path / "new").fit(X).cores_
    assert "gets 200 replicates by default. n_replicates=1000" in repr(cores)
    assert "by default. --replicates 1000" in command("cores", "--example", "iris").stdout
    more = gs.CoreClustering(3, checkpoint=tmp_path / "new", n_replicates=300).fit(X).cores_
    assert "by default" not in repr(more)
    np.testing.assert_array_equal(more.ensemble.labels[:200], cores.ensemble.labels)


@pytest.mark.parametrize(("n_replicates", "progress"), [(304, None), (304, False), (50, None)])
def test_a_long_wait_is_said_once(monkeypatch, capsys, n_replicates, progress):
    class Clock:
        monotonic = itertools.count().__next__  # A second for each batch, and Leiden's are of one.

    monkeypatch.setattr(forecast, "time", Clock)
    gs.fit_ensemble(X, clusterer="leiden", n_replicates=n_replicates, progress=progress, n_jobs=1)
    lines = capsys.readouterr().err.splitlines()
    expected = ["The other 300 fits will take about 5 minutes on 1 core(s)"]
    assert [line.partition(". ")[0] for line in lines] == expected * (
        n_replicates > 60 and progress is None
    )


def test_among_many_clusters_near_ones_give_the_same_gaps(monkeypatch):
    rows, _ = make_blobs(3000, 3, centers=60, cluster_std=0.4, random_state=0)
    tables = []
    for n_few in (500, 10):
        monkeypatch.setattr(valleys, "_FEW_CLUSTERS", n_few)
        tables.append(gs.separation(gs.fit_ensemble(rows, 60, n_replicates=32, random_state=0)))
    assert (tables[0]["verdict"] == tables[1]["verdict"]).mean() > 0.97


def test_over_five_hundred_clusters_can_hold():
    rows, kinds = make_blobs(12 * 520, 16, centers=520, cluster_std=0.3, random_state=0)
    in_bag = np.random.default_rng(0).random((64, len(kinds))) < 0.8
    ensemble = gs.Ensemble.from_labels(np.tile(kinds, (64, 1)), in_bag, kinds)
    assert gs.find_cores(ensemble, X=rows).verdicts == 520 * ["holds"]


def test_new_rows_take_memory_by_the_chunk(monkeypatch):
    rows, _ = make_blobs(2000, centers=100, cluster_std=0.01, random_state=0)
    model = gs.TrueCluster(100, n_replicates=5, random_state=0).fit(rows)
    monkeypatch.setattr("gpustab._model.model._CHUNK_VALUES", 2**16)
    new = np.tile(rows, (20, 1))
    model.assign(rows)
    tracemalloc.start()
    model.assign(new)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(new) * 100 / 4
