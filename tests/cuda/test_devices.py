"""Devices differ in their memory, and each must be kept busy."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpustab as gs
from gpustab._backends.cuda import availability
from gpustab._backends.protocol import KMeansSettings
from gpustab._clusterers.kmeans.starts import MergedStarts
from gpustab._fitting.collector import Collector
from tests.cases import assert_same_ensemble
from tests.cuda import oracle
from tests.cuda.doubles.state import SHARED_BYTES
from tests.cuda.test_batched_kmeans import OPTIONS, engine_of, framed


def become(simulated_gpu, monkeypatch, model):
    from gpustab._backends.cuda import selfcheck

    simulated_gpu.shared_bytes = SHARED_BYTES[model]
    availability._device_numbered.cache_clear()
    monkeypatch.setattr(selfcheck, "check_kernels", lambda device: None)


@pytest.mark.parametrize("model", SHARED_BYTES)
def test_two_blocks_fit_each_multiprocessor_of_any_device(simulated_gpu, monkeypatch, model):
    become(simulated_gpu, monkeypatch, model)
    X, settings = np.random.default_rng(0).random((300, 32)), KMeansSettings(10, 2)
    labels = engine_of(X, settings).fit(np.ones((1, 300)), [0]).labels[0]
    assert_array_equal(labels, oracle.best_fit(framed(X)[1], np.ones(300), 0, settings).labels)
    per_block, per_multiprocessor, reserved = SHARED_BYTES[model]
    sizes, limits = map(set, zip(*simulated_gpu.shared_requests, strict=True))
    assert 2 * (max(sizes) + reserved) <= per_multiprocessor
    assert (50_112 in sizes) == (model in ("H100", "A10"))
    assert limits == {per_block}  # So no thread can lower it for another.


def test_the_self_check_asks_for_more_than_the_usual_shared_memory(simulated_gpu):
    from gpustab._backends.cuda import selfcheck

    simulated_gpu.shared_bytes = SHARED_BYTES["A10"]
    availability._device_numbered.cache_clear()
    selfcheck.check_kernels.__wrapped__(availability.current_device())
    assert max(simulated_gpu.shared_requests)[0] > 48 * 1024


def test_a_device_with_no_tensor_cores_needs_no_cublas(simulated_gpu, monkeypatch):
    simulated_gpu.major = 6
    become(simulated_gpu, monkeypatch, "GTX 1080")
    X, settings = np.random.default_rng(0).random((40, 130)), KMeansSettings(3, 2)
    labels = engine_of(X, settings).fit(np.ones((1, 40)), [0]).labels[0]
    assert_array_equal(labels, oracle.best_fit(framed(X)[1], np.ones(40), 0, settings).labels)
    assert simulated_gpu.products == []


def test_batches_keep_within_the_limit_of_the_pool(simulated_gpu):
    X = np.random.default_rng(0).random((700, 6))
    whole = gs.fit_ensemble(X, 5, n_replicates=3, **OPTIONS)
    simulated_gpu.reset().pool_limit = 150_000
    assert_same_ensemble(gs.fit_ensemble(X, 5, n_replicates=3, **OPTIONS), whole)
    assert simulated_gpu.refusals == 0
    simulated_gpu.pool_limit = 10_000
    with pytest.raises(gs.TooLargeError, match=r"10(\.0)? kB free.*CUPY_GPU_MEMORY_LIMIT"):
        gs.fit_ensemble(X, 5, **OPTIONS)


def test_heavy_fits_fill_the_warps_and_still_launch_briefly(simulated_gpu, monkeypatch):
    X, settings = np.random.default_rng(0).random((300, 4)), KMeansSettings(3, 3)
    monkeypatch.setattr("gpustab._backends.cuda.kmeans.batched.MAX_LAUNCH_WORK", 1)
    engine = engine_of(X, settings)
    assert engine.batch_size * settings.n_init > 48
    labels = engine.fit(np.ones((1, 300)), [0]).labels[0]
    assert_array_equal(labels, oracle.best_fit(framed(X)[1], np.ones(300), 0, settings).labels)
    launches = simulated_gpu.launches
    assert launches.count("assign_rows") == 3 * launches.count("move_centres")


@pytest.mark.parametrize("resampler", ["bootstrap", "subsample"])
def test_the_host_prepares_the_next_batch_while_the_device_works(
    simulated_gpu, monkeypatch, resampler
):
    X = np.random.default_rng(0).random((200, 3))
    clusterer = gs.clusterers.KMeans(init="merged")
    options = {"clusterer": clusterer, "resampler": resampler, "n_replicates": 6, **OPTIONS}
    whole = gs.fit_ensemble(X, **options)
    monkeypatch.setattr("gpustab._backends.cuda.kmeans.batched.MAX_BATCH_REPLICATES", 3)
    started, second_batch_begun, make = [], threading.Event(), MergedStarts.of

    def make_start(*arguments):
        started.extend(arguments[-1])
        if len(started) > 1 + 3:
            second_batch_begun.set()
        return make(*arguments)

    def hold_the_first_batch(name):
        if name == "keep_best" and simulated_gpu.launches.count(name) == 1:  # After the reference.
            assert second_batch_begun.wait(30)

    monkeypatch.setattr(MergedStarts, "of", make_start)
    simulated_gpu.reset().before_launch = hold_the_first_batch
    assert_same_ensemble(gs.fit_ensemble(X, n_jobs=1, **options), whole)
    assert simulated_gpu.launches.count("keep_best") == 3


@pytest.mark.usefixtures("cupy")
def test_labels_land_in_the_ensembles_own_table(iris, monkeypatch):
    batches, add = [], Collector.add
    monkeypatch.setattr("gpustab._backends.cuda.kmeans.batched.MAX_BATCH_REPLICATES", 2)
    monkeypatch.setattr(Collector, "add", lambda *given: batches.append(given[1]) or add(*given))
    labels = gs.fit_ensemble(iris, 3, n_replicates=4, **OPTIONS).labels
    assert [batch.labels.ctypes.data for batch in batches] == [
        row.ctypes.data for row in labels[::2]
    ]
