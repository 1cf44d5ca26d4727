"""The built-in clusterers must not report an artefact of their own as a property of the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from sklearn.datasets import make_blobs
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score

import gpustab as gs
from gpustab.clusterers import PAM, Hierarchical, KMeans, TClust, TrimmedKMeans
from tests.cases import with_peak_bytes

TRIMMING = pytest.mark.parametrize("kind", [TrimmedKMeans, TClust])


@TRIMMING
@pytest.mark.parametrize(("n_features", "k"), [(10, 8), (2, 10), (5, 15)])
def test_trimming_finds_many_far_clusters_among_outliers(kind, n_features, k):
    X, truth = make_blobs(50 * k, n_features, centers=k, center_box=(-200, 200), random_state=0)
    outliers = np.random.default_rng(0).uniform(-5000, 5000, (k, n_features))
    for seed in range(5):
        labels = kind(k, random_state=seed).fit_predict(np.r_[outliers, X])
        kept = labels[k:] >= 0
        assert (labels[:k] < 0).all()
        assert adjusted_rand_score(labels[k:][kept], truth[kept]) == 1


def test_the_objective_of_a_spread_start_is_the_likelihood_of_its_labels():
    X = make_blobs(480, 10, centers=8, center_box=(-100, 100), random_state=0)[0]
    model = TClust(8, random_state=0).fit(X)
    clusters = [X[model.labels_ == cluster] for cluster in range(8)]
    expected = sum(
        multivariate_normal(rows.mean(axis=0), np.cov(rows.T, bias=True)).logpdf(rows).sum()
        + len(rows) * np.log(len(rows) / 456)
        for rows in clusters
    )
    assert model.objective_ == pytest.approx(expected)


@TRIMMING
def test_an_exact_fit_is_the_best(kind):
    X = np.r_[np.repeat([[0, 0], [10, 0], [0, 10]], 30, axis=0), [[50, 50], [-40, 30], [30, -60]]]
    model = kind(3, random_state=0).fit(X)
    assert_array_equal(model.labels_, np.repeat([0, 1, 2, -1], [30, 30, 30, 3]))
    assert model.objective_ == np.inf if kind is TClust else model.inertia_ == 0


@TRIMMING
def test_too_few_kept_rows_differ_for_the_clusters(kind):
    with pytest.raises(ValueError, match="fewer clusters, or trim less"):
        kind(3, random_state=0).fit(np.c_[np.r_[np.zeros(98), 1, 2]])


@TRIMMING
@pytest.mark.parametrize(("k", "absurd"), [(1, 1e200), (3, 1e154)])
def test_a_spread_that_underflows_is_refused(iris, kind, k, absurd):
    with pytest.raises(ValueError, match="1e150"):
        kind(k, random_state=0).fit(np.r_[iris, [[absurd, 1, 1, 1]]])


@pytest.mark.parametrize(
    ("metric", "degree"),
    [("euclidean", 1), ("minkowski", 1), ("sqeuclidean", 2), ("cityblock", 1)]
    + [(metric, 0) for metric in ("seuclidean", "mahalanobis", "cosine", "correlation")],
)
@pytest.mark.parametrize("unit", [2.0**-400, 2.0**-535, 2.0**-900])
def test_a_tiny_unit_changes_no_medoid(iris, metric, degree, unit):
    plain, tiny = (PAM(metric=metric).fit(X) for X in (iris, iris * unit))
    assert_array_equal(tiny.labels_, plain.labels_)
    assert tiny.inertia_ == pytest.approx(plain.inertia_ * unit**degree, abs=0)


def test_distances_whose_sum_overflows_change_no_medoid(iris):
    options = {"clusterer": PAM(metric="precomputed"), "n_replicates": 5, "random_state": 0}
    plain, huge = (gs.fit_ensemble(cdist(iris, iris) * by, 3, **options) for by in (1, 2.0**1020))
    assert_array_equal(huge.labels, plain.labels)


@pytest.mark.parametrize("linkage", ["complete", "ward", "centroid", "median"])
@pytest.mark.parametrize("exponent", [-900, -535, 508, 900])
def test_the_unit_changes_no_merge(iris, linkage, exponent):
    expected, unit = Hierarchical(linkage=linkage).fit_predict(iris), 2.0**exponent
    model = Hierarchical(linkage=linkage, metric="precomputed")
    assert_array_equal(model.fit_predict(cdist(iris, iris) * unit), expected)
    if exponent < 900:
        assert_array_equal(Hierarchical(linkage=linkage).fit_predict(iris * unit), expected)


@pytest.mark.parametrize("metric", ["seuclidean", "mahalanobis"])
def test_a_variance_that_overflows_is_refused(iris, metric):
    with pytest.raises(ValueError, match="Divide X by a constant"):
        PAM(metric=metric).fit(iris * 2.0**508)


@pytest.mark.filterwarnings("ignore:overflow")  # The inertia is infinite.
@pytest.mark.parametrize("exponent", [-900, -535, 900])
@pytest.mark.parametrize("n_features", [1, 4])
def test_the_unit_changes_no_prediction(iris, exponent, n_features):
    X = iris[:, -n_features:]
    expected = KMeans(random_state=0).fit(X).predict(X + 0.03)
    model = KMeans(random_state=0).fit(np.ldexp(X, exponent))
    assert_array_equal(model.predict(np.ldexp(X + 0.03, exponent)), expected)


@pytest.mark.parametrize("clusterer", ["kmeans", "hclust"])
def test_tiny_new_rows_are_scored_as_others_are(iris, clusterer):
    model = gs.CoreClustering(3, clusterer=clusterer, n_replicates=64, random_state=0)
    tiny, plain = (model.fit(iris * unit).predict(iris * 1.2 * unit) for unit in (2.0**-660, 1))
    assert_array_equal(tiny, plain)


def test_one_absurd_value_is_only_trimmed():
    X, truth = make_blobs(200, centers=[[0, 0], [0, 12]], random_state=0)
    X = X @ [[6, 6], [-0.5, 0.5]]  # Long and slanted, so the axes must be right.
    objectives = []
    for X[0, 0] in (1e9, 1e99):
        model = TClust(2, restriction=500, random_state=0).fit(X)
        kept = model.labels_ >= 0
        assert adjusted_rand_score(model.labels_[kept], truth[kept]) == 1
        objectives.append(model.objective_)
    assert objectives[1] == pytest.approx(objectives[0], rel=0.01)


def test_only_tclust_needs_a_matrix_of_the_features():
    X = np.random.default_rng(0).normal(size=(8, 300_000))
    with pytest.raises(gs.TooLargeError, match=r"300,000 features.*PCA"):
        gs.fit_ensemble(X, 2, clusterer="tclust")
    model, few = TrimmedKMeans(2, n_init=1, random_state=0), X[:, :3000]
    model.fit(few)  # Compilation is not counted.
    assert with_peak_bytes(lambda: model.fit(few))[1] < 3000**2


def test_constant_features_take_no_room_in_tclust(iris):
    options = {"clusterer": "tclust", "n_replicates": 2, "random_state": 0}
    few = iris[::5]
    padded = gs.fit_ensemble(np.c_[few, np.ones((30, 100_000))], 2, **options)
    assert_array_equal(padded.labels, gs.fit_ensemble(few, 2, **options).labels)


def test_jitter_leaves_a_constant_column_alone(iris):
    options = {"clusterer": "tclust", "resampler": "jitter", "n_replicates": 20, "random_state": 0}
    whole, fraction = (
        gs.fit_ensemble(np.c_[iris, np.full(150, value)], 3, **options) for value in (1, 0.1)
    )
    assert_array_equal(whole.labels, fraction.labels)


@pytest.mark.parametrize("metric", ["mahalanobis", "seuclidean"])
@pytest.mark.parametrize("constant", [1, 0.1])
def test_standardised_metrics_ignore_units_and_constant_columns(iris, metric, constant):
    model = PAM(metric=metric).fit(np.c_[iris * [1e8, 1, 1e-8, 1], np.full(150, constant)])
    expected = cdist(iris, iris, metric)[model.medoid_indices_].min(axis=0).sum()
    # SciPy estimates the covariance from both its arguments, so from 300 rows.
    assert model.inertia_ == pytest.approx(expected * np.sqrt(149 / 150 * 300 / 299))
    assert model.inertia_ == pytest.approx(PAM(metric=metric).fit(iris).inertia_)


@pytest.mark.parametrize("kind", [PAM, Hierarchical])
def test_mahalanobis_ignores_columns_of_mere_rounding(iris, kind):
    shares = iris / iris.sum(axis=1, keepdims=True)
    totals, beyond_rank = shares.sum(axis=1), PCA().fit_transform(shares)[:, -1]
    assert np.ptp(totals) > 0
    model = kind(3, metric="mahalanobis")
    expected = model.fit_predict(iris)
    for column in (totals, totals - 1, beyond_rank, np.linspace(0, 1e-170, 150)):
        assert_array_equal(model.fit_predict(np.c_[iris, column]), expected)


@pytest.mark.parametrize(("metric", "cure"), [("mahalanobis", "PCA"), ("dice", "X > 0")])
def test_a_metric_that_does_not_suit_the_data_is_refused(metric, cure):
    X = np.random.default_rng(0).poisson(0.5, (60, 40))
    assert PAM(metric=metric).fit_predict(X > 0).max() == 2
    with pytest.raises(ValueError, match=cure):
        PAM(metric=metric).fit(X[:20])


def test_pam_ends_on_distances_that_round_below_zero(python):
    script = """
import numpy as np
from gpustab.clusterers import PAM
print(PAM(4, metric="precomputed").fit_predict(1 - np.eye(4) * (1 + 1e-15)))
"""
    assert python(script, timeout=120) == "[0 1 2 3]"


@pytest.mark.parametrize("metric", ["cosine", "correlation"])
def test_identical_rows_are_never_parted(metric):
    X = np.repeat(np.random.default_rng(0).random((12, 5)), 3, axis=0)
    options = {"n_replicates": 50, "label_undrawn": True, "random_state": 0}
    labels = gs.fit_ensemble(X, clusterer=Hierarchical(12, metric=metric), **options).labels
    assert not np.ptp(labels.reshape(50, 12, 3), axis=2).any()


@pytest.mark.parametrize("kind", [KMeans, PAM, gs.CoreClustering, gs.TrueCluster])
def test_estimators_name_what_they_cannot_cluster(iris, kind):
    kind(3).fit(np.ma.masked_greater(iris, 100))
    with pytest.raises(ValueError, match="masked at row 105, column 0"):
        kind(3).fit(np.ma.masked_greater(iris, 7.5))
    frame = pd.DataFrame({"size": iris[:, 0], "day": pd.date_range("2020", periods=150)})
    with pytest.raises(ValueError, match="Column 'day'"):
        kind(3).fit(frame)
