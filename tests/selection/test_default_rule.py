import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import load_wine, make_blobs
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

import gpustab as gs
from gpustab._fitting.runner import Runner
from gpustab._selection.structure.unclustered import GAUSSIAN, Shape
from gpustab.clusterers import PAM, Hierarchical, KMeans
from tests.scores.test_separation import CLOUDS

OPTIONS = {"n_replicates": 64, "random_state": 0}
# Two far groups, each of two near clusters.
NESTED = make_blobs(400, centers=[[0, 0], [0, 6], [30, 30], [35, 33]], random_state=0)[0]


def select(X, *arguments, **options):
    return gs.select_k(X, range(2, 7), *arguments, **OPTIONS | options)


def test_small_clouds_raise_few_false_alarms():
    clouds = [
        make(np.random.default_rng(seed), (200, 3)) for make in CLOUDS.values() for seed in range(4)
    ]
    assert np.mean([select(X * [3, 1, 1]).best_k == 1 for X in clouds]) >= 0.9


@pytest.mark.parametrize("kind", CLOUDS)
def test_a_large_cloud_is_one_cluster(kind):
    X = CLOUDS[kind](np.random.default_rng(0), (2000, 3)) * [3, 1, 1]
    choice = select(X)
    assert choice.best_k == 1
    assert (choice.best, choice.structure) == (None, "one cloud")
    assert choice.evidence.loc[choice.segments, "lowest_jaccard"] > 0.6
    assert f"best reproducible cut is at k = {choice.segments}" in repr(choice)
    with pytest.warns(gs.StabilityWarning, match="no evidence of clusters"):
        assert choice.cores().ensemble is choice.ensembles[choice.segments]


def test_both_levels_are_named(backend):
    choice = gs.select_k(NESTED, [2, 3, 4, 5], n_replicates=12, random_state=0, backend=backend)
    assert (choice.best_k, choice.coarser_k, choice.finer_k) == (4, 2, None)
    assert "coarser structure, at k = 2" in repr(choice)
    assert list(choice.scores) == ["normalized_instability"]


def test_a_named_criterion_keeps_its_own_choice():
    X = np.random.default_rng(0).random((2000, 2)) * [2, 1]
    assert select(X).best_k == 1
    named = select(X, "normalized_instability")
    assert (named.best_k, named.reason, named.evidence) == (2, None, None)
    assert list(select(X, ["auto", "pac"]).scores) == ["normalized_instability", "pac"]
    with pytest.raises(ValueError, match="must be the first"):
        select(X, ["pac", "auto"])


def test_clusters_that_overlap_are_found_through_any_door():
    wine = load_wine().data
    assert select(scale(wine)).best_k == 3
    assert select(wine, clusterer=make_pipeline(StandardScaler(), KMeans())).best_k == 3


def test_distances_are_judged_as_their_points_are():
    box = np.random.default_rng(0).random((300, 2)) * [2, 1]
    options = {"clusterer": PAM(metric="precomputed"), "n_replicates": 20}
    assert [select(cdist(X, X), **options).best_k for X in (NESTED, box)] == [4, 1]


def test_single_linkage_finds_rings_but_no_clusters_in_its_outliers():
    rings, cloud = gs.datasets.make_rings(400, 0)[0], np.random.default_rng(0).normal(size=(200, 2))
    options = {"clusterer": Hierarchical(linkage="single"), "n_replicates": 20}
    assert [select(X, **options).best_k for X in (rings, cloud)] == [2, 1]


def test_clusters_along_the_axes_survive_the_shuffled_columns():
    handful = np.r_[0:4, 20:24][:, None]
    assert gs.select_k(handful, random_state=0).best_k == 2
    grid = gs.datasets.make_gaussian4(random_state=0)[0]
    assert select(grid).best_k == 4
    tested = gs.select_k(grid, [3, 4, 5], "instability", null_test=True, **OPTIONS)
    assert (tested.best_k, tested.p_value) == (4, 0.025)


@pytest.mark.parametrize("kind", ["skewed", "flags"])
def test_the_full_null_test_is_not_fooled_by_the_shape_of_columns(kind):
    X = CLOUDS[kind](np.random.default_rng(0), (200, 4))
    assert gs.select_k(X, [2, 3, 4], "instability", null_test=True, **OPTIONS).best_k == 1


@pytest.mark.parametrize("shape", [(50, 4), (10, 30)])
def test_a_matched_gaussian_has_the_variances_of_the_data(shape):
    generator = np.random.default_rng(0)
    X = generator.lognormal(size=shape)
    ours = np.linalg.eigvalsh(np.cov(Shape.of(X).draw_matched(GAUSSIAN, generator).T))
    theirs = np.linalg.eigvalsh(np.cov(X.T))[-len(ours) :]
    assert ours / ours.sum() == pytest.approx(theirs / theirs.sum())


def test_auto_gives_the_cores_of_the_chosen_k(command, tmp_path):
    options = {"n_replicates": 64, "random_state": 0}
    expected = gs.CoreClustering(4, **options).fit_predict(NESTED)
    model = gs.CoreClustering("auto", **options).fit(NESTED)
    assert model.selection_.best_k == 4
    assert_array_equal(model.labels_, expected)
    adata = pytest.importorskip("anndata").AnnData(NESTED)
    assert_array_equal(gs.annotate(adata, "auto", **options).labels, expected)
    assert gs.TrueCluster("auto", **options).fit(NESTED).probabilities_.shape == (400, 4)
    np.save(path := tmp_path / "X.npy", NESTED)
    done = command("cores", path, "-k", "auto", "--replicates", 64, "--json", "--out", tmp_path)
    assert json.loads(done.stdout)["core_sizes"] == model.cores_.core_sizes.tolist()
    assert "Best k = 4" in (tmp_path / "report.html").read_text("utf-8")
    assert command("cores", tmp_path / "ensemble.npz", "-k", 4).returncode == 0
    summary = json.loads(command("select-k", path, "--replicates", 64, "--json").stdout)
    assert (summary["best_k"], summary["coarser_k"]) == (4, 2)


def test_auto_resumes_without_a_fit(tmp_path, monkeypatch):
    model = gs.CoreClustering("auto", n_replicates=220, checkpoint=tmp_path)
    first = model.fit(NESTED).ensemble_
    run = Runner.run

    def only_the_test_of_mixing(runner, *arguments):
        assert runner.job.resampling.clusterer.name == "leiden"
        return run(runner, *arguments)

    monkeypatch.setattr(Runner, "run", only_the_test_of_mixing)
    assert_array_equal(model.fit(NESTED).ensemble_.labels, first.labels)


def test_auto_on_one_cloud_and_where_it_cannot_apply():
    X = np.random.default_rng(0).random((1500, 2))
    assert gs.CoreClustering("auto", n_replicates=64, random_state=0).fit(X).cores_.verdicts == [
        "trivial"
    ]
    with pytest.raises(ValueError, match="its own number of clusters"):
        gs.CoreClustering("auto").fit(X, reference=X[:, 0] > 0.5)
    with pytest.raises(TypeError, match="use CoreClustering or select_k"):
        gs.fit_ensemble(X, "auto")
