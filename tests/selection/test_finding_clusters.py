"""What is chosen when the user names nothing, and what is said when there is nothing to find."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score, silhouette_score

import gpustab as gs

OPTIONS = {"n_replicates": 64, "random_state": 0}
BLOBS, KINDS = make_blobs(300, 6, centers=5, random_state=0)
CLOUD = np.random.default_rng(0).random((600, 2)) * [3, 1]


def test_the_score_is_the_information_that_comes_back():
    choice = gs.select_k(BLOBS, [2, 5, 8], **OPTIONS)
    for k, ensemble in choice.ensembles.items():
        shares = np.bincount(ensemble.reference) / len(BLOBS)
        worth = gs.cluster_stability(ensemble).summary()["jaccard"].to_numpy().copy()
        for pair in gs.separation(ensemble).query("verdict == 'continuous'").itertuples():
            worth[[pair.a, pair.b]] = np.minimum(worth[[pair.a, pair.b]], 0.5)
        assert_allclose(choice.evidence["score"][k], -shares * np.log(shares) @ (worth - 0.8))
    assert (choice.segments, choice.best, choice.structure) == (5, 5, "clusters")
    assert choice.findings().headline == "The data support 5 clusters best, and each holds"


def test_one_weak_cluster_does_not_veto_a_candidate():
    X, _ = make_blobs(480, 12, centers=7, random_state=0)
    X = np.r_[X, X[:40] + np.eye(12)[0] * 2.5]
    assert gs.select_k(X, range(2, 10), **OPTIONS).best_k in (7, 8)


@pytest.mark.parametrize("k", [15, 23])
def test_default_candidates_grow_and_named_ones_do_not(k):
    X, _ = make_blobs(25 * k, 12, centers=k, random_state=0)
    choice = gs.select_k(X, **OPTIONS)
    assert choice.best == k
    assert choice.scores.index.is_monotonic_increasing
    assert len(choice.scores) < 22
    with pytest.warns(gs.StabilityWarning, match="largest candidate"):
        assert gs.select_k(X, [2, k], **OPTIONS).scores.index.tolist() == [2, k]


def test_resolutions_grow_until_their_limit_which_is_said(monkeypatch):
    # Many small clusters that touch, which modularity joins at the usual resolutions.
    X, kinds = make_blobs(720, 16, centers=80, cluster_std=2, random_state=0)
    choice = gs.select(X, gs.grid("leiden"), **OPTIONS)
    assert choice.candidates[choice.best].settings["resolution"] > 2
    assert adjusted_rand_score(kinds, choice.ensembles[choice.best].reference) > 0.8
    catalogue = gs._catalogue.CLUSTERERS
    monkeypatch.setitem(catalogue, "leiden", catalogue["leiden"]._replace(highest=4.0))
    with pytest.warns(gs.StabilityWarning, match="at the limit"):
        assert gs.select(X, gs.grid("leiden"), **OPTIONS).best == "resolution=4.0"


def test_with_nothing_named_every_door_finds_the_same_clusters(command, tmp_path):
    model = gs.CoreClustering(**OPTIONS, checkpoint=tmp_path / "kept").fit(BLOBS)
    assert model.ensemble_.settings["clusterer"].startswith("Leiden")
    assert adjusted_rand_score(KINDS, model.labels_) == 1
    assert_array_equal(model.fit(BLOBS).labels_, model.predict(BLOBS))
    cells = pytest.importorskip("anndata").AnnData(BLOBS)
    assert_array_equal(gs.annotate(cells, **OPTIONS).labels, model.labels_)
    np.save(tmp_path / "X.npy", BLOBS)
    command("cores", tmp_path / "X.npy", "--replicates", 64, "--out", tmp_path / "o")
    assert_array_equal(pd.read_csv(tmp_path / "o/items.csv")["cluster"], model.labels_)
    resolution = model.selection_.best.removeprefix("resolution=")
    command("cores", tmp_path / "o/ensemble.npz", "--out", tmp_path / "again")
    for folder in ("o", "again"):
        assert f"--resolution {resolution}" in (tmp_path / folder / "report.html").read_text(
            "utf-8"
        )


def test_data_too_small_for_a_graph_get_kmeans():
    X, kinds = make_blobs(24, centers=20 * np.eye(3), random_state=0)
    model = gs.CoreClustering(**OPTIONS).fit(X)
    assert model.ensemble_.settings["clusterer"].startswith("KMeans")
    assert adjusted_rand_score(kinds, model.labels_) == 1


def test_a_small_cloud_is_too_small_to_tell():
    choice = gs.select_k(np.random.default_rng(0).normal(size=(25, 200)), **OPTIONS)
    assert (choice.best, choice.structure) == (None, "too few items to tell")
    assert "too few items" in choice.findings().headline


def test_clouds_in_many_dimensions_raise_few_false_alarms():
    generator = np.random.default_rng(0)
    clouds = []
    for _ in range(3):
        rows = generator.normal(size=(300, 40)) / np.arange(1, 41) ** 0.5
        skewed = np.exp(0.5 * (generator.normal(size=(300, 15)) + generator.normal(size=(300, 1))))
        clouds += [rows, rows / np.linalg.norm(rows, axis=1, keepdims=True), skewed]
    assert sum(gs.select_k(X, [2, 3, 4], **OPTIONS).best is not None for X in clouds) <= 2


@pytest.mark.parametrize("words", ["cores -k auto", "vote -k auto", "cores"])
def test_one_cloud_gets_the_report_of_the_choice_and_no_model(
    command, tmp_path, monkeypatch, words
):
    monkeypatch.chdir(tmp_path)
    np.save("X.npy", CLOUD)
    done = command(*words.split(), "X.npy", "--replicates", 64, "--model", "--out", "o")
    assert "no natural groups" in done.stdout
    assert not (tmp_path / "o/model.npz").exists()
    assert "How each segment fares" in (tmp_path / "o/report.html").read_text("utf-8")
    summary = json.loads((tmp_path / "o/summary.json").read_text())
    assert (summary["structure"], summary["n_clusters"]) == ("one cloud", 1)
    flags = shlex.split(done.stdout.partition("all the same, pass ")[2].partition(".\n")[0])
    taken = json.loads(command("cores", "X.npy", *flags, "--replicates", 64, "--json").stdout)
    assert (
        taken["cluster_sizes"] == np.bincount(gs.Ensemble.load("o/ensemble.npz").reference).tolist()
    )


def test_segments_are_taken_from_one_cloud_and_followed_across_k():
    model = gs.CoreClustering("segments", **OPTIONS).fit(CLOUD)
    choice = model.selection_
    assert (choice.best, model.ensemble_.n_clusters) == (None, choice.segments)
    assert "holds" not in model.cores_.verdicts
    ours = choice.ensembles[choice.segments].reference == 0
    for k, value in choice.persistence().loc[0].items():
        theirs = choice.ensembles[k].reference == np.arange(k)[:, None]
        assert value == ((ours & theirs).sum(axis=1) / (ours | theirs).sum(axis=1)).max()


def test_a_choice_in_which_nothing_holds_is_not_called_supported():
    X = np.random.default_rng(0).random((100, 2)) * [3, 1]
    choice = gs.select_k(X, [2, 6], null_test=False, **OPTIONS)
    assert choice.findings().headline == "The best cut has 2 clusters, but none of them holds"


def test_the_silhouette_and_the_agreement_with_classes_are_scikit_learns():
    pam = gs.grid("pam", n_clusters=[3, 5], metric=["euclidean", "cosine"])
    choice = gs.select(BLOBS, pam, ["silhouette", "pac"], y=KINDS, **OPTIONS)
    for name, row in choice.summary().iterrows():
        labels = choice.ensembles[name].reference
        metric = name.rpartition("=")[2]
        assert_allclose(row["silhouette"], silhouette_score(BLOBS, labels, metric=metric))
        assert_allclose(row["ari"], adjusted_rand_score(KINDS, labels))
    alone = gs.select_k(BLOBS, [2, 5, 8], "silhouette", y=KINDS)
    assert (alone.best_k, alone.findings().table["ari"][5]) == (5, 1)


def test_copies_of_rows_add_no_clusters(tmp_path):
    cloud = np.random.default_rng(1).normal(size=(100, 5)).repeat(10, axis=0)
    assert gs.select_k(cloud, **OPTIONS).best is None
    model = gs.CoreClustering(**OPTIONS, checkpoint=tmp_path).fit(BLOBS[:120].repeat(8, axis=0))
    assert adjusted_rand_score(model.cores_.reference, KINDS[:120].repeat(8)) == 1
    assert "copies were drawn together" in repr(model.cores_)
    ratings = np.random.default_rng(0).integers(7, size=(1000, 2))
    assert "copies" not in repr(gs.select_k(ratings, [2, 3], **OPTIONS))


def test_one_cloud_of_distances_or_of_one_row_is_one_cluster(command, tmp_path):
    distances = cdist(CLOUD[:200], CLOUD[:200])
    leiden = gs.clusterers.Leiden(metric="precomputed")
    assert gs.CoreClustering("auto", clusterer=leiden, **OPTIONS).fit(
        distances
    ).cores_.verdicts == ["trivial"]
    assert gs.CoreClustering(**OPTIONS).fit(np.ones((60, 3))).cores_.verdicts == ["trivial"]
    np.save(tmp_path / "D.npy", distances)
    assert (
        "no natural groups"
        in command("cores", tmp_path / "D.npy", "--distances", "--replicates", 64).stdout
    )
    done = command(
        "cores", tmp_path / "D.npy", "--clusterer", "leiden", "--resolution", 2, "-k", "auto"
    )
    assert "--resolution is given, so there is nothing to choose" in done.stderr


def test_the_advised_command_takes_the_starts_of_the_choice(command, tmp_path):
    np.save(tmp_path / "X.npy", BLOBS)
    command("select-k", tmp_path / "X.npy", "-k", "5,11", "--replicates", 64, "--out", tmp_path)
    assert "--init merged" in (tmp_path / "report.html").read_text("utf-8")
