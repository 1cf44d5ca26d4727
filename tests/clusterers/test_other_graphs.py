"""Leiden on approximate neighbours, and on a graph of the user's own."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import gpustab as gs
from gpustab._clusterers.leiden import approximate, method
from gpustab.clusterers import Leiden
from tests.cases import assert_same_ensemble

OPTIONS = {"n_replicates": 64, "random_state": 0}
X, KINDS = make_blobs(300, 30, centers=3, cluster_std=3, random_state=0)
LISTED = kneighbors_graph(X, 10, mode="distance")
GRAPH = kneighbors_graph(X, 10)
GRAPH = GRAPH + GRAPH.T
ON_GRAPH = Leiden(0.3, metric="precomputed")


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "correlation"])
@pytest.mark.parametrize("step", [1, 2])
def test_the_table_has_the_true_neighbours_on_any_threads(metric, step, monkeypatch):
    pytest.importorskip("faiss")
    monkeypatch.setattr(approximate, "_BLOCK_ROWS", 64)
    every = np.arange(300)
    tables = [
        approximate.ApproximateSearch(X, every, metric).nearest(every, every[::step], 15, n_threads)
        for n_threads in (1, 2)
    ]
    assert_array_equal(*tables)
    distances = cdist(X, X, metric) + np.diag(np.full(300, np.inf))
    assert np.mean(tables[0].items == step * distances[:, ::step].argsort(axis=1)[:, :15]) > 0.95
    ratios = tables[0].distances / np.take_along_axis(distances, tables[0].items, axis=1)
    assert_allclose(ratios, ratios[0, 0], rtol=1e-4)


def test_large_data_take_it_and_a_checkpoint_keeps_its_own(tmp_path, monkeypatch):
    pytest.importorskip("faiss")
    first = gs.fit_ensemble(X, clusterer="leiden", checkpoint=tmp_path, **OPTIONS)
    monkeypatch.setattr(method, "_SLOW_PRODUCTS", 1)
    resumed = gs.fit_ensemble(X, clusterer="leiden", checkpoint=tmp_path, **OPTIONS)
    anew = gs.fit_ensemble(X, clusterer="leiden", **OPTIONS)
    exact = gs.fit_ensemble(X, clusterer=Leiden(search="exact"), **OPTIONS)
    searches = [one.settings["search"] for one in (first, resumed, anew, exact)]
    assert searches == ["exact", "exact", "approximate", "exact"]
    assert adjusted_rand_score(anew.reference, KINDS) == 1
    assert "neighbours are approximate" in repr(gs.find_cores(anew))


def test_without_faiss_the_wait_and_its_cure_are_said(monkeypatch, capsys):
    monkeypatch.setattr(method, "_SLOW_PRODUCTS", 1)
    monkeypatch.setattr(method, "_SECONDS_PER_PRODUCT", 1e-4)
    monkeypatch.setattr(approximate, "is_at_hand", lambda: False)
    assert gs.fit_ensemble(X, clusterer="leiden", n_jobs=1, **OPTIONS).settings["search"] == "exact"
    said = capsys.readouterr().err
    assert "about 4 minutes on 1 core(s)" in said
    assert "pip install faiss-cpu" in said


@pytest.mark.parametrize("graph", [GRAPH, LISTED, GRAPH.tocoo()])
def test_a_sparse_graph_is_clustered_as_it_is(graph):
    model = gs.CoreClustering(clusterer=ON_GRAPH, **OPTIONS).fit(graph)
    assert adjusted_rand_score(model.labels_, KINDS) == 1
    assert model.cores_.verdicts == 3 * ["stable; separation not checked"]
    assert adjusted_rand_score(ON_GRAPH.fit_predict(graph), KINDS) == 1
    with pytest.raises(ValueError, match="no place in a graph"):
        model.assign(graph)


def test_a_replicate_is_the_subgraph_of_the_drawn_items():
    # A chain falls apart wherever an item is not drawn.
    chain = kneighbors_graph(np.arange(60.0)[:, None], 2)
    chain = chain.multiply(chain.T)
    ensemble = gs.fit_ensemble(chain, clusterer=Leiden(1e-6, metric="precomputed"), **OPTIONS)
    for labels, drawn in zip(ensemble.labels, ensemble.in_bag, strict=True):
        has_neighbour = chain @ drawn > 0
        assert_array_equal(
            labels >= 0, np.where(drawn, has_neighbour, chain @ (drawn & has_neighbour) > 0)
        )
        pieces = np.cumsum(~drawn)
        inside = drawn & has_neighbour
        assert adjusted_rand_score(labels[inside], pieces[inside]) == 1


def test_a_stored_graph_that_cannot_be_rebuilt_is_used(command, tmp_path):
    cells = pytest.importorskip("anndata").AnnData(np.empty((300, 0)))
    cells.obsm["X_pca"] = X + 100 * (np.arange(300) % 2)[:, None]  # Two batches, far apart.
    cells.obsp["connectivities"] = GRAPH
    params = {"bbknn": {"batch_key": "batch"}, "n_neighbors": 6, "use_rep": "X_pca"}
    cells.uns["neighbors"] = {"params": params}
    cells.write_h5ad(path := tmp_path / "cells.h5ad")
    flags = "--clusterer", "leiden", "--grid", "resolution=0.1,0.3", "--replicates", 64, "--json"
    assert (
        json.loads(command("select", path, *flags, "--out", tmp_path / "o").stdout)["best_k"] == 3
    )
    bare = gs.fit_ensemble(GRAPH, clusterer=Leiden(metric="precomputed"), **OPTIONS)
    assert_array_equal(gs.fit_ensemble(cells, clusterer="leiden", **OPTIONS).labels, bare.labels)
    assert adjusted_rand_score(gs.annotate(cells, **OPTIONS).labels, KINDS) == 1
    assert gs.fit_ensemble(cells, clusterer="leiden", use_rep="X_pca", **OPTIONS).n_clusters == 6


def test_a_graph_resumes_and_shares_its_resamples(tmp_path):
    gs.fit_ensemble(GRAPH, clusterer=ON_GRAPH, checkpoint=tmp_path, n_replicates=5, random_state=0)
    resumed = gs.fit_ensemble(GRAPH, clusterer=ON_GRAPH, checkpoint=tmp_path, **OPTIONS)
    choice = gs.select(GRAPH, gs.grid(ON_GRAPH, resolution=[0.3, 5]), **OPTIONS)
    assert choice.best == "resolution=0.3"
    assert_same_ensemble(choice.ensembles[choice.best], resumed)
