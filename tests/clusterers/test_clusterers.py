"""The built-in clusterers. Numbers from R are for iris, by cluster 2.1.4, stats 4.2.2, tclust 1.5-6."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist, pdist
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

import gpustab as gs
from gpustab._clusterers import distance_method
from gpustab._clusterers.hierarchical import LINKAGES
from gpustab._clusterers.protocol import Problem, Samples
from gpustab._clusterers.tclust import scatter
from gpustab._data.dataset import Dataset
from gpustab._jit.decorators import kernel
from gpustab.clusterers import PAM, Hierarchical, TClust, TrimmedKMeans
from gpustab.resamplers import Subsample


@pytest.mark.parametrize(
    ("medoids", "total"),
    [
        ([7, 126], 129.330388576932),
        ([7, 78, 112], 98.131154882271),
        ([7, 99, 120, 126], 85.66291019761),
    ],
)
def test_pam_equals_r(iris, medoids, total):
    model = PAM(len(medoids)).fit(iris)
    assert model.medoid_indices_.tolist() == medoids
    assert model.inertia_ == pytest.approx(total, rel=1e-11)


@pytest.mark.parametrize("metric", ["manhattan", "cosine"])
def test_no_single_swap_improves_pam(metric):
    X = np.random.default_rng(0).normal(size=(40, 3))
    model, D = PAM(4, metric=metric).fit(X), cdist(X, X, metric.replace("manhattan", "cityblock"))
    for slot, candidate in product(range(4), range(40)):
        medoids = model.medoid_indices_.copy()
        medoids[slot] = candidate
        assert D[medoids].min(axis=0).sum() >= model.inertia_ - 1e-9


def test_complete_linkage_equals_r(iris):
    assert np.bincount(Hierarchical(6).fit_predict(iris)).tolist() == [29, 21, 38, 28, 22, 12]


@pytest.mark.parametrize("linkage", LINKAGES)
def test_a_resample_is_cut_as_scipy_cuts_its_repeated_rows(linkage):
    rng = np.random.default_rng(0)
    X, counts = rng.normal(size=(50, 3)), rng.poisson(1, 50)
    rows = np.repeat(np.arange(50), counts)
    labels = (
        Hierarchical(linkage=linkage)
        .as_method(5)
        .prepare(Problem(Dataset.of(X).converted(), "numba", 50))
        .fit(Samples([counts], [0], True))[0]
    )
    merges = hierarchy.linkage(pdist(X[rows]), linkage)
    merges[:, 2] = np.arange(len(merges))
    assert adjusted_rand_score(labels[rows], hierarchy.fcluster(merges, 5, "maxclust")) == 1
    assert_array_equal(labels, labels[counts > 0][cdist(X, X[counts > 0]).argmin(axis=1)])


@pytest.mark.parametrize(
    ("restriction", "equal_weights", "objective"),
    [
        (50, False, -133.890999575359),
        (12, False, -157.41180783493),
        (1, False, -315.719789544343),
        (1, True, -162.931427316965),
    ],
)
def test_tclust_reaches_rs_objective(iris, restriction, equal_weights, objective):
    options = {"restriction": restriction, "equal_weights": equal_weights}
    model = TClust(3, **options, n_init=2000, n_steps=100, random_state=0).fit(iris)
    assert model.objective_ == pytest.approx(objective, abs=1e-6)


def test_trimmed_kmeans_reaches_rs_objective(iris):
    model = TrimmedKMeans(3, n_init=2000, n_steps=100, random_state=0).fit(iris)
    assert model.inertia_ == pytest.approx(59.024142857143)
    assert np.flatnonzero(model.labels_ < 0).tolist() == [57, 60, 93, 98, 117, 118, 122, 131]


def test_the_eigenvalue_restriction_is_the_minimum():
    restrict = kernel(lambda values, masses, ratio: scatter.restrict(values, masses, ratio))
    rng = np.random.default_rng(0)
    for ratio in (1.5, 10.0, 1e6):
        values, masses = rng.lognormal(0, 2, (3, 4)), rng.uniform(1, 50, 3)

        def cost(clipped, values=values, masses=masses):
            return masses @ (np.log(clipped) + values / clipped).sum(axis=1)

        least = minimize_scalar(
            lambda log, v=values, r=ratio: cost(np.clip(v, np.exp(log), r * np.exp(log))),
            bounds=(-20, 5),
        )
        clipped = values.copy()
        restrict(clipped, masses, ratio)
        assert clipped.max() <= ratio * clipped.min() * (1 + 1e-12)
        assert_allclose(cost(clipped), least.fun, rtol=1e-8)


# Weak fractions for iris in Table 4 of Henelius et al. (2016).
@pytest.mark.parametrize(
    ("name", "printed"), [("hclust", 0.32), ("tkmeans", 0.33), ("tclust", 0.47)]
)
def test_the_papers_table_4(iris, name, printed):
    cores = gs.find_cores(gs.fit_ensemble(iris, 3, clusterer=name, random_state=0))
    assert cores.weak_fraction == pytest.approx(printed, abs=0.07)


@pytest.mark.parametrize("kind", [PAM, Hierarchical])
def test_distances_are_computed_once_or_may_be_given(iris, kind, monkeypatch):
    calls = []
    monkeypatch.setattr(
        "scipy.spatial.distance.cdist", lambda *given: calls.append(1) or cdist(*given)
    )
    options = {"n_replicates": 20, "label_undrawn": True, "random_state": 0}
    computed = gs.fit_ensemble(iris, clusterer=kind(metric="cityblock"), **options)
    assert len(calls) == 1
    given = gs.fit_ensemble(
        cdist(iris, iris, "cityblock"), clusterer=kind(metric="precomputed"), **options
    )
    assert_array_equal(computed.labels, given.labels)


@pytest.mark.parametrize("name", ["pam", "hclust"])
def test_too_many_items_for_distances(name):
    X, truth = make_blobs(1_000_000, centers=[[0, 0], [30, 0], [0, 30]], random_state=0)
    with pytest.raises(gs.TooLargeError, match=r"1,000,000 items would take .* TB.*Subsample"):
        gs.fit_ensemble(X, 3, clusterer=name)
    n_items = distance_method.MAX_ITEMS_FOR_FULL_MATRIX + 1
    with pytest.warns(gs.StabilityWarning, match="reference was fitted on 200"):
        ensemble = gs.fit_ensemble(
            X[:n_items], 3, clusterer=name, resampler=Subsample(size=200), n_replicates=2
        )
    for labels in (ensemble.reference, *ensemble.labels):
        assert adjusted_rand_score(labels, truth[:n_items]) == 1


@pytest.mark.parametrize("name", ["pam", "hclust"])
def test_resamples_with_fewer_distinct_rows_have_fewer_clusters(name):
    ensemble = gs.fit_ensemble(np.eye(6), 6, clusterer=name, n_replicates=9, random_state=0)
    assert [len(set(labels)) for labels in ensemble.labels] == ensemble.in_bag.sum(axis=1).tolist()


@pytest.mark.parametrize(
    ("clusterer", "message"),
    [
        (Hierarchical(linkage="nearest"), "linkage"),
        (Hierarchical(linkage="ward", metric="cosine"), "euclidean"),
        (PAM(metric="precomputed"), "square"),
        (PAM(metric="taxi"), "taxi"),
        (TClust(trim=1), "trim"),
        (TClust(restriction=0.5), "restriction"),
        (PAM, r"PAM\(\)"),
        ("svm", "pass y"),
    ],
)
def test_bad_settings(iris, clusterer, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gs.fit_ensemble(iris, 3, clusterer=clusterer)
