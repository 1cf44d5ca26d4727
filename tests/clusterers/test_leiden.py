"""The neighbour table, the graph and the communities, each against a slow and obvious version."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, make_blobs

import gpustab as gs
from gpustab._clusterers.leiden.communities import communities
from gpustab._clusterers.leiden.graph import NeighbourTable, table_width
from gpustab._clusterers.neighbours import Search
from tests.cases import assert_same_ensemble


def nearest(D, queries, candidates, width):
    D = np.where(queries[:, None] == candidates, np.inf, D[np.ix_(queries, candidates)])
    order = D.argsort(axis=1, kind="stable")[:, :width]
    return candidates[order], np.take_along_axis(D, order, 1)


def fuzzy_weights(distances):
    """Section 3.1 of McInnes et al. (2018). The item itself counts as a neighbour."""
    beyond, total = distances - distances[0], np.log2(len(distances) + 1)
    return np.exp(-beyond / brentq(lambda sigma: np.exp(-beyond / sigma).sum() - total, 1e-9, 1e9))


def fuzzy_union(X, n_neighbors):
    items, A = np.arange(len(X)), np.zeros((len(X), len(X)))
    for row, others, distances in zip(
        A, *nearest(cdist(X, X), items, items, n_neighbors - 1), strict=True
    ):
        row[others] = fuzzy_weights(distances)
    return A + A.T - A * A.T


def graph_of(X, drawn, n_neighbors=15, width=40):
    table = NeighbourTable(Search(X, "euclidean"), len(X), width, 1)
    graph = table.ties(drawn, n_neighbors).graph(drawn)
    return graph, sparse.csr_array((graph.weights, graph.others, graph.starts))


@pytest.mark.parametrize(
    ("metric", "shape"),
    [
        ("euclidean", (1300, 2)),
        ("euclidean", (700, 51)),
        ("euclidean", (33, 1)),
        ("cosine", (600, 7)),
        ("correlation", (100, 9)),
        ("cityblock", (100, 3)),
    ],
)
def test_the_search_is_exact(metric, shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape) + 30 * rng.integers(3, size=(shape[0], 1))
    queries, candidates = np.arange(len(X)), np.flatnonzero(rng.random(len(X)) < 0.8)
    found = Search(X, metric).nearest(queries, candidates, 12, 2)
    assert_array_equal(found.items, nearest(cdist(X, X, metric), queries, candidates, 12)[0])


@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (2.0**-600, 0), (2.0**600, 0), (1, 2.0**40)])
def test_of_equally_near_rows_the_earlier_comes_first_in_any_unit(unit, shift):
    X, items = np.random.default_rng(0).integers(4, size=(900, 3)).astype(float), np.arange(900)
    X[::2] += shift
    found = Search(X * unit, "euclidean").nearest(items, items, 20)
    assert_array_equal(found.items, nearest(cdist(X, X), items, items, 20)[0])


@pytest.mark.parametrize("width", [0, 15, table_width(14, 0.7, 300)])
def test_a_replicates_graph_is_that_of_a_fresh_search_however_short_the_table(width):
    rng = np.random.default_rng(0)
    X, drawn = rng.normal(size=(300, 6)), rng.random(300) < 0.7
    assert_allclose(
        graph_of(X, drawn, 15, width)[1].toarray(), fuzzy_union(X[drawn], 15), atol=1e-5
    )


@pytest.mark.parametrize("resolution", [0.2, 1, 3])
def test_communities_are_connected_and_as_modular_as_louvains(resolution):
    X = load_digits().data[:600]
    graph, matrix = graph_of(X, np.ones(600, bool))
    network, scores = nx.from_scipy_sparse_array(matrix), []
    for seed in range(3):
        labels = communities(graph, resolution, seed)
        ours = [np.flatnonzero(labels == label).tolist() for label in range(labels.max() + 1)]
        assert all(nx.is_connected(network.subgraph(part)) for part in ours)
        theirs = nx.community.louvain_communities(network, resolution=resolution, seed=seed)
        scores.append(
            [nx.community.modularity(network, own, resolution=resolution) for own in (ours, theirs)]
        )
    ours, theirs = np.mean(scores, axis=0)
    assert ours > theirs - 0.005


def test_an_undrawn_item_takes_its_neighbours_vote():
    X, groups = make_blobs([40, 90, 60], 5, cluster_std=0.3, random_state=0)
    ensemble = gs.fit_ensemble(X, clusterer=gs.clusterers.Leiden(0.1), n_replicates=8)
    assert not ensemble.in_bag.all(axis=1).any()
    for labels in ensemble.labels:
        assert_array_equal(labels[:, None] == labels, groups[:, None] == groups)


def test_an_undrawn_item_between_communities_joins_the_one_with_its_strongest_ties():
    X, simpler = np.random.default_rng(0).random((200, 2)), []
    ensemble = gs.fit_ensemble(X, clusterer="leiden", n_replicates=8, random_state=0)
    for labels, drawn in zip(ensemble.labels, ensemble.in_bag, strict=True):
        found = nearest(cdist(X, X), np.flatnonzero(~drawn), np.flatnonzero(drawn), 14)
        for label, others, distances in zip(labels[~drawn], *found, strict=True):
            ties = np.bincount(labels[others], fuzzy_weights(distances))
            assert label == ties.argmax()
            simpler.append(label == [labels[others[0]], np.bincount(labels[others]).argmax()])
    # Neither the nearest neighbour alone nor a count of heads would pass.
    assert not np.all(simpler, axis=0).any()


def test_threads_and_a_checkpoint_change_nothing(tmp_path):
    X, options = load_digits().data[:300], {"clusterer": "leiden", "random_state": 1}
    gs.fit_ensemble(X, n_replicates=7, checkpoint=tmp_path, n_jobs=2, **options)
    resumed = gs.fit_ensemble(X, n_replicates=20, checkpoint=tmp_path, n_jobs=2, **options)
    assert_same_ensemble(resumed, gs.fit_ensemble(X, n_replicates=20, n_jobs=1, **options))


def test_distances_give_what_their_points_do():
    X, options = np.random.default_rng(0).random((120, 3)), {"n_replicates": 5, "random_state": 0}
    by_matrix = gs.clusterers.Leiden(metric="precomputed")
    assert_array_equal(
        gs.fit_ensemble(cdist(X, X), clusterer=by_matrix, **options).labels,
        gs.fit_ensemble(X, clusterer="leiden", **options).labels,
    )


@pytest.mark.parametrize(
    ("settings", "k", "message"),
    [
        ({"resolution": 0}, None, "above 0"),
        ({"n_neighbors": 1}, None, "n_neighbors"),
        ({"n_neighbors": 500}, None, "Lower it"),
        ({}, 3, "number of clusters"),
    ],
)
def test_bad_settings_are_refused(iris, settings, k, message):
    with pytest.raises(ValueError, match=message):
        gs.fit_ensemble(iris, k, clusterer=gs.clusterers.Leiden(**settings))
