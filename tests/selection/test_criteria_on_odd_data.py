"""Criteria that make up rows, and the null test, must not find clusters in their own artefacts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.cluster import AgglomerativeClustering
from sklearn.datasets import make_blobs
from sklearn.neighbors import kneighbors_graph

import gpustab as gs
from gpustab._clusterers.tclust.method import TClust
from gpustab._selection.criteria import geometric
from gpustab._selection.structure import null_test
from gpustab.clusterers import PAM

OPTIONS = {"n_replicates": 10, "n_jobs": 1, "random_state": 0}
CLOUD = np.random.default_rng(0).normal(size=(200, 2))
BLOBS = make_blobs(60, centers=[[10, 10], [30, 10], [20, 30]], random_state=0)[0]


def ward_without_negatives(X, n_clusters):
    if X.min() < 0:
        raise ValueError("negative values")
    return fcluster(linkage(X, "ward"), n_clusters, "maxclust") - 1


def test_the_null_test_has_no_result_if_its_references_cannot_be_fitted(tmp_path):
    X = np.random.default_rng(0).uniform(size=(60, 6))
    X[:30, 0] += 4  # Or shuffled columns, which are never negative, would settle it.
    options = {"null_test": True, "checkpoint": tmp_path, **OPTIONS}
    for _ in ("fitted", "resumed"):
        with pytest.warns(gs.StabilityWarning, match="no result without 78"):
            choice = gs.select_k(X, [2], clusterer=ward_without_negatives, **options)
        assert (choice.p_value, choice.best_k) == (None, 2)


@pytest.mark.filterwarnings("default::gpustab.StabilityWarning")
def test_the_report_tells_a_failed_null_test_from_none(command, iris_csv, tmp_path, monkeypatch):
    monkeypatch.setattr(null_test, "_measures", lambda runner: null_test._FAILED)
    pages = []
    for flag in ("--null-test", "--no-null-test"):
        command("select-k", iris_csv, "-k", "2-4", "--replicates", 10, flag, "--out", tmp_path)
        pages.append((tmp_path / "report.html").read_text("utf-8"))
    assert ["too many fits failed" in page for page in pages] == [True, False]
    assert ["was not tested" in page for page in pages] == [False, True]
    assert ["Test whether there are any" in page for page in pages] == [False, True]


def test_slope_lets_a_metric_write_to_its_rows():
    def in_place(first, second):
        first += 0
        return np.abs(first - second).sum()

    own, named = (
        gs.select_k(BLOBS, [2, 3, 4], "slope", clusterer=PAM(metric=metric), **OPTIONS)
        for metric in (in_place, "cityblock")
    )
    assert_allclose(own.scores, named.scores)


def test_one_kind_of_reference_is_enough_to_deny_clusters():
    X = np.random.default_rng(2).uniform([1, 1], [21, 6], (150, 2))  # Gaussians turn negative.
    with pytest.warns(gs.StabilityWarning, match="left out"):
        choice = gs.select_k(X, [2, 3], clusterer=ward_without_negatives, null_test=True, **OPTIONS)
    assert choice.best_k == 1


def test_references_that_cannot_be_fitted_count_for_nothing(monkeypatch):
    def two_in_three(*arguments, fit=null_test._reference_path):
        return fit(*arguments) if sum(arguments[-2:]) % 3 else [[0.0, 0.0]]

    monkeypatch.setattr(null_test, "_reference_path", two_in_three)
    with pytest.warns(gs.StabilityWarning, match="left out 26"):
        assert gs.select_k(BLOBS, [3], null_test=True, **OPTIONS).p_value == 1 / 27


def test_equal_rows_are_no_evidence_of_clusters():
    clusterer = AgglomerativeClustering()
    choice = gs.select_k(np.ones((20, 2)), [2], clusterer=clusterer, null_test=True, **OPTIONS)
    assert (choice.p_value, choice.best_k) == (1, 1)


@pytest.mark.parametrize("scale", [1e-170, 1e160])
@pytest.mark.parametrize("request_", [{"criterion": "gap"}, {"null_test": True}])
def test_scales_whose_squares_do_not_fit_are_refused(scale, request_):
    with pytest.raises(ValueError, match="Multiply X by a constant"):
        gs.select_k(CLOUD * scale, [2, 3], **request_, **OPTIONS)


def test_a_large_constant_feature_counts_as_much_as_zeros():
    plain, stamped = (
        gs.select_k(np.c_[BLOBS, np.full(60, value)], [2, 3, 4], ["gap", "jump"], **OPTIONS)
        for value in (0, 1.7123456789e18)
    )
    assert_allclose(stamped.scores, plain.scores)


@pytest.mark.parametrize("seed", range(4))
def test_trimming_is_not_taken_for_a_second_cluster(seed):
    X = np.random.default_rng(seed).normal(size=(200, 2))
    clusterer = gs.clusterers.TrimmedKMeans(trim=0.25, n_init=10)
    assert gs.select_k(X, [2, 3], "gap", clusterer=clusterer, **OPTIONS).best_k == 1


def test_a_stored_untrimmed_baseline_is_not_used_for_trimmed_clusters(tmp_path, monkeypatch):
    clusterer = gs.clusterers.TrimmedKMeans(trim=0.25, n_init=10)
    options = {"criterion": "gap", "clusterer": clusterer, "checkpoint": tmp_path, **OPTIONS}
    with monkeypatch.context() as patch:
        patch.setattr(TClust, "trims", False)
        gs.select_k(BLOBS, [2, 3, 4], **options)
    baselines, gap = [], geometric._gap_statistic
    monkeypatch.setattr(
        geometric, "_gap_statistic", lambda *given: baselines.append(gap(*given)) or baselines[-1]
    )
    for checkpoint in (tmp_path, None):
        gs.select_k(BLOBS, [2, 3, 4], **options | {"checkpoint": checkpoint})
    assert baselines[3].value == baselines[7].value  # Each run ends with that of one cluster.


def test_a_connectivity_matrix_does_not_suit_made_up_rows():
    clusterer = AgglomerativeClustering(connectivity=kneighbors_graph(CLOUD, 10))
    with pytest.raises(ValueError, match="critical adds rows"):
        gs.select_k(CLOUD, [2], "critical", clusterer=clusterer, **OPTIONS)
    with pytest.raises(ValueError, match="gap clusters random rows"):
        gs.select_k(CLOUD, [2], "gap", clusterer=clusterer, **OPTIONS)
