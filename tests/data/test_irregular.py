"""Words, NaN and sparse rows reach the clusterers that take them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.compose import make_column_transformer
from sklearn.decomposition import TruncatedSVD
from sklearn.impute import SimpleImputer
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import gpustab as gs
from gpustab._clusterers.distances import Distances
from gpustab.clusterers import PAM, Hierarchical

OPTIONS = {"n_replicates": 64, "random_state": 0, "n_jobs": 1}
TRUTH = np.arange(60) % 2
NUMBERS = np.random.default_rng(0).normal(size=(60, 3)) + 9 * TRUTH[:, None]
GAPPY = np.where(np.eye(60, 3, dtype=bool), np.nan, NUMBERS)
MIXED = pd.DataFrame(GAPPY, columns=list("abc")).assign(shop=np.where(TRUTH, "north", "south"))


def encoding():
    return make_column_transformer((OneHotEncoder(), ["shop"]), remainder=SimpleImputer())


def by_shop(rows):
    assert rows.dtypes.equals(MIXED.dtypes)
    return rows["shop"]


@pytest.mark.parametrize(
    ("X", "clusterer"),
    [
        (MIXED, make_pipeline(encoding(), KMeans(2, n_init=1))),
        (MIXED, make_pipeline(encoding(), AgglomerativeClustering(2))),
        (MIXED, by_shop),
        (MIXED, PAM(2, metric="gower")),
        (MIXED.to_numpy(), Hierarchical(2, metric="gower")),
        (GAPPY, make_pipeline(SimpleImputer(), KMeans(2, n_init=1))),
        (GAPPY + 1e9, PAM(2, metric="nan_euclidean")),
        (sparse.csr_matrix(NUMBERS), KMeans(2, n_init=1)),
        (sparse.coo_array(NUMBERS), AgglomerativeClustering(2)),
    ],
    ids=range(9),
)
def test_cores_verdicts_votes_and_new_rows(X, clusterer, tmp_path):
    model = gs.CoreClustering(clusterer=clusterer, checkpoint=tmp_path, **OPTIONS).fit(X)
    assert_array_equal(model.labels_, TRUTH)
    assert model.cores_.verdicts == ["holds", "holds"]
    assert_array_equal(gs.vote(model.ensemble_).labels, TRUTH)
    assert_array_equal(model.predict(X), TRUTH)
    assert_array_equal(model.fit(X).labels_, TRUTH)


def test_a_checkpoint_sees_a_changed_word(tmp_path):
    options = {"clusterer": PAM(2, metric="gower"), "checkpoint": tmp_path, **OPTIONS}
    gs.fit_ensemble(MIXED, **options)
    with pytest.raises(ValueError, match="differs in: data"):
        gs.fit_ensemble(MIXED.assign(shop=["west", *MIXED["shop"][1:]]), **options)


def test_k_is_chosen_and_a_clusterer_works_alone():
    assert gs.select_k(MIXED, clusterer=PAM(metric="gower"), **OPTIONS).best_k == 2
    assert_array_equal(PAM(2, metric="gower").fit_predict(MIXED), TRUTH)


def test_a_clusterer_that_takes_no_gaps_gets_the_cell_named():
    with pytest.raises(ValueError, match=r"NaN at row 0, column 0.*clusterer failed"):
        gs.fit_ensemble(GAPPY, clusterer=KMeans(2))


def test_new_rows_with_gaps_need_a_clusterer_that_measures_them():
    model = gs.CoreClustering(clusterer=KMeans(2, n_init=1), **OPTIONS).fit(NUMBERS)
    with pytest.raises(ValueError, match=r"at row 0.*NaN"):
        model.predict(GAPPY)
    model = gs.CoreClustering(clusterer=PAM(2, metric="gower"), **OPTIONS).fit(NUMBERS)
    assert_array_equal(model.predict(GAPPY), TRUTH)


def test_a_function_gets_sparse_rows_only_if_it_takes_them():
    seen = []

    def either(rows):
        seen.append(sparse.issparse(rows))
        return rows @ np.ones(3) > 13

    def dense_only(rows):
        return np.asarray(rows, float).sum(axis=1) > 13

    for function in (either, dense_only):
        ensemble = gs.fit_ensemble(sparse.csr_array(NUMBERS), clusterer=function, **OPTIONS)
        assert adjusted_rand_score(ensemble.labels[0], TRUTH) == 1
    assert all(seen)


def test_a_matrix_too_large_to_be_dense():
    rows, columns = np.arange(3000), np.arange(3000) % 2
    X = sparse.csr_array((np.ones(3000), (rows, columns)), (3000, 10**8))
    ensemble = gs.fit_ensemble(X, clusterer=lambda own: own.indices, **OPTIONS)
    assert_array_equal(gs.find_cores(ensemble).labels, columns)
    pipeline = make_pipeline(TruncatedSVD(2), KMeans(2, n_init=1))
    ensemble = gs.fit_ensemble(X[:, :5000], clusterer=pipeline, n_replicates=2, random_state=0)
    assert adjusted_rand_score(ensemble.labels[0], columns) == 1


def test_gower_equals_its_definition():
    grade = pd.Categorical(["low", "high", "mid"] * 20, ["low", "mid", "high"], ordered=True)
    frame = MIXED.assign(grade=grade, flag=TRUTH > 0, same=1.0)
    frame.loc[4, "shop"] = None
    plain = frame.assign(grade=grade.codes, flag=TRUTH)
    numbers = plain.drop(columns="shop")
    ranges = (numbers.max() - numbers.min()).replace(0, 1)

    def difference(name, first, second):
        return first != second if name == "shop" else abs(first - second) / ranges[name]

    def distance(first, second):
        known = [name for name in plain if pd.notna(first[name]) and pd.notna(second[name])]
        return np.mean([difference(name, first[name], second[name]) for name in known])

    rows = plain.head(8).to_dict("records")
    expected = [[distance(first, second) for second in rows] for first in rows]
    assert_allclose(Distances(frame, "gower", True).matrix[:8, :8], expected)


@pytest.mark.parametrize("metric", ["pearson", "spearman"])
def test_correlations_equal_those_of_pandas(metric):
    X = np.random.default_rng(0).integers(9, size=(10, 20)).astype(float)
    assert_allclose(
        Distances(X, metric, True).matrix, 1 - pd.DataFrame(X.T).corr(metric), atol=1e-12
    )


def test_nan_euclidean_makes_up_for_the_columns_that_it_lacks():
    matrix = Distances(GAPPY, "nan_euclidean", True).matrix
    assert_allclose(matrix[3:, 3:], cdist(NUMBERS[3:], NUMBERS[3:]), atol=1e-6)
    assert matrix[0, 1] == pytest.approx(abs(NUMBERS[0, 2] - NUMBERS[1, 2]) * 3**0.5)


@pytest.mark.parametrize(
    ("metric", "row", "message"),
    [
        ("gowers", [1, 2, 3], "Unknown metric 'gowers'.*gower, nan_euclidean"),
        ("pearson", [2, 2, 2], "row 'r5', which is constant"),
        ("cosine", [0, 0, 0], "row 'r5', which is all zeros"),
        ("gower", [np.nan] * 3, "row 'r5', which has no value"),
    ],
)
def test_what_has_no_distance_is_named(metric, row, message):
    frame = pd.DataFrame(NUMBERS.copy()).rename(index="r{}".format)
    frame.iloc[5] = row
    with pytest.raises(ValueError, match=message):
        gs.fit_ensemble(frame, clusterer=PAM(2, metric=metric))


def test_python_keeps_the_units_and_names_what_dominates():
    frame = pd.DataFrame(NUMBERS * [1, 1000, 1], columns=["age", "income", "visits"])
    assert "dominated by 'income'" in repr(gs.CoreClustering(2, **OPTIONS).fit(frame).cores_)
    assert "dominated" not in repr(gs.CoreClustering(2, **OPTIONS).fit(NUMBERS).cores_)
