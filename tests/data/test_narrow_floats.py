"""Float32 and float16 give the results of float64, and are never copied whole to it."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

import gpustab as gs
from gpustab._backends.numba.kmeans import batched
from gpustab._clusterers.kmeans import method
from tests.cases import assert_same_ensemble

OPTIONS = {"n_replicates": 40, "random_state": 0}
BLOBS, KINDS = make_blobs(400, 16, centers=4, cluster_std=3, random_state=0)
BLOBS[1] = BLOBS[0]
SMALL_PART = {"resampler": gs.resamplers.Subsample(size=100), **OPTIONS}


def mapped(path, X):
    np.save(path, X)
    return np.load(path, mmap_mode="r")


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_every_backend_gives_the_labels_of_float64(backend, dtype, tmp_path, monkeypatch):
    X = BLOBS.astype(dtype)
    options = {"n_replicates": 4, "random_state": 0, "backend": backend}
    expected = gs.fit_ensemble(X.astype(float), 4, **options)
    monkeypatch.setattr("gpustab._data.blocks._BLOCK_VALUES", 1000)
    monkeypatch.setattr(batched, "_KEPT_VALUES", 0)
    for form in (mapped(tmp_path / "X.npy", X), np.asfortranarray(X), pd.DataFrame(X)):
        assert_array_equal(gs.fit_ensemble(form, 4, **options).labels, expected.labels)


@pytest.mark.parametrize("clusterer", [gs.clusterers.KMeans(12), "leiden", gs.clusterers.PAM(4)])
@pytest.mark.parametrize("steps", [None, {}, {"scale": True, "pca": 3}])
def test_all_that_follows_is_as_for_float64(clusterer, steps):
    def results(X):
        prepare = None if steps is None else gs.Preparation(**steps)
        model = gs.CoreClustering(
            clusterer=clusterer, prepare=prepare, **OPTIONS | {"n_replicates": 80}
        )
        cores = model.fit(X).cores_
        return cores.items(), cores.separation, gs.markers(cores, X), model.assign(X[::7] * 2)

    X = BLOBS.astype(np.float16)
    for ours, expected in zip(results(X), results(X.astype(float)), strict=True):
        pd.testing.assert_frame_equal(ours, expected)


def test_a_checkpoint_does_not_depend_on_the_type(tmp_path):
    X = BLOBS.astype(np.float16)
    first = gs.fit_ensemble(X.astype(float), 4, checkpoint=tmp_path, **OPTIONS)
    assert_same_ensemble(gs.fit_ensemble(X, 4, checkpoint=tmp_path, **OPTIONS), first)


@pytest.mark.parametrize("fault", [np.nan, -np.inf])
def test_a_fault_in_a_late_block_is_named(fault, monkeypatch):
    monkeypatch.setattr("gpustab._data.blocks._BLOCK_VALUES", 1000)
    X = BLOBS.astype(np.float16)
    X[333, 5] = fault
    with pytest.raises(ValueError, match="at row 333, column 5"):
        gs.fit_ensemble(X, 4)


def test_the_command_makes_no_copy_in_float64(command, tmp_path, monkeypatch):
    for name, size in {
        "_data.blocks._BLOCK_VALUES": 2**14,
        "_backends.numba.kmeans.batched._KEPT_VALUES": 0,
        "_separation.coordinates._MAX_VALUES": 1,
        "_drawing.projections._FITTED_VALUES": 2**16,
        "_data.preparation.fitting._VALUES_FOR_MEDIANS": 2**16,
    }.items():
        monkeypatch.setattr(f"gpustab.{name}", size)
    X = make_blobs(60_000, 256, centers=3, cluster_std=6, random_state=0)[0].astype(np.float16)
    flags = "-k", 3, "--replicates", 70, "--jobs", 1, "--out", tmp_path / "o"
    peaks = []
    for rows in (X[:500], X):  # The first run imports and compiles.
        np.save(tmp_path / "X.npy", rows)
        tracemalloc.start()
        assert command("cores", tmp_path / "X.npy", *flags).returncode == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 10 * X.size  # k-means and its one fit take up to 8 bytes a value.


@pytest.fixture
def all_data_are_large(monkeypatch):
    monkeypatch.setattr(method, "_MANY_VALUES", 1)
    monkeypatch.setattr("gpustab._data.blocks._CACHED_BYTES", 0)


@pytest.mark.filterwarnings("ignore:400 items are too many")
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_small_resamples_hold_only_their_rows(all_data_are_large, metric, tmp_path, monkeypatch):
    sizes = []
    prepare = batched.BatchedKMeans.__init__
    monkeypatch.setattr(
        batched.BatchedKMeans,
        "__init__",
        lambda engine, X, *rest: sizes.append(len(X)) or prepare(engine, X, *rest),
    )
    X = mapped(tmp_path / "X.npy", BLOBS.astype(np.float32))
    ensemble = gs.fit_ensemble(X, clusterer=gs.clusterers.KMeans(4, metric=metric), **SMALL_PART)
    rows = X / np.linalg.norm(X, axis=1, keepdims=True) if metric == "cosine" else X
    for labels, drawn in zip(ensemble.labels, ensemble.in_bag, strict=True):
        means = np.array([rows[drawn & (labels == label)].mean(axis=0) for label in range(4)])
        assert_array_equal(labels, np.square(rows[:, None] - means).sum(axis=2).argmin(axis=1))
    assert max(sizes) == 100
    assert adjusted_rand_score(KINDS, ensemble.reference) > 0.95


def test_a_checkpoint_that_held_all_rows_goes_on_so(tmp_path, monkeypatch):
    expected = gs.fit_ensemble(BLOBS, 7, **SMALL_PART)
    gs.fit_ensemble(BLOBS, 7, checkpoint=tmp_path, **SMALL_PART | {"n_replicates": 5})
    monkeypatch.setattr(method, "_MANY_VALUES", 1)
    assert_same_ensemble(gs.fit_ensemble(BLOBS, 7, checkpoint=tmp_path, **SMALL_PART), expected)


@pytest.mark.parametrize(
    ("clusterer", "cure"), [("kmeans", "Subsample"), ("gmm", "k-means and Leiden")]
)
def test_what_cannot_fit_is_refused_with_the_way_round(
    all_data_are_large, monkeypatch, clusterer, cure
):
    X = np.random.default_rng(0).random((40_000, 200), np.float32)
    monkeypatch.setattr("gpustab._utils.memory.available_bytes", lambda: 20 * 10**6)
    with pytest.raises(gs.TooLargeError, match=cure):
        gs.fit_ensemble(X, 3, clusterer=clusterer)
