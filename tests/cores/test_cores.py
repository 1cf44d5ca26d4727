import re

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import load_iris, load_wine

import gpustab as gs
from gpustab._pairs.link_rule import LinkRule
from tests import naive
from tests.cases import ODD_SHAPES, wavering_labels

few_replicates = pytest.mark.filterwarnings("ignore:.*replicates are too few")


def assert_largest_cliques(cores, linked):
    assert cores.exact.all()
    assert (cores.labels[cores.reference == -1] == -1).all()
    for cluster in range(len(cores.exact)):
        members = np.flatnonzero(cores.reference == cluster)
        core = np.flatnonzero(cores.labels == cluster)
        assert set(core) <= set(members)
        assert naive.is_clique(linked, core)
        size = naive.clique_size_milp(linked[np.ix_(members, members)])
        assert len(core) == cores.upper_bound[cluster] == size


@few_replicates
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(("alpha", "confidence"), [(0.1, None), (0.35, 0.9)])
@pytest.mark.parametrize(("n", "m", "k"), [*ODD_SHAPES, (150, 200, 3)])
def test_cores_are_largest_cliques(backend, n, m, k, alpha, confidence, noise):
    labels, in_bag, reference = wavering_labels(n + m, n, m, k, noise)
    ensemble = gs.Ensemble.from_labels(labels, in_bag, reference)
    cores = gs.find_cores(ensemble, alpha, confidence, backend=backend)
    assert_largest_cliques(cores, naive.link_matrix(labels, in_bag, reference, alpha, confidence))
    assert_array_equal(
        cores.labels, gs.find_cores(ensemble, alpha, confidence, backend="numpy").labels
    )


def test_a_cluster_of_several_tiles(backend):
    labels, in_bag, reference = wavering_labels(0, 1300, 90, 2)
    ensemble = gs.Ensemble.from_labels(labels, in_bag, reference)
    cores = gs.find_cores(ensemble, 0.3, backend=backend)
    linked = naive.link_matrix(labels, in_bag, reference, 0.3)
    for cluster in range(2):
        members, core = np.flatnonzero(reference == cluster), cores.labels == cluster
        assert linked[np.ix_(core, core)].all()
        assert (
            core.sum()
            == len(gs.max_clique(linked[np.ix_(members, members)]).members)
            < len(members)
        )


@pytest.mark.parametrize(
    "rule",
    [
        LinkRule(0.1, None, 10, 1),  # (9 + 1/10) / (p + 1) meets 0.9 and its like exactly.
        LinkRule(0.3, None, 1, 1),
        LinkRule(0.05, None, 150, 1),
        LinkRule(0.1, 0.95, 150, 3800),
        LinkRule(0.5, 0.875, 2, 1),  # Tails of exactly 1/8 occur.
        LinkRule(0.5, 0.5, 2, 1),
    ],
)
def test_the_link_table_is_the_rule_in_exact_arithmetic(rule):
    table = rule.needed(120).tolist()
    settings = rule.n_items, rule.alpha, rule.confidence, rule.n_pairs
    for present, needed in enumerate(table):
        assert needed > present or naive.is_linked(needed, present, *settings)
        assert needed <= 0 or not naive.is_linked(min(needed - 1, present), present, *settings)
    assert rule.least_present() == next(p for p, needed in enumerate(table) if needed <= p)


@pytest.mark.parametrize("confidence", [None, 0.95])
def test_the_number_of_replicates_that_the_warning_names_is_enough(confidence):
    def cores_with(m):
        in_bag = np.random.default_rng(0).random((m, 100)) < 0.632
        return gs.find_cores(gs.Ensemble.from_labels(np.zeros((m, 100)), in_bag), 0.1, confidence)

    with pytest.warns(gs.StabilityWarning, match="too few") as seen:
        assert cores_with(12).weak_fraction > 0.5
    enough = int(re.search(r"at least (\d+)", str(seen[0].message))[1])
    with pytest.warns(gs.StabilityWarning, match="too few"):
        cores_with(enough * 9 // 10)
    assert cores_with(enough).weak_fraction <= 0.03


def test_a_spent_budget_is_reported():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=(200, 120))
    ensemble = gs.Ensemble.from_labels(labels, reference=np.zeros(120))
    with pytest.warns(gs.StabilityWarning, match=r"clusters \[0\]"):
        cores = gs.find_cores(ensemble, 0.51, max_nodes=1)
    assert not cores.exact[0]
    assert (
        cores.core_sizes[0] <= gs.find_cores(ensemble, 0.51).core_sizes[0] <= cores.upper_bound[0]
    )


def test_graph_holds_the_links_of_one_cluster():
    labels, in_bag, reference = wavering_labels(3, 60, 150, 2)
    cores = gs.find_cores(gs.Ensemble.from_labels(labels, in_bag, reference))
    members = np.flatnonzero(reference == 1)
    graph = cores.graph(1)
    linked = naive.link_matrix(labels, in_bag, reference, 0.1)[np.ix_(members, members)]
    assert list(graph) == members.tolist()
    assert_array_equal(nx.to_numpy_array(graph) + np.eye(len(members)), linked)
    assert sum(dict(graph.nodes("core")).values()) == len(gs.max_clique(graph).members)
    with pytest.raises(ValueError, match="no cluster 2"):
        cores.graph(2)


def test_purity_leaves_out_noise_and_weak_items():
    labels = 30 * [[0, 0, 0, 1, 1, 1, -1], [0, 0, 1, 1, 1, 1, -1]]
    cores = gs.find_cores(gs.Ensemble.from_labels(labels, reference=labels[0]))
    classes = list("aabbbca")
    assert (cores.purity(classes), cores.core_purity(classes)) == (4 / 6, 4 / 5)
    assert cores.weak_fraction == 2 / 7
    assert cores.summary(classes)["core_purity"].tolist() == [1, 2 / 3]
    assert "14.3% weak and 14.3% noise" in repr(cores)


# Henelius et al. (2016), Table 4: purity, core purity and weak fraction of k-means++.
@pytest.mark.parametrize(
    ("load", "printed"), [(load_iris, (0.89, 0.98, 0.15)), (load_wine, (0.70, 0.74, 0.34))]
)
def test_the_papers_table_4(load, printed):
    X, y = load(return_X_y=True)
    cores = gs.find_cores(gs.fit_ensemble(X, 3, random_state=0))
    assert cores.exact.all()
    assert (cores.purity(y), cores.core_purity(y)) == pytest.approx(printed[:2], abs=0.03)
    assert cores.weak_fraction == pytest.approx(printed[2], abs=0.05)


@pytest.mark.parametrize("load", [load_iris, load_wine])
def test_certified_cores_hold_in_the_long_run(load):
    X = load().data
    long_run = gs.cooccurrence(gs.fit_ensemble(X, 3, n_replicates=40_000, random_state=20))
    for seed in range(20):
        labels = gs.find_cores(gs.fit_ensemble(X, 3, random_state=seed), confidence=0.95).labels
        assert np.mean(labels >= 0) > 0.4
        assert long_run[(labels[:, None] == labels) & (labels >= 0)].min() >= 0.9


@pytest.mark.parametrize("alpha", [0, 1, -0.1, float("nan"), "0.1", None])
def test_bad_alpha(alpha):
    with pytest.raises((ValueError, TypeError), match="alpha"):
        gs.find_cores(gs.Ensemble.from_labels([[0, 1]]), alpha)


def test_data_in_place_of_an_ensemble(iris):
    with pytest.raises(TypeError, match="fit_ensemble"):
        gs.find_cores(iris)


def test_stability_keeps_to_the_backend_and_threads_of_the_search(iris, monkeypatch):
    cores = gs.find_cores(gs.fit_ensemble(iris, 3, random_state=0), backend="numpy", n_jobs=1)
    monkeypatch.setattr("gpustab._cores.cores.cluster_stability", lambda _, **options: options)
    assert cores.stability == {"backend": "numpy", "n_jobs": 1}


def test_budgets_may_be_round_floats():
    ensemble = gs.Ensemble.from_labels(50 * [[0, 0, 1]])
    assert gs.find_cores(ensemble, max_nodes=1e7, max_memory=2e9).labels.tolist() == [0, 0, 1]
    with pytest.raises(TypeError, match="max_memory must be a whole number"):
        gs.find_cores(ensemble, max_memory=0.5)


def test_groups_that_are_never_drawn_together_are_pointed_out(iris):
    options = {"resampler": gs.resamplers.Subsample(size=1), "n_replicates": 200, "random_state": 0}
    halves = np.arange(150) % 2
    ensemble = gs.fit_ensemble(iris, 3, groups=halves, **options)
    for analyse in (gs.find_cores, gs.cooccurrence):
        with pytest.warns(gs.StabilityWarning, match="never together") as seen:
            analyse(ensemble)
        first, second = map(int, re.findall(r"\d+", str(seen[0].message))[:2])
        assert gs.pair_counts(ensemble)[1][first, second] == 0
    # Cores need no pair from two clusters.
    gs.find_cores(
        gs.fit_ensemble(iris, 3, groups=halves, reference=halves, clusterer="kmeans", **options)
    )
