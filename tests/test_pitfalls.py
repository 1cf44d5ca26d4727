"""Defaults must give the right answer on the data and clusterers that people bring, or refuse."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.cluster import DBSCAN, HDBSCAN, AgglomerativeClustering, KMeans
from sklearn.datasets import make_blobs, make_circles
from sklearn.decomposition import PCA
from sklearn.manifold import Isomap
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import KNeighborsClassifier, kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpustab as gs
from gpustab.clusterers import Hierarchical

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

BLOBS, TRUTH = make_blobs(300, centers=[[0, 0], [15, 0], [0, 15]], random_state=0)
RINGS, RING = make_circles(300, noise=0.03, factor=0.3, random_state=0)
OPTIONS = {"n_replicates": 60, "random_state": 0}


def louvain(rows, seed):
    graph = kneighbors_graph(rows, 30)
    model = pytest.importorskip("sknetwork.clustering").Louvain(0.5, random_state=seed)
    return model.fit_predict(graph.maximum(graph.T))


@pytest.mark.parametrize("clusterer", [HDBSCAN(), louvain])
def test_clean_blobs_hold_under_clusterers_that_look_at_neighbours(clusterer):
    cores = gs.CoreClustering(clusterer=clusterer, **OPTIONS).fit(BLOBS).cores_
    assert cores.weak_fraction == 0
    assert cores.ensemble.settings["resampler"].startswith("Subsample")


@pytest.mark.parametrize(
    ("clusterer", "resampler"),
    [
        *((name, "Bootstrap") for name in ("kmeans", "hclust", "pam", "tkmeans", "svm")),
        (KMeans(), "Bootstrap"),
        (GaussianMixture(), "Bootstrap"),
        (make_pipeline(StandardScaler(), PCA(), KMeans()), "Bootstrap"),
        (make_pipeline(Isomap(n_neighbors=29), KMeans()), "Subsample"),
        (AgglomerativeClustering(), "Subsample"),
        (lambda rows, k: rows[:, 0] > 5, "Subsample"),
    ],
)
def test_the_resampler_suits_the_clusterer(clusterer, resampler):
    options = {"clusterer": clusterer, "y": TRUTH[:40], "n_replicates": 1}
    assert gs.fit_ensemble(BLOBS[:40], 3, **options).settings["resampler"].startswith(resampler)


def test_a_classifier_is_bootstrapped():
    fitted = gs.fit_ensemble(BLOBS, y=TRUTH, clusterer=KNeighborsClassifier(), n_replicates=1)
    assert fitted.settings["resampler"].startswith("Bootstrap")


@pytest.mark.filterwarnings("ignore:The votes are degenerate")
def test_a_cluster_that_holds_nearly_all_items_keeps_their_votes():
    X = np.random.default_rng(0).normal(size=(300, 2))
    ensemble = gs.fit_ensemble(X, 3, clusterer=Hierarchical(linkage="single"), **OPTIONS)
    votes, papers = gs.vote(ensemble), gs.vote(ensemble, matching="heuristic")
    largest = np.bincount(ensemble.reference).argmax()
    jaccard = gs.cluster_stability(ensemble).summary()["jaccard"][largest]
    assert votes.summary()["probability"][largest] == pytest.approx(jaccard, abs=0.02)
    assert papers.summary()["probability"][largest] < 0.9 < jaccard
    assert votes.trace.equals(papers.trace)
    assert_array_equal(votes.cic_terms, papers.cic_terms)


def test_noise_is_neither_a_member_nor_weak():
    X = np.r_[BLOBS, np.random.default_rng(0).uniform(-60, 60, (40, 2))]
    ensemble = gs.fit_ensemble(X, clusterer=DBSCAN(1.2), **OPTIONS)
    always = ((ensemble.labels < 0) | ~ensemble.in_bag).all(axis=0)
    votes = gs.vote(ensemble).items()
    assert always.sum() > 30
    assert (votes["p_noise"][always] == 1).all()
    assert (votes["cluster"][always] == -1).all()
    assert_allclose(votes.filter(like="p_").sum(axis=1), 1)

    cores = gs.find_cores(ensemble)
    status, is_noise = cores.items()["status"], ensemble.reference < 0
    assert_array_equal(status == "noise", is_noise)
    assert (cores.noise_fraction, cores.weak_fraction) == (
        is_noise.mean(),
        np.mean(status != "core"),
    )
    assert f"{np.mean(status == 'weak'):.1%} weak and {is_noise.mean():.1%} noise" in repr(cores)


def test_seldom_drawn_items_are_noise_by_prediction_but_not_for_want_of_a_label():
    in_bag, reference = np.tile([True, True, False, False], (10, 1)), [0, 0, 0, 0]
    predicted = gs.vote(gs.Ensemble.from_labels(10 * [[0, 0, 0, -1]], in_bag, reference))
    assert predicted.p_noise.tolist() == [0, 0, 0, 1]
    runs = [[0, 0, 0, 0]] + 9 * [[0, 0, None, None]]
    assert "p_noise" not in gs.vote(gs.Ensemble.from_labels(runs, reference=reference)).items()


@pytest.mark.parametrize(
    ("labels", "reason"),
    [
        ([0] * 6, "all items are in one cluster"),
        (range(6), "every item is alone"),
        ([-1] * 6, "every item is noise"),
    ],
)
def test_a_trivial_clustering_is_called_so_first(labels, reason, command, tmp_path):
    ensemble = gs.Ensemble.from_labels(30 * [list(labels)], reference=list(labels))
    remark = f"The clustering is trivial: {reason}"
    for analyse in (gs.find_cores, gs.vote, gs.cluster_stability):
        assert repr(analyse(ensemble)).startswith(remark)
    ensemble.save(tmp_path / "saved.npz")
    for name in ("cores", "vote"):
        printed = command(name, tmp_path / "saved.npz", "--out", tmp_path).stdout
        assert printed.partition("6 items")[2].strip().startswith(remark)
        assert f"<h1>{remark}" in (tmp_path / "report.html").read_text()


def test_a_reference_is_judged_by_the_method_that_made_it(command, tmp_path):
    for run in (
        lambda: gs.fit_ensemble(RINGS, 2, reference=RING),
        lambda: gs.CoreClustering().fit(RINGS, reference=RING),
        lambda: gs.sample_pairs(RINGS, reference=RING, population=RINGS),
    ):
        with pytest.raises(ValueError, match=r"no k-means solution.*clusterer="):
            run()
    own = gs.CoreClustering(clusterer=Hierarchical(2, linkage="single"), **OPTIONS)
    assert own.fit(RINGS, reference=RING).cores_.weak_fraction == 0
    assert "adjusted Rand index of 1.00" in repr(own.cores_)

    pd.DataFrame(RINGS).add_prefix("x").assign(mine=RING).to_csv(
        tmp_path / "rings.csv", index=False
    )
    arguments = "cores", tmp_path / "rings.csv", "--reference", "mine", "--replicates", 60
    done = command(*arguments, "-k", 2)
    assert (done.returncode, "--clusterer" in done.stderr) == (1, True)
    summary = json.loads(command(*arguments, "--clusterer", "kmeans", "--json").stdout)
    assert abs(summary["reference_agreement"]) < 0.05


def test_a_k_means_reference_gives_its_k():
    X, truth = make_blobs(200, centers=5, center_box=(-90, 90), random_state=0)
    model = gs.CoreClustering(**OPTIONS).fit(X, reference=truth)
    assert (model.cores_.weak_fraction, model.ensemble_.labels.max()) == (0, 4)
    with pytest.raises(ValueError, match=r"has 5 cluster\(s\), not 3"):
        gs.fit_ensemble(X, 3, reference=truth)
    two_moved, three_moved = (np.r_[(truth[:n] + 1) % 5, truth[n:]] for n in (2, 3))
    gs.fit_ensemble(X, reference=two_moved, n_replicates=1)
    with pytest.raises(ValueError, match=r"only 98\.5%"):
        gs.fit_ensemble(X, reference=three_moved)


def test_with_small_resamples_agreement_takes_no_fit_of_all_items():
    def ward(rows):
        assert len(rows) == 60
        return AgglomerativeClustering(3).fit_predict(rows)

    options = {"resampler": gs.resamplers.Subsample(size=60), "n_replicates": 2}
    ensemble = gs.fit_ensemble(BLOBS, reference=TRUTH, clusterer=ward, **options)
    assert ensemble.settings["reference_agreement"] == 1


@pytest.mark.parametrize(
    "params", [{"use_rep": "X_harmony"}, {"n_pcs": 2}, {"use_rep": "X_pca", "n_pcs": 2}]
)
def test_an_anndata_is_clustered_where_its_graph_was_made(params, command, tmp_path):
    anndata = pytest.importorskip("anndata")
    batches = 100 * np.random.default_rng(0).normal(size=(300, 3))
    adata = anndata.AnnData(np.zeros((300, 60)), uns={"neighbors": {"params": params}})
    adata.obsm["X_pca"], adata.obsm["X_harmony"] = np.c_[BLOBS, batches], BLOBS
    adata.obs["leiden"] = TRUTH
    assert gs.annotate(adata, reference="leiden", **OPTIONS).weak_fraction == 0
    adata.write_h5ad(tmp_path / "cells.h5ad")
    done = command("cores", tmp_path / "cells.h5ad", "--reference", "leiden", "--json")
    assert json.loads(done.stdout)["weak_fraction"] == 0


@pytest.mark.parametrize("fill", [1e12, 1e23, 9.96921e36, -3.4e38])
def test_k_means_survives_a_fill_value(backend, iris, fill):
    X = iris.copy()
    X[0, 0] = fill
    ensemble = gs.fit_ensemble(X, 3, n_replicates=12, backend=backend, random_state=0)
    assert 0 < ensemble.in_bag[:, 0].sum() < 12
    for labels, drawn in zip(ensemble.labels, ensemble.in_bag, strict=True):
        assert len(set(labels[drawn])) == 3
        rest = KMeans(3 - drawn[0], n_init=10, random_state=0).fit(iris[1:][drawn[1:]])
        assert adjusted_rand_score(labels[1:][drawn[1:]], rest.labels_) > 0.6


def test_wide_data_survive_a_fill_value_and_one_beyond_float64_is_named(backend):
    X, truth = make_blobs(60, 200, random_state=0)
    X[7, 5] = 1e30
    ensemble = gs.fit_ensemble(X, 3, n_replicates=8, backend=backend, random_state=0)
    without = ensemble.labels[~ensemble.in_bag[:, 7]]
    assert {adjusted_rand_score(labels[8:], truth[8:]) for labels in without} == {1}
    X[7, 5] = 1e300
    with pytest.raises(ValueError, match=r"1e\+300 at row 7, column 5"):
        gs.fit_ensemble(X, 3, n_replicates=8, backend=backend, random_state=0)


def test_a_k_that_cannot_be_fitted_is_left_out_and_named():
    def fussy(rows, k):
        if k == 4:
            raise ArithmeticError("singular")
        return AgglomerativeClustering(k).fit_predict(rows)

    for criterion in ("normalized_instability", "jump"):
        with pytest.warns(gs.StabilityWarning, match="k = 4, 900 cannot be fitted.*singular"):
            choice = gs.select_k(BLOBS, [2, 3, 4, 900], criterion, clusterer=fussy, n_replicates=8)
        assert (choice.best_k, list(choice.scores.index)) == (3, [2, 3])
        assert "too few for 900" in choice.left_out[900]
        assert "k = 4, 900 could not be fitted" in repr(choice)
    with pytest.raises(ArithmeticError, match="singular"):
        gs.select_k(BLOBS, [4], clusterer=fussy)


@pytest.mark.filterwarnings("ignore:The best candidate")
def test_the_default_candidates_shrink_to_the_data(command, tmp_path):
    np.save(tmp_path / "eight.npy", BLOBS[:8])
    summary = json.loads(command("select-k", tmp_path / "eight.npy", "--json").stdout)
    assert list(summary["scores"]["normalized_instability"]) == ["2", "3", "4"]
    assert list(gs.select_k(np.repeat(BLOBS[:5], 30, axis=0)).scores.index) == [2, 3, 4, 5]


@pytest.mark.parametrize("clusterer", ["kmeans", gs.clusterers.KMeans()])
def test_the_default_tolerance_is_scikit_learns(clusterer):
    def labels(clusterer):
        X = np.random.default_rng(0).random((1500, 2))
        return gs.fit_ensemble(X, 7, clusterer=clusterer, n_replicates=3, random_state=0).labels

    usual, loose = (labels(gs.clusterers.KMeans(tol=factor * KMeans().tol)) for factor in (1, 100))
    assert_array_equal(labels(clusterer), usual)
    assert not np.array_equal(loose, usual)
