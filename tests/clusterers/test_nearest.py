"""Estimators that take a matrix of pairs, or measure distance in their own way."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.cluster import (
    DBSCAN,
    AffinityPropagation,
    AgglomerativeClustering,
    KMeans,
    SpectralClustering,
)
from sklearn.compose import make_column_transformer
from sklearn.datasets import make_blobs
from sklearn.metrics.pairwise import haversine_distances, rbf_kernel
from sklearn.neighbors import RadiusNeighborsTransformer, radius_neighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler, scale
from sklearn.svm import SVC

import gpustab as gs

X, CLASSES = make_blobs(90, 3, cluster_std=2, random_state=0)
D = cdist(X, X)
STRETCH = np.array([1, 1000, 0.001])


def fit(data, clusterer, **options):
    options = {"n_replicates": 5, "random_state": 0, "y": CLASSES} | options
    return gs.fit_ensemble(data, clusterer=clusterer, **options)


def assert_follow_nearest(ensemble, distances_of):
    for labels, drawn in zip(ensemble.labels, ensemble.in_bag, strict=True):
        nearest = distances_of(drawn)[np.ix_(~drawn, drawn)].argmin(axis=1)
        assert_array_equal(labels[~drawn], labels[drawn][nearest])


@pytest.mark.parametrize("resampler", ["bootstrap", "subsample"])
@pytest.mark.parametrize(
    ("matrix", "on_matrix", "on_features"),
    [
        (D, make_pipeline(DBSCAN(2.5, metric="precomputed")), DBSCAN(2.5)),
        (
            rbf_kernel(X, gamma=0.1),
            SpectralClustering(3, affinity="precomputed"),
            SpectralClustering(3, gamma=0.1),
        ),
        (rbf_kernel(X, gamma=0.1), SVC(kernel="precomputed"), SVC(gamma=0.1)),
    ],
    ids=["pipeline", "affinity", "kernel"],
)
def test_a_matrix_gives_what_its_features_give(matrix, on_matrix, on_features, resampler):
    given, own = (
        fit(*case, resampler=resampler) for case in ((matrix, on_matrix), (X, on_features))
    )
    assert_array_equal(given.labels, own.labels)


def test_the_most_similar_item_is_the_nearest():
    clusterer = AffinityPropagation(affinity="precomputed", damping=0.9)
    assert_follow_nearest(fit(-D, clusterer, resampler="subsample"), lambda _: D)
    options = {"resampler": "subsample", "n_replicates": 64, "random_state": 0}
    model = gs.CoreClustering(clusterer=clusterer, **options).fit(-D)
    is_core = model.labels_ >= 0
    assert np.mean(model.assign(-D[is_core])["cluster"] == model.labels_[is_core]) > 0.95


def test_similarities_must_be_square_and_have_no_silhouette():
    clusterer = SpectralClustering(affinity="precomputed")
    with pytest.raises(ValueError, match="similarities must be a square"):
        fit(X, clusterer)
    with pytest.raises(ValueError, match="slope needs"):
        gs.select_k(rbf_kernel(X), [2], "slope", clusterer=clusterer)


def test_a_graph_of_neighbours_is_no_matrix_of_distances():
    clusterer = DBSCAN(2.5, metric="precomputed")
    graph = radius_neighbors_graph(X, 2.5, mode="distance")
    for run in (lambda data: fit(data, clusterer), gs.CoreClustering(clusterer=clusterer).fit):
        with pytest.raises(ValueError, match="leaves out distances"):
            run(graph)
    twice = cdist(*2 * [X[np.arange(90) // 2]])
    assert_array_equal(fit(sparse.csr_array(twice), clusterer).labels, fit(twice, clusterer).labels)
    as_advised = make_pipeline(RadiusNeighborsTransformer(radius=2.5), clusterer)
    assert_array_equal(fit(X, as_advised).labels, fit(X, DBSCAN(2.5)).labels)


@pytest.mark.parametrize("resampler", ["bootstrap", "subsample"])
def test_connectivity_is_resampled_with_the_rows(resampler):
    radius = np.quantile(D, 0.5)
    by_matrix, by_function = (
        fit(X, AgglomerativeClustering(4, connectivity=graph), resampler=resampler)
        for graph in (radius > D, lambda rows: cdist(rows, rows) < radius)
    )
    assert_array_equal(gs.pair_counts(by_matrix), gs.pair_counts(by_function))
    with pytest.raises(ValueError, match="connectivity must have shape"):
        fit(X[:50], AgglomerativeClustering(connectivity=radius > D), y=None)


@pytest.mark.parametrize("label_undrawn", [False, True])
def test_undrawn_items_are_measured_after_a_pipelines_steps(label_undrawn):
    frame = pd.DataFrame(X * STRETCH, columns=list("abc"))
    scaling = make_column_transformer((StandardScaler(), list("abc")))
    pipeline = make_pipeline(scaling, "passthrough", make_pipeline(AgglomerativeClustering(3)))
    ensemble = fit(frame, pipeline, resampler="subsample", label_undrawn=label_undrawn)
    assert_follow_nearest(ensemble, lambda drawn: cdist(*2 * [X / X[drawn].std(axis=0)]))


@pytest.mark.parametrize("metric", ["cosine", "cityblock"])
def test_undrawn_items_are_measured_by_the_estimators_metric(metric):
    ensemble = fit(X, AgglomerativeClustering(9, metric=metric, linkage="average"))
    assert_follow_nearest(ensemble, lambda _: cdist(X, X, metric))


class Embedding(FunctionTransformer):
    def fit_transform(self, X, y=None):
        return X * STRETCH

    def transform(self, X):
        raise ValueError("Found unknown categories")


@pytest.mark.parametrize(
    "clusterer",
    [
        AgglomerativeClustering(
            9, metric=lambda rows: cdist(rows, rows, "cityblock"), linkage="average"
        ),
        DBSCAN(2, min_samples=1, metric=lambda one, other: abs(one - other).sum()),
        DBSCAN(2, min_samples=1, metric="minkowski", p=1),
    ],
)
def test_a_metric_may_be_a_function_or_have_parameters(clusterer):
    assert_follow_nearest(fit(X, clusterer), lambda _: cdist(X, X, "cityblock"))


def test_a_metric_that_scipy_lacks():
    places = np.random.default_rng(0).uniform([1, -np.pi], [1.5, np.pi], (90, 2))
    ensemble = fit(places, DBSCAN(0.05, min_samples=1, metric="haversine"))
    assert_follow_nearest(ensemble, lambda _: haversine_distances(places))


@pytest.mark.parametrize("last", [KMeans(3), AgglomerativeClustering(3)])
def test_where_a_step_fails_on_new_rows_they_get_no_label_and_nothing_is_lost(last, tmp_path):
    options = {"n_replicates": 64, "random_state": 0}
    model = gs.CoreClustering(clusterer=make_pipeline(Embedding(), last), **options).fit(X)
    model.ensemble_.save(tmp_path / "saved.npz")
    for ensemble in (model.ensemble_, gs.Ensemble.load(tmp_path / "saved.npz")):
        with pytest.raises(ValueError, match=r"no labels.*unknown categories.*predict=False"):
            gs.vote(ensemble)
        assert_array_equal(gs.find_cores(ensemble).labels, model.labels_)
    with pytest.raises(ValueError, match="unknown categories"):
        model.predict(X)


def test_similarities_take_jitter_but_no_subset_of_features():
    similar, clusterer = rbf_kernel(X, gamma=0.1), SVC(kernel="precomputed")
    assert (
        fit(similar, clusterer, resampler="jitter").labels == pd.factorize(CLASSES)[0]
    ).mean() > 0.9
    with pytest.raises(ValueError, match="no features"):
        fit(similar, clusterer, resampler="features")


@pytest.mark.parametrize(
    ("step", "measured"),
    [
        (FunctionTransformer(scale), scale(X)),
        (FunctionTransformer(lambda rows: sparse.coo_array(rows * STRETCH)), X * STRETCH),
    ],
    ids=["stateless", "sparse"],
)
def test_unusual_steps(step, measured):
    ensemble = fit(X, make_pipeline(step, DBSCAN(min_samples=1)), resampler="subsample")
    assert_follow_nearest(ensemble, lambda _: cdist(measured, measured))


@pytest.mark.parametrize("kind", [gs.CoreClustering, gs.TrueCluster])
def test_new_rows_are_measured_after_a_pipelines_steps(kind):
    old, new = X[::2], X[1::2]
    pipeline = make_pipeline(StandardScaler(), AgglomerativeClustering(3))
    model = kind(clusterer=pipeline, n_replicates=64, random_state=0).fit(old * STRETCH)
    predicted = pickle.loads(pickle.dumps(model)).predict_proba(new * STRETCH)
    labels, unit = model.labels_, old.std(axis=0)
    nearest = cdist(new / unit, old / unit).argmin(axis=1)
    is_sure = (predicted.max(axis=1) > 0.9) & (labels[nearest] >= 0)
    assert is_sure.mean() > 0.3
    assert_array_equal(predicted.argmax(axis=1)[is_sure], labels[nearest][is_sure])


def test_a_criterion_that_measures_the_data_refuses_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), AgglomerativeClustering())
    with pytest.raises(ValueError, match="jump would measure X as it is given"):
        gs.select_k(X, [3], "jump", clusterer=pipeline)


def test_a_function_is_not_called_again_for_undrawn_items():
    k = 5
    options = {"data": X, "clusterer": lambda rows: AgglomerativeClustering(k).fit_predict(rows)}
    at_once, later = fit(**options, label_undrawn=True), fit(**options)
    k = 2
    assert_array_equal(later.labels, at_once.labels)


def test_second_fits_that_disagree_with_the_first_are_refused():
    column = 0
    choose = FunctionTransformer(lambda rows: rows[:, [column]])
    ensemble = fit(X, make_pipeline(choose, AgglomerativeClustering(3)))
    column = 1
    with pytest.raises(ValueError, match="label_undrawn=True"):
        ensemble.labels  # noqa: B018


def test_distances_that_are_taken_for_features_are_refused(iris):
    D = cdist(iris[::5], iris[::5])
    with pytest.raises(ValueError, match="is a matrix of distances"):
        gs.fit_ensemble(D, 3, clusterer="hclust", n_replicates=3)
    for features in (np.triu(D), D > 2, D - D.mean(axis=0)):
        gs.fit_ensemble(features, 3, clusterer="hclust", n_replicates=3)
