import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpustab as gs
from gpustab._cores.clique.bitsets import members, pack_rows, subgraph
from gpustab._cores.clique.degrees import degeneracy_order, greedy_clique
from gpustab._cores.clique.reductions import reduce
from gpustab._utils.threads import run_interruptibly, stop_signal
from tests import naive


def random_graph(seed, n, density):
    upper = np.triu(np.random.default_rng(seed).random((n, n)) < density, 1)
    return upper | upper.T


@pytest.mark.parametrize("density", [0, 0.2, 0.5, 0.8, 0.9, 0.96, 1])
def test_sizes_equal_networkx(density):
    for seed in range(40):
        linked = random_graph(seed, 1 + seed * 7 % 32, density)
        clique = gs.max_clique(linked)
        assert naive.is_clique(linked, clique.members)
        assert clique.exact
        assert len(clique.members) == clique.upper_bound == naive.clique_size_networkx(linked)


@pytest.mark.parametrize(
    ("n", "density"), [(63, 0.93), (64, 0.95), (65, 0.97), (129, 0.975), (200, 0.988)]
)
@pytest.mark.parametrize("seed", range(3))
def test_sizes_equal_a_milp(seed, n, density):
    linked = random_graph(seed, n, density)
    clique = gs.max_clique(linked)
    assert naive.is_clique(linked, clique.members)
    assert (len(clique.members), clique.exact) == (naive.clique_size_milp(linked), True)


@pytest.mark.parametrize("seed", range(5))
def test_points_within_a_distance_of_each_other(seed):
    points = np.random.default_rng(seed).normal(size=(140, 3))
    linked = np.linalg.norm(points[:, None] - points, axis=2) < 3.6
    clique = gs.max_clique(linked)
    assert naive.is_clique(linked, clique.members)
    assert (len(clique.members), clique.exact) == (naive.clique_size_milp(linked), True)


@pytest.mark.parametrize("reach", [0.8, 1.3, 2, 2.8])
@pytest.mark.parametrize("seed", range(4))
def test_the_reductions_keep_a_largest_clique_and_leave_no_vertex_with_a_stand_in(seed, reach):
    points = np.random.default_rng(seed).normal(size=(150, 5)) * [1, 1, 0.5, 0.5, 0.5]
    linked = np.linalg.norm(points[:, None] - points, axis=2) < reach
    open_ = pack_rows(np.ones(150, bool))
    chosen = reduce(pack_rows(~linked), open_)
    rest = linked[np.ix_(members(open_), members(open_))] & ~np.eye(len(members(open_)), dtype=bool)
    assert len(rest) < 150
    size_of_rest = len(gs.max_clique(rest).members)
    assert len(chosen) + size_of_rest == naive.clique_size_networkx(linked)
    has_all_links_of = ~(~rest[:, None] & rest).any(axis=2)
    assert not (has_all_links_of & ~np.eye(len(rest), dtype=bool)).any()


@pytest.mark.parametrize("max_nodes", [1, 5, 50])
def test_a_spent_budget_gives_a_valid_clique_and_a_true_bound(max_nodes):
    linked = random_graph(0, 90, 0.75)
    with pytest.warns(gs.StabilityWarning, match="max_nodes"):
        clique = gs.max_clique(linked, max_nodes=max_nodes)
    assert not clique.exact
    assert naive.is_clique(linked, clique.members)
    assert len(clique.members) <= naive.clique_size_networkx(linked) <= clique.upper_bound


@pytest.mark.parametrize(("n", "n_kept"), [(1, 1), (64, 64), (65, 65), (300, 3), (700, 513)])
def test_a_subgraph_equals_indexing(n, n_kept):
    generator = np.random.default_rng(n)
    graph, kept = generator.random((n, n)) < 0.5, generator.permutation(n)[:n_kept]
    assert_array_equal(subgraph(pack_rows(graph), kept), pack_rows(graph[np.ix_(kept, kept)]))


@pytest.mark.parametrize("density", [0, 0.03, 0.5, 1])
@pytest.mark.parametrize("n", [1, 63, 64, 65, 200])
def test_the_order_and_the_greedy_clique_follow_their_definitions(n, density):
    conflicts = random_graph(n, n, density)
    left = list(range(n))
    for vertex in reversed(degeneracy_order(pack_rows(conflicts))):
        assert vertex == left.pop(conflicts[np.ix_(left, left)].sum(axis=1).argmax())
    assert left == []
    left = list(range(n))
    for vertex in greedy_clique(pack_rows(conflicts)):
        assert vertex == left.pop(conflicts[np.ix_(left, left)].sum(axis=1).argmin())
        left = [other for other in left if not conflicts[vertex, other]]
    assert left == []


@pytest.mark.parametrize(
    "step",
    [degeneracy_order, greedy_clique, lambda graph: subgraph(graph, np.arange(9))],
)
def test_the_steps_before_a_search_end_once_it_is_unwanted(step):
    def stopped():
        stop_signal()[0] = 1
        step(pack_rows(random_graph(0, 30, 0.5)))

    with pytest.raises(KeyboardInterrupt):
        run_interruptibly(stopped)


def test_networkx_nodes_keep_their_names():
    graph = nx.Graph([("a", "b"), ("b", (1, 2)), ("a", (1, 2)), ("b", "z"), ("z", "z")])
    assert gs.max_clique(graph).members == ["a", "b", (1, 2)]
    assert gs.max_clique(nx.Graph()).members == []


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (np.ones((2, 3), bool), "square"),
        ([[0, 1], [0, 0]], "symmetric"),
        ([[1, 0.4], [0.4, 1]], "1 - alpha"),
        (nx.DiGraph([(0, 1)]), "undirected"),
    ],
)
def test_bad_graphs(graph, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gs.max_clique(graph)


def test_a_sparse_matrix():
    graph = nx.to_scipy_sparse_array(nx.lollipop_graph(4, 3))
    assert sorted(gs.max_clique(graph).members) == [0, 1, 2, 3]
