"""New rows, against replicates that are fitted by hand."""

import pickle
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN, KMeans
from sklearn.datasets import make_blobs
from sklearn.metrics import confusion_matrix

import gpustab as gs
from gpustab.clusterers import PAM, Hierarchical

CENTRES = 3.5 * np.eye(3, 4)
OLD, NEW = np.split(make_blobs(700, centers=CENTRES, random_state=0)[0], [300])
CLUSTERERS = ["kmeans", "pam", "tkmeans", "tclust", "gmm", Hierarchical(linkage="ward"), KMeans()]


def fitted(X=OLD, k=3, kind=gs.CoreClustering, **options):
    return kind(k, **{"n_replicates": 64, "n_jobs": 1, "random_state": 0} | options).fit(X)


def votes_of(labels, drawn, reference, new_labels):
    """Of all ways to match three labels to three clusters, each replicate takes the best."""
    votes = np.zeros((new_labels.shape[1], 3))
    for own, is_drawn, theirs in zip(labels, drawn, new_labels, strict=True):
        shared = confusion_matrix(reference[is_drawn], own[is_drawn], labels=range(3))
        best = max(permutations(range(3)), key=lambda order: shared[range(3), order].sum())
        votes += (theirs[:, None] == best) & (shared[range(3), best] > 0)
    return votes / len(labels)


@pytest.mark.parametrize(
    ("clusterer", "resampler"),
    [
        *product(["kmeans", "pam", "tkmeans", "tclust"], ["bootstrap", "subsample", "out_of_bag"]),
        ("kmeans", "features"),
    ],
)
def test_a_replicates_parameters_give_the_old_rows_the_labels_that_it_gave(clusterer, resampler):
    model = fitted(OLD[:150], clusterer=clusterer, resampler=resampler, n_replicates=200)
    ensemble = model.ensemble_
    expected = votes_of(ensemble.labels, ensemble.in_bag, ensemble.reference, ensemble.labels)
    assert abs(model.predict_proba(OLD[:150]) - expected).max() <= 2.01 / 200


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "cityblock"])
def test_other_clusterers_vote_by_their_nearest_drawn_item(metric):
    model = fitted(clusterer=Hierarchical(linkage="complete", metric=metric))
    ensemble, distances = model.ensemble_, cdist(NEW, OLD, metric)
    nearest = [np.where(drawn, distances, np.inf).argmin(axis=1) for drawn in ensemble.in_bag]
    labels = np.take_along_axis(ensemble.labels, np.array(nearest), 1)
    expected = votes_of(ensemble.labels, ensemble.in_bag, ensemble.reference, labels)
    assert_allclose(model.predict_proba(NEW), expected)


def test_probabilities_are_those_of_fresh_replicates(backend):
    model, generator = fitted(backend=backend), np.random.default_rng(1)
    drawn, labels = np.zeros((40, 300), bool), []
    for own in drawn:
        own[rows := generator.integers(300, size=300)] = True
        labels.append(KMeans(3, n_init=3, random_state=0).fit(OLD[rows]).predict(np.r_[OLD, NEW]))
    old, new = np.split(np.array(labels), [300], axis=1)
    fresh, table = votes_of(old, drawn, model.cores_.reference, new), model.assign(NEW)
    errors = abs(table["probability"] - fresh[np.arange(400), table["cluster"]])
    assert errors[table["probability"] < 1].mean() < 0.1
    assert errors.mean() < 0.01


def test_the_columns_agree_with_the_votes_and_with_predict():
    model = fitted()
    table, votes = model.assign(NEW), model.predict_proba(NEW)
    second = np.where(np.sort(votes)[:, -2] > 0, (-votes).argsort(kind="stable")[:, 1], -1)
    assert list(table) == ["cluster", "probability", "runner_up", "status", "novelty"]
    assert_array_equal(table.iloc[:, :3], np.c_[votes.argmax(axis=1), votes.max(axis=1), second])
    assert_array_equal(table["status"] == "weak", votes.max(axis=1) < 0.9)
    assert_array_equal(model.predict(NEW), table["cluster"].where(table["status"] == "core", -1))


def test_truecluster_gives_the_old_rows_their_own_probabilities():
    model = fitted(kind=gs.TrueCluster)
    assert_allclose(model.predict_proba(OLD), model.probabilities_, atol=2.01 / 64)
    assert_array_equal(model.predict(NEW), model.predict_proba(NEW).argmax(axis=1))


def test_a_small_cluster_that_mostly_merges_keeps_its_own_rows():
    def mostly_merging(rows, seed):
        return np.digitize(rows[:, 0], [20] if seed % 4 else [4, 20])

    X, truth = make_blobs([90, 12, 90], centers=[[0, 0], [8, 0], [40, 0]], random_state=0)
    model = gs.CoreClustering(clusterer=mostly_merging, n_replicates=64, random_state=0)
    assert_array_equal(model.fit(X, reference=truth).predict(X), truth)
    assert (model.predict_proba(X)[truth == 1, 1] < 0.5).all()


@pytest.mark.parametrize("clusterer", CLUSTERERS, ids=str)
def test_distant_rows_are_novel_and_held_out_ones_are_not(clusterer):
    model = fitted(clusterer=clusterer)
    assert np.mean(model.assign(NEW)["status"] == "novel") <= 0.02
    distant = np.r_[
        NEW[:50] - 8, [[0, 0, 0, 1000], [1e200, 0, 0, 0]][: 1 + (clusterer == "kmeans")]
    ]
    assert (model.assign(distant)["status"] == "novel").all()
    assert (model.predict(distant) == -1).all()


def test_neither_an_outlier_nor_small_units_hide_a_novel_row():
    X = np.r_[OLD * [1, 1, 1, 1e-6], [[60, 0, 0, 0]]]
    table = fitted(X, clusterer="kmeans").assign([[30, 0, 0, 0], [3.5, 0, 0, 1e-3], [3.5, 0, 0, 0]])
    assert (table["status"] == "novel").tolist() == [True, True, False]


def test_the_hole_of_a_ring_is_novel():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 400)
    ring = np.c_[np.cos(angles), np.sin(angles)]
    model = fitted(np.r_[ring, 3 * ring], None, clusterer=DBSCAN(0.6))
    assert model.assign([[0, 0], [0, 1], [3, 0]])["status"].tolist() == ["novel", "core", "core"]


def test_a_new_subject_is_not_novel_among_repeated_measures():
    X = np.random.default_rng(0).normal(np.repeat(OLD[:100], 4, axis=0), 0.01)
    model = gs.CoreClustering(
        clusterer=Hierarchical(3, linkage="ward"), n_replicates=64, random_state=0
    )
    table = model.fit(X, groups=np.arange(400) // 4).assign(NEW)
    assert np.mean(table["status"] == "novel") <= 0.02


def test_distances_give_the_answers_of_their_rows():
    of_rows = fitted(clusterer="pam").assign(NEW)
    model = fitted(cdist(OLD, OLD), clusterer=PAM(metric="precomputed"))
    pd.testing.assert_frame_equal(model.assign(cdist(NEW, OLD)), of_rows)


def test_columns_are_matched_by_name():
    old, new = (pd.DataFrame(X, columns=list("abcd")) for X in (OLD, NEW))
    model, turned = fitted(old), new[list("dcba")].assign(note="x")[::-1]
    pd.testing.assert_frame_equal(model.assign(turned), model.assign(NEW)[::-1])
    assert_array_equal(model.predict(turned), model.predict(new)[::-1])
    with pytest.raises(ValueError, match=r"lack 1 column.*'c'"):
        model.assign(new.drop(columns="c"))
    with pytest.raises(ValueError, match=r"at row 2, column 'b'.*NaN"):
        model.assign(new.mask(new == NEW[2, 1]))
    with pytest.raises(ValueError, match="3 features, but the model expects 4"):
        model.assign(NEW[:, :3])


def test_the_answers_depend_on_no_later_change_and_no_other_row():
    X = OLD.copy()
    model, expected = fitted(X), fitted().assign(NEW)
    X[:] = 0
    restored = pickle.loads(pickle.dumps(model)).set_params(n_jobs=2)
    pd.testing.assert_frame_equal(restored.assign(NEW), expected)
    assert model.assign(NEW[7:8]).iloc[0].equals(expected.iloc[7])


def test_cells_with_components_of_their_own_are_refused():
    def cells(rows, **varm):
        genes = np.zeros((len(rows), 60))
        return pytest.importorskip("anndata").AnnData(genes, obsm={"X_pca": rows}, varm=varm)

    model = fitted(cells(OLD, PCs=np.eye(60, 4)))
    for same in (cells(NEW), cells(NEW, PCs=np.eye(60, 4))):
        assert_array_equal(model.predict(same), model.predict(NEW))
    with pytest.raises(ValueError, match="ingest"):
        model.predict(cells(NEW, PCs=-np.eye(60, 4)))


def test_medoids_of_mixed_columns_give_the_old_rows_their_labels():
    frame = pd.DataFrame(OLD[:120], columns=list("abcd")).assign(
        word=np.array(["a", "NA", None, "b"])[np.arange(120) % 4],
        rank=pd.cut(OLD[:120, 3], [-9, -1, 0, 1, 9], labels=list("zyxw")),
        day=pd.date_range("2020", periods=120),
    )
    ensemble = (model := fitted(frame, clusterer=PAM(metric="gower"))).ensemble_
    expected = votes_of(ensemble.labels, ensemble.in_bag, ensemble.reference, ensemble.labels)
    assert abs(model.predict_proba(frame) - expected).mean() < 0.002
