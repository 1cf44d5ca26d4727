"""A choice among any candidates."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.cluster import DBSCAN, KMeans
from sklearn.datasets import make_blobs
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline

import gpustab as gs
from gpustab._clusterers.leiden.graph import NeighbourTable
from tests.cases import assert_same_ensemble

OPTIONS = {"n_replicates": 40, "random_state": 0}
BLOBS, GROUPS = make_blobs([60, 90, 50], 4, cluster_std=0.5, random_state=0)


def test_the_default_resolutions_find_twelve_unequal_groups():
    X, groups = make_blobs(np.geomspace(30, 600, 12).astype(int).tolist(), 20, random_state=0)
    choice = gs.select(X, gs.grid("leiden"), **OPTIONS)
    assert adjusted_rand_score(groups, choice.ensembles[choice.best].reference) == 1
    row = choice.summary().loc[choice.best]
    assert row[["n_clusters", "most", "n_holding"]].tolist() == [12, 12, 12]


@pytest.mark.parametrize("shape", [(400, 2), (1500, 10)])
def test_no_candidate_holds_on_one_cloud(shape):
    choice = gs.select(np.random.default_rng(0).normal(size=shape), gs.grid("leiden"), **OPTIONS)
    assert (choice.best, choice.best_k) == (None, 1)
    assert not choice.summary()["n_holding"].any()
    assert repr(choice).startswith("There is no evidence of clusters")


@pytest.mark.parametrize(
    "candidates",
    [
        gs.grid("leiden", resolution=[0.1, 2], n_neighbors=[6, 15]),
        gs.grid("hclust", n_clusters=[2, 3, 7], linkage=["ward", "single"]),
        gs.grid("pam", n_clusters=[2, 3], metric=["euclidean", "manhattan"]),
        {"ward": gs.clusterers.Hierarchical(3, linkage="ward"), "mixture": GaussianMixture(3)},
    ],
)
def test_sharing_work_changes_no_candidates_ensemble(candidates):
    choice = gs.select(BLOBS, candidates, **OPTIONS)
    assert choice.best_k == 3
    for name, clusterer in candidates.items():
        alone = gs.fit_ensemble(BLOBS, clusterer=clusterer, **OPTIONS)
        assert_same_ensemble(choice.ensembles[name], alone)


def test_resolutions_share_each_graph(monkeypatch):
    calls, ties = [], NeighbourTable.ties
    monkeypatch.setattr(NeighbourTable, "ties", lambda *given: calls.append(1) or ties(*given))
    gs.select(BLOBS, gs.grid("leiden"), null_test=False, **OPTIONS)
    assert len(calls) == 41


def test_unlike_candidates_see_the_same_resamples():
    choice = gs.select(BLOBS, {"a": gs.clusterers.KMeans(3), "b": DBSCAN(1.5)}, **OPTIONS)
    assert_array_equal(*(own.in_bag for own in choice.ensembles.values()))


def test_a_grid_reaches_a_pipelines_steps_and_a_functions_parameters():
    pipeline = make_pipeline(PCA(), KMeans(3))
    candidates = gs.grid(pipeline, pca__n_components=np.array([1, 2]))
    assert [own[0].n_components for own in candidates.values()] == [1, 2]
    assert pipeline[0].n_components is None

    def cut(rows, at, column):
        return rows[:, column] > at

    choice = gs.select(BLOBS, gs.grid(cut, at=[-100, 0.0], column=0), "instability", **OPTIONS)
    assert choice.summary()["n_clusters"].to_dict() == {"at=-100": 1, "at=0.0": 2}


def test_a_grid_of_k_is_select_k():
    criteria = ["auto", "gap"]
    named = gs.select(BLOBS, gs.grid("kmeans", n_clusters=[2, 3, 4]), criteria, **OPTIONS)
    plain = gs.select_k(BLOBS, [2, 3, 4], criteria, **OPTIONS)
    assert (named.best, plain.best) == ("n_clusters=3", 3)
    assert_array_equal(named.scores, plain.scores)


def test_the_spread_of_the_replicates_clusters():
    choice = gs.select(BLOBS, gs.grid("leiden", resolution=[0.1, 3]), **OPTIONS)
    fine, row = choice.ensembles["resolution=3"], choice.summary().loc["resolution=3"]
    counts = sorted(
        len(set(own[drawn])) for own, drawn in zip(fine.labels, fine.in_bag, strict=True)
    )
    assert counts[0] <= row["fewest"] <= counts[2] < counts[-3] <= row["most"] <= counts[-1]


def test_a_checkpoint_resumes_with_other_candidates(tmp_path):
    gs.select(BLOBS, gs.grid("leiden", resolution=[0.1, 1]), checkpoint=tmp_path, **OPTIONS)
    candidates, options = gs.grid("leiden", resolution=[1, 2]), OPTIONS | {"n_replicates": 50}
    resumed = gs.select(BLOBS, candidates, "instability", checkpoint=tmp_path, **options)
    for name, own in gs.select(BLOBS, candidates, "instability", **options).ensembles.items():
        assert_same_ensemble(resumed.ensembles[name], own)
    with pytest.raises(ValueError, match="clusterer"):
        gs.select(BLOBS, {"resolution=1": gs.clusterers.Leiden(5)}, checkpoint=tmp_path, **options)


def test_a_candidate_that_cannot_be_fitted_is_left_out():
    with pytest.warns(gs.StabilityWarning, match="n_neighbors=900"):
        choice = gs.select(
            BLOBS, gs.grid("leiden", n_neighbors=[15, 900], resolution=0.1), **OPTIONS
        )
    assert (choice.best, list(choice.left_out)) == ("n_neighbors=15", ["n_neighbors=900"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gs.select(BLOBS, gs.grid("leiden"), "gap"), "number of clusters"),
        (lambda: gs.select(BLOBS, [2, 3]), "select_k"),
        (lambda: gs.grid("leiden", resolutoin=[1, 2]), "only resolution"),
        (lambda: gs.grid("leiden", resolution=[]), "no values"),
        (lambda: gs.grid("leiden", resolution=[1, 1]), "Two candidates"),
        (lambda: gs.grid("leiden", resolution=range(1, 10**12)), "candidates"),
        (lambda: gs.grid(DBSCAN()), "list of values"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        ("leiden --grid resolution=0.1,3", ["resolution=0.1", "resolution=3"]),
        ("hdbscan --grid min-cluster-size=10,30", ["min_cluster_size=10", "min_cluster_size=30"]),
        ("gmm -k 3 --grid covariance=diag,full", ["covariance_type=diag", "covariance_type=full"]),
    ],
)
def test_the_command_writes_every_candidates_labels(command, tmp_path, flags, names):
    np.save(path := tmp_path / "blobs.npy", BLOBS)
    common = "--replicates", 64, "--out", tmp_path, "--json", "--jobs", 1
    summary = json.loads(command("select", path, "--clusterer", *flags.split(), *common).stdout)
    items = pd.read_csv(tmp_path / "items.csv", index_col="row")
    assert list(items) == list(summary["candidates"]) == names
    assert adjusted_rand_score(GROUPS, items[summary["best"]]) == 1
    assert "How the clusters split" in (tmp_path / "report.html").read_text("utf-8")
    assert command("cores", tmp_path / "ensemble.npz").returncode == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--grid resolution", "KEY=A,B,C"),
        ("--grid resolution=1,2 --resolution 3", "given twice"),
        ("--grid depth=1,2", "no parameter 'depth'"),
        ("--grid resolution=low,high", "resolution"),
    ],
)
def test_a_wrong_grid_is_named(command, iris_csv, flags, message):
    assert message in command("select", iris_csv, "--clusterer", "leiden", *flags.split()).stderr
