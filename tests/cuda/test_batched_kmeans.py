"""The k-means of backend="cupy". The shared suite covers the rest, through ``backend``."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, load_iris, load_wine, make_blobs
from sklearn.metrics import adjusted_rand_score

import gpustab as gs
from gpustab._backends import get_backend
from gpustab._backends.bootstrap import bootstraps_of
from gpustab._backends.protocol import KMeansSettings
from gpustab._backends.rows import centred_frame
from tests import naive
from tests.cases import assert_same_ensemble
from tests.cuda import oracle

pytestmark = pytest.mark.usefixtures("cupy")

OPTIONS = {"backend": "cupy", "random_state": 0}


def engine_of(X, settings):
    return get_backend("cupy", 1).kmeans(X, settings)


def framed(X):
    frame = centred_frame(X)
    return frame, ((X - frame.origin) / frame.scale).astype(np.float32)


@pytest.mark.parametrize(
    ("n", "d", "settings"),
    [
        (5, 1, KMeansSettings(1, 1)),
        (127, 1, KMeansSettings(3, 5)),
        (128, 4, KMeansSettings(3, 2, tol=0.0)),
        (129, 32, KMeansSettings(10, 1)),
        (300, 33, KMeansSettings(5, 2, max_iter=2)),
        (513, 16, KMeansSettings(26, 1, tol=0.02)),
        (260, 67, KMeansSettings(20, 1)),
        (4500, 3, KMeansSettings(5, 5, tol=0.01)),
        (40, 4099, KMeansSettings(3, 1)),
        (330, 2, KMeansSettings(130, 1)),
    ],
    ids=str,
)
def test_every_bit_equals_the_oracles(n, d, settings):
    generator = np.random.default_rng(n)
    X, counts = generator.normal(3, 50, (n, d)), generator.poisson(1.5, (2, n))
    (frame, rows), seeds = framed(X), [7, 2**32 - 1]
    fits = engine_of(X, settings).fit(counts, seeds)
    for labels, centres, weights, seed in zip(*fits, counts, seeds, strict=True):
        expected = oracle.best_fit(rows, weights, seed, settings)
        assert_array_equal(labels, expected.labels)
        assert_array_equal(centres, frame.leave(expected.centres.astype(float)))


def test_ties_and_heavy_weights_equal_the_oracles():
    generator, settings = np.random.default_rng(0), KMeansSettings(12, 3)
    X, weights = generator.integers(5, size=(400, 3)) / 1, generator.integers(2**20, size=400)
    labels = engine_of(X, settings).fit([weights], [0]).labels[0]
    assert_array_equal(labels, oracle.best_fit(framed(X)[1], weights, 0, settings).labels)


def fits_from_empty_clusters(cupy):
    """The device's and the oracle's. The last two rows lie far off, and are not drawn."""
    from gpustab._backends.cuda.kmeans.batched import Seeds
    from gpustab._backends.cuda.kmeans.weights import uploaded_weights

    generator = np.random.default_rng(0)
    X = np.repeat(generator.normal(size=(70, 4)), 2, axis=0)
    X, weights = np.r_[X, -X, [[-9] * 4, [9] * 4]], np.r_[generator.poisson(size=280), 0, 0]
    rows, engine = framed(X)[1], engine_of(X, KMeansSettings(5))
    start = rows[[0, 0, 2, 0, -1]]
    norms = np.array([2 * weights @ oracle.half_norms(rows).astype(float)])
    seeds = Seeds(*map(cupy.asarray, (start[None], oracle.half_norms(start)[None], norms)))
    fits = engine.converge(uploaded_weights(engine.rows, [weights]), seeds, 1, 2**30)
    return fits, oracle.converge(rows, weights, start, 300, 1e-4)


def test_empty_clusters_take_the_farthest_drawn_rows(cupy):
    fits, expected = fits_from_empty_clusters(cupy)
    assert expected.n_refills > 1
    assert_array_equal(fits.labels.get()[0, :282], expected.labels)
    assert_array_equal(fits.centres.get()[0], expected.centres)


@pytest.mark.parametrize(
    ("load", "k", "n_fits"), [(load_iris, 3, 30), (load_wine, 3, 30), (load_digits, 10, 8)]
)
def test_inertia_is_as_low_as_scikit_learns(load, k, n_fits):
    X = np.ascontiguousarray(load().data)
    draws = bootstraps_of(0, range(n_fits), 0, len(X), len(X))
    fits, counts = engine_of(X, KMeansSettings(k)).fit_bootstraps(draws), draws.counts()
    ours = [naive.inertia(X, labels, row) for labels, row in zip(fits.labels, counts, strict=True)]
    theirs = [
        KMeans(k, n_init=10, random_state=seed).fit(np.repeat(X, row, axis=0)).inertia_
        for seed, row in enumerate(counts)
    ]
    assert np.mean(ours) <= 1.002 * np.mean(theirs)


# Lemire's rule rejects about 80 of the last case's draws.
@pytest.mark.parametrize(("n_items", "n_draws"), [(1, 1), (2, 7), (151, 151), (1_000_003, 350_001)])
def test_the_device_draws_numpys_bootstraps(n_items, n_draws):
    from gpustab._backends.cuda.kmeans.rows import DeviceRows
    from gpustab._backends.cuda.kmeans.weights import drawn_weights
    from gpustab._backends.cuda.memory import upload

    zeros = upload(np.zeros((-(-n_items // 128) * 128, 1), np.float32))
    draws = bootstraps_of(5, [70_000], 2, n_items, n_draws)
    weights = drawn_weights(DeviceRows(zeros, zeros, n_items, None), draws)
    bits = np.random.PCG64(np.random.SeedSequence(5, spawn_key=(70_000, 2)))
    bits.random_raw()
    items = np.random.Generator(bits).integers(n_items, size=n_draws)
    assert_array_equal(weights.counts.get()[0], np.bincount(items, minlength=len(zeros)))


def test_labels_depend_on_neither_batches_nor_device(simulated_gpu, monkeypatch):
    from gpustab._backends.cuda import availability, selfcheck

    X = np.random.default_rng(0).random((700, 6))
    whole = gs.fit_ensemble(X, 5, n_replicates=5, **OPTIONS)
    assert simulated_gpu.launches.count("keep_best") == 2
    monkeypatch.setattr(selfcheck, "check_kernels", lambda device: None)
    # Room for two replicates, and then for a part of one's starts.
    for n_bytes, n_multiprocessors, n_batches in ((230_000, 1, 4), (100_000, 7, 8)):
        simulated_gpu.reset().capacity = simulated_gpu.reported = n_bytes
        simulated_gpu.n_multiprocessors = n_multiprocessors
        availability._device_numbered.cache_clear()
        assert_same_ensemble(gs.fit_ensemble(X, 5, n_replicates=5, **OPTIONS), whole)
        assert simulated_gpu.launches.count("keep_best") >= n_batches
        assert simulated_gpu.refusals == 0
    simulated_gpu.reset().capacity, simulated_gpu.reported = 100_000, 2_000_000
    assert_same_ensemble(gs.fit_ensemble(X, 5, n_replicates=5, **OPTIONS), whole)
    assert simulated_gpu.refusals > 0


def test_transfers_and_waits_do_not_grow_with_the_replicates(simulated_gpu):
    X, others = np.random.default_rng(0).random((300, 2)), set()
    for n_replicates in (2, 24):
        simulated_gpu.reset()
        gs.fit_ensemble(
            X, 5, n_replicates=n_replicates, clusterer="kmeans", reference=np.zeros(300), **OPTIONS
        )
        n_passes, waits = (
            simulated_gpu.launches.count("assign_rows"),
            Counter(simulated_gpu.downloads),
        )
        assert 1 <= waits.pop(4) <= n_passes / 8  # The number of live fits.
        assert sum(simulated_gpu.uploads) < X.nbytes * 1.3 + 100 * n_replicates
        others.add((len(simulated_gpu.uploads), waits.total()))
    assert others == {(4, 3)}  # Rows, streams, seeds and fits; drawn bits, inertias and labels.


@pytest.mark.filterwarnings("ignore:The best k")
def test_select_k_uploads_the_data_once(simulated_gpu):
    X = make_blobs(128, 400, cluster_std=9, random_state=0)[0]
    gs.select_k(X, [2, 3], n_replicates=4, **OPTIONS)
    assert [size for size in simulated_gpu.uploads if size > X.nbytes / 10] == [X.nbytes / 2]
    assert simulated_gpu.used == 0


def test_data_changed_in_place_are_uploaded_again():
    X, truth = make_blobs(60, centers=[[0, 0], [20, 20]], random_state=0)
    gs.fit_ensemble(X, 2, n_replicates=1, **OPTIONS)
    X[:] = X[::-1].copy()
    again = gs.fit_ensemble(X, 2, n_replicates=1, **OPTIONS)
    assert adjusted_rand_score(again.reference, truth[::-1]) == 1


@pytest.mark.parametrize(
    "resampler",
    [
        "subsample",
        "stratified",
        "jitter",
        gs.resamplers.Bootstrap(size=0.5),
        gs.resamplers.Subsample(features=0.5),
    ],
    ids=repr,
)
def test_every_resampler_draws_as_on_the_cpu(resampler):
    X, truth = make_blobs(90, 8, center_box=(-90, 90), random_state=0)
    options = {"y": truth, "resampler": resampler, "n_replicates": 3, "random_state": 0}
    ours, cpus = (gs.fit_ensemble(X, 3, backend=name, **options) for name in ("cupy", "numba"))
    assert_array_equal(ours.in_bag, cpus.in_bag)
    assert [adjusted_rand_score(labels, truth) for labels in ours.labels] == [1, 1, 1]


@pytest.mark.parametrize("gap", [1e3, 1e6, 1e10])
def test_structure_finer_than_float32_is_resolved(gap):
    X, truth = make_blobs(200, centers=[[0, 0], [0, 12], [gap, 0], [gap, 12]], random_state=0)
    ensemble = gs.fit_ensemble(X, 4, n_replicates=4, **OPTIONS)
    assert all(adjusted_rand_score(labels, truth) == 1 for labels in ensemble.labels)


def test_ctrl_c_keeps_the_finished_batches(simulated_gpu, iris, tmp_path, monkeypatch):
    from gpustab._backends.cuda.kmeans import batched

    def interrupt(name):
        if simulated_gpu.launches.count("draw_bootstraps") == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(batched, "MAX_BATCH_REPLICATES", 2)
    simulated_gpu.before_launch = interrupt
    with pytest.raises(KeyboardInterrupt):
        gs.fit_ensemble(iris, 3, n_replicates=6, checkpoint=tmp_path, **OPTIONS)
    simulated_gpu.reset()
    resumed = gs.fit_ensemble(iris, 3, n_replicates=6, checkpoint=tmp_path, **OPTIONS)
    assert simulated_gpu.launches.count("draw_bootstraps") == 1
    assert_same_ensemble(resumed, gs.fit_ensemble(iris, 3, n_replicates=6, **OPTIONS))


def test_dask_workers_give_what_one_machine_does(iris):
    distributed = pytest.importorskip("distributed")
    # Workers in this process share its device, real or emulated.
    workers = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, set_as_default=False, **workers) as client:
        there = gs.fit_ensemble(iris, 3, n_replicates=8, client=client, **OPTIONS)
    assert_same_ensemble(there, gs.fit_ensemble(iris, 3, n_replicates=8, **OPTIONS))
