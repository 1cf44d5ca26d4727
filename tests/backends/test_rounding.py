"""When k-means rounds its rows to int16, and that doing so costs no accuracy that matters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, make_blobs
from sklearn.metrics import adjusted_rand_score

import gpustab as gs
from gpustab._backends import get_backend
from gpustab._backends.numba.kmeans import batched
from gpustab._backends.protocol import KMeansSettings
from gpustab._jit.simd import HAS_AVX2

pytestmark = pytest.mark.skipif(not HAS_AVX2, reason="rows are rounded only with AVX2")


def engine_for(X, k, **settings):
    return get_backend("numba", 1).kmeans(X, KMeansSettings(k, needs_centres=False, **settings))


def blobs(n_features=17, spread=3):
    return make_blobs(600, n_features, centers=4, cluster_std=spread, random_state=0)[0]


def tight_but_for_every(interval):
    X = make_blobs(64 * 5 * interval, 17, centers=4, cluster_std=0.05, random_state=0)[0]
    X[::interval] += np.random.default_rng(0).normal(size=X[::interval].shape) * 1.2
    return X


def test_ordinary_data_are_rounded_and_fitted_once():
    engine = engine_for(blobs(), 4)
    engine.fit(np.random.default_rng(0).poisson(size=(20, 600)), range(20))
    assert engine.dtype == np.int16
    assert list(engine._rows) == [np.int16]


@pytest.mark.parametrize(
    ("X", "settings"),
    [
        pytest.param(blobs(n_features=11), {}, id="few features"),
        pytest.param(blobs(spread=0.1), {}, id="tight clusters"),
        pytest.param(np.r_[blobs(), np.full((1, 17), 1e3)], {}, id="an outlier"),
        pytest.param(np.r_[blobs(), np.zeros((5000, 17))], {}, id="mostly one row"),
        pytest.param(tight_but_for_every(20), {}, id="loose rows at intervals"),
        pytest.param(blobs()[:4], {}, id="a row for each cluster"),
        pytest.param(blobs(), {"tol": 1e-6}, id="a tight tolerance"),
    ],
)
def test_other_data_stay_in_float32(X, settings):
    assert engine_for(X, 4, **settings).dtype == np.float32


@pytest.mark.parametrize("resampler", ["bootstrap", "jitter", "features"])
def test_rows_are_rounded_once_or_not_at_all(monkeypatch, resampler):
    calls = []
    monkeypatch.setattr(batched, "rounded_rows", lambda *arguments: calls.append(arguments))
    gs.fit_ensemble(blobs(), 4, resampler=resampler, n_replicates=5, backend="numba")
    assert len(calls) == (resampler == "bootstrap")


def test_centres_that_users_see_are_not_rounded():
    X = blobs()
    model = gs.clusterers.KMeans(4, random_state=0).fit(X)
    means = [X[model.labels_ == cluster].mean(axis=0) for cluster in range(4)]
    assert_allclose(model.cluster_centers_, means, atol=1e-5)


def test_every_item_has_its_nearest_mean_to_within_the_rounding():
    X = load_digits().data
    engine, counts = engine_for(X, 10), np.random.default_rng(0).poisson(size=(20, len(X)))
    assert engine.dtype == np.int16
    # In each of two distances, rounding moves a feature by half a step three times over: in the
    # item, in the rows behind the centre, and in the centre itself.
    step = np.linalg.norm(X - engine.frame.origin, axis=1).max() / 26_000
    for labels, weights in zip(engine.fit(counts, range(20)).labels, counts, strict=True):
        members = (labels == np.arange(10)[:, None]) * weights
        distances = cdist(X, members @ X / members.sum(axis=1)[:, None])
        excess = distances[np.arange(len(X)), labels] - distances.min(axis=1)
        assert excess.max() <= 3 * step * np.sqrt(X.shape[1])


@pytest.mark.parametrize("n_large", [1, 2, 3, 16])
def test_opposite_clusters_at_the_edge_of_the_range_do_not_overflow(n_large):
    generator = np.random.default_rng(0)
    truth = np.arange(300) % 3
    X = generator.normal(size=(300, 16))
    X[:, :n_large] += (truth[:, None] - 1) * 20 / np.sqrt(n_large)
    engine = engine_for(X, 3)
    for labels in engine.fit(generator.poisson(size=(10, 300)), range(10)).labels:
        assert adjusted_rand_score(labels, truth) == 1
    assert list(engine._rows) == [np.int16]


@pytest.mark.parametrize("gap", [1e-6, 0.1])
def test_a_resample_of_finer_structure_is_fitted_again(gap):
    generator = np.random.default_rng(0)
    truth = np.arange(40) % 2
    fine = generator.normal(truth[:, None] * gap, gap / 10, (40, 16))
    X = np.r_[generator.normal(size=(1001, 16)), fine]
    engine = engine_for(X, 2)
    assert engine.dtype == np.int16
    labels = engine.fit([np.arange(len(X)) >= 1001], [0]).labels[0]
    assert adjusted_rand_score(labels[1001:], truth) == 1
    assert np.float64 in engine._rows


def test_neither_threads_nor_batches_change_the_labels():
    one, three = (
        gs.fit_ensemble(blobs(), 5, n_replicates=m, backend="numba", n_jobs=n_jobs, random_state=0)
        for m, n_jobs in ((20, 1), (50, 3))
    )
    assert_array_equal(one.labels, three.labels[:20])
