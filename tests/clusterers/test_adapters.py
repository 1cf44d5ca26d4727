import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.cluster import DBSCAN, KMeans
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpustab as gs
from gpustab._fitting import executors
from gpustab._fitting.collector import Failures
from gpustab._fitting.runner import ATTEMPTS

SPECIES = np.repeat(["setosa", "versicolor", "virginica"], 50)


@pytest.mark.parametrize(
    "clusterer",
    [
        DBSCAN(eps=0.6),
        GaussianMixture(3),
        make_pipeline(StandardScaler(), PCA(2), KMeans(3, random_state=7)),
        lambda rows: KMeans(3).fit_predict(rows),
        "svm",
    ],
    ids=["DBSCAN", "mixture", "pipeline", "lambda", "svm"],
)
def test_cores_are_the_same_for_any_n_jobs(iris, clusterer, monkeypatch):
    monkeypatch.setattr(executors, "PROCESS_START_SECONDS", 0)
    options = {
        "y": SPECIES,
        "clusterer": clusterer,
        "n_replicates": 60,
        "label_undrawn": True,
        "random_state": 0,
    }
    one, two = (gs.fit_ensemble(iris, n_jobs=n_jobs, **options) for n_jobs in (1, 2))
    assert_array_equal(one.labels, two.labels)
    cores = gs.find_cores(two, alpha=0.2, backend="numpy")
    assert_array_equal(cores.labels, gs.find_cores(one, alpha=0.2).labels)
    assert 0 < cores.weak_fraction < 0.7


class Recorder(ClusterMixin, BaseEstimator):
    seeds, n_predictions = [], 0

    def __init__(self, random_state=7):
        self.random_state = random_state

    def fit(self, X, y=None):
        Recorder.seeds.append(self.random_state)
        self.labels_ = (X[:, 0] > 0).astype(int)
        return self

    def predict(self, X):
        Recorder.n_predictions += 1
        return (X[:, 1] > 0).astype(int)


def test_nested_seeds_differ_and_prediction_waits_until_it_is_needed(iris):
    Recorder.seeds, Recorder.n_predictions = [], 0
    pipeline = make_pipeline(StandardScaler(with_std=False), Recorder())
    ensemble = gs.fit_ensemble(
        iris, clusterer=pipeline, resampler="subsample", n_replicates=40, n_jobs=1
    )
    gs.find_cores(ensemble)
    assert len(set(Recorder.seeds)) == 41
    assert (pipeline[-1].random_state, Recorder.n_predictions) == (7, 0)
    for labels, drawn in zip(ensemble.labels, ensemble.in_bag, strict=True):
        centred = iris - iris[drawn].mean(axis=0)
        clear = abs(centred[:, :2]).min(axis=1) > 1e-9
        assert_array_equal(
            labels[clear], (np.where(drawn, centred[:, 0], centred[:, 1]) > 0)[clear]
        )
    assert Recorder.n_predictions == 40


def test_a_function_gets_k_and_a_seed_and_undrawn_items_follow_their_neighbour():
    def quantiles(rows, n_clusters, random_state):
        assert isinstance(random_state, int)
        return [f"q{part}" for part in pd.qcut(rows[:, 0], n_clusters, labels=False)]

    X = np.random.default_rng(0).random((200, 2))
    original = X.copy()
    ensemble = gs.fit_ensemble(X, 4, clusterer=quantiles, n_replicates=3)
    X[:] = 0
    ensemble = pickle.loads(pickle.dumps(ensemble))
    assert ensemble.n_clusters == 4
    for labels, drawn in zip(ensemble.labels, ensemble.in_bag, strict=True):
        assert_array_equal(labels, labels[drawn][cdist(original, original[drawn]).argmin(axis=1)])


def test_the_users_random_state_is_left_alone(iris):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    gs.fit_ensemble(iris, clusterer=lambda rows: KMeans(2).fit_predict(rows), n_replicates=2)
    assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_failed_fits_are_retried_then_dropped(iris):
    def fragile(rows, seed):
        if seed % 4:
            raise ArithmeticError("singular")
        return rows[:, 2] > 2

    with pytest.warns(gs.StabilityWarning, match=r"of 400 replicates were dropped.*singular"):
        ensemble = gs.fit_ensemble(
            iris, clusterer=fragile, reference=SPECIES, n_replicates=400, random_state=0
        )
    n_dropped, chance = ensemble.settings["n_dropped"], 0.75**6
    assert abs(n_dropped - 400 * chance) < 4 * np.sqrt(400 * chance)
    assert ensemble.n_replicates == 400 - n_dropped
    assert (ensemble.labels == (iris[:, 2] > 2)).all()
    assert ensemble.cluster_names.tolist() == SPECIES[::50].tolist()


@pytest.mark.parametrize("reference", [None, SPECIES])
def test_a_clusterer_that_always_fails_raises_its_own_error(iris, reference):
    calls = []
    with pytest.raises(ZeroDivisionError):
        gs.fit_ensemble(
            iris, clusterer=lambda rows: calls.append(1) or 1 / 0, reference=reference, n_jobs=1
        )
    assert len(calls) <= 6 * 5  # Six tries of three replicates, and of two fits for the agreement.


def test_pipelines_see_column_names_and_n_clusters_reaches_the_last_step(iris):
    frame = pd.DataFrame(iris, columns=list("abcd"))
    pipeline = make_pipeline(
        make_column_transformer((StandardScaler(), ["c", "d"])), GaussianMixture()
    )
    assert (
        gs.CoreClustering(2, clusterer=pipeline, n_replicates=60).fit(frame).ensemble_.n_clusters
        == 2
    )
    with pytest.raises(ValueError, match="DBSCAN does not take a number"):
        gs.fit_ensemble(iris, 3, clusterer=DBSCAN())


def test_an_estimator_on_precomputed_distances(iris):
    options = {"n_replicates": 5, "random_state": 0}
    given = gs.fit_ensemble(
        cdist(iris, iris), clusterer=DBSCAN(0.55, metric="precomputed"), **options
    )
    assert_array_equal(
        gs.pair_counts(given),
        gs.pair_counts(gs.fit_ensemble(iris, clusterer=DBSCAN(0.55), **options)),
    )


def test_a_cpu_clusterer_under_any_backend(iris, backend):
    ensemble = gs.fit_ensemble(
        iris, 3, clusterer="pam", n_replicates=64, backend=backend, random_state=0
    )
    cores = gs.find_cores(ensemble, backend=backend)
    assert cores.backend == backend
    assert_array_equal(cores.labels, gs.find_cores(ensemble, backend="numpy").labels)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_giving_up_does_not_depend_on_the_size_of_batches(size):
    def feed(attempts):
        failures = Failures(4)
        for part in np.reshape(attempts, (-1, size)):
            failures.add(SimpleNamespace(attempts=part, error=None))
        return failures.n_dropped

    assert feed([ATTEMPTS, ATTEMPTS, 0, ATTEMPTS]) == 3
    with pytest.raises(ValueError, match="first replicates"):
        feed([ATTEMPTS, ATTEMPTS, ATTEMPTS, 0])
