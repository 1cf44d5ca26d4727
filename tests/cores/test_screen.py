"""The screen and the streamed search change the cost of a core, never its size."""

import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpustab as gs
from gpustab._backends import get_backend
from gpustab._cores import candidate_graph
from gpustab._cores.clique import streamed
from gpustab._cores.clique.bitsets import pack_rows
from gpustab._cores.item_screen import Screen
from gpustab._cores.pair_screen import find_doubtful
from gpustab._pairs.link_rule import LinkRule
from tests import naive
from tests.cases import ODD_SHAPES, wavering_labels, with_peak_bytes

pytestmark = pytest.mark.filterwarnings("ignore:.*replicates are too few")
RULES = [(0.1, None), (0.3, None), (0.35, 0.9)]


@pytest.fixture
def screened(monkeypatch):
    """`find_cores` with every cluster screened, in strips and blocks so small that edges are hit."""

    def find(*arguments, twice=True, **options):
        with monkeypatch.context() as patch:
            patch.setattr(candidate_graph, "MAX_UNSCREENED_ITEMS", 0)
            patch.setattr(candidate_graph, "MIN_UNPROVEN_PAIRS", 0 if twice else np.inf)
            patch.setattr(streamed, "STRIP_ROWS", 23)
            patch.setattr(streamed, "BLOCK_COLUMNS", 70)
            return gs.find_cores(*arguments, **options)

    return find


def link_matrix(labels, in_bag, reference, *rule):
    """test_cores checks the table against exact arithmetic, which is too slow for these sizes."""
    together, present = naive.broadcast_pair_counts(labels, in_bag)
    return together >= LinkRule.of(reference, *rule).needed(len(labels))[present]


def assert_cliques(cores, linked):
    for cluster in range(len(cores.exact)):
        assert naive.is_clique(linked, np.flatnonzero(cores.labels == cluster))


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("rule", RULES)
def test_slacks_prove_many_links_and_no_false_one(rule, noise):
    n_proven = 0
    for seed, drawn in enumerate([0.3, 0.63, 0.8, 0.9, 1.0, np.linspace(0.4, 1, 120)]):
        labels, in_bag, reference = wavering_labels(seed, 120, 300, 2 + seed, noise, drawn)
        table = gs.Ensemble.from_labels(labels, in_bag, reference).table
        items, needed = np.flatnonzero(reference == 1), LinkRule.of(reference, *rule).needed(300)
        slack = Screen(get_backend("numpy", 1).pack(table, items), needed).slacks
        proven = np.triu(slack[:, None] + slack >= 0, 1)
        linked = link_matrix(labels, in_bag, reference, *rule)
        assert linked[np.ix_(items, items)][proven].all()
        n_proven += proven.sum()
    assert n_proven > 0


def split_cluster(seed, n, m, n_splits, n_parts=2, noise=0.0, drawn=0.63):
    """One cluster, which ``n_splits`` replicates cut into slices. Noise takes the last slice's place."""
    rng = np.random.default_rng(seed)
    heights = rng.normal(size=(n_splits, 6)) @ rng.normal(size=(6, n))
    labels = np.zeros((m, n), np.int8)
    labels[:n_splits] = heights.argsort().argsort() * n_parts // n
    is_noise = (labels == n_parts - 1) & (rng.random((m, 1)) < noise)
    labels = np.where(is_noise, -1, (labels + rng.integers(n_parts, size=(m, 1))) % n_parts)
    return rng.permutation(labels), rng.random((m, n)) < drawn, np.zeros(n, int)


def both_screens(labels, in_bag, reference, alpha, confidence=None):
    table, items = (
        gs.Ensemble.from_labels(labels, in_bag, reference).table,
        np.arange(len(reference)),
    )
    needed = LinkRule.of(reference, alpha, confidence).needed(len(labels))
    screen = Screen(get_backend("numpy", 1).pack(table, items), needed)
    slack, second = screen.slacks, screen.second()
    doubtful = [find_doubtful(*second, 1, items, items[[item]]) for item in items]
    return slack[:, None] + slack >= 0, ~np.array(doubtful), second


@pytest.mark.parametrize("noise", [0, 0.5, 1])
@pytest.mark.parametrize(("n_splits", "n_parts"), [(45, 2), (40, 3), (130, 2), (100, 5)])
def test_the_second_screen_proves_more_links_and_no_false_one(n_splits, n_parts, noise):
    n_gained = n_unlinked = 0
    for seed, (alpha, drawn) in enumerate([(0.06, 1), (0.1, 0.9), (0.2, 1), (0.3, 0.63)]):
        case = split_cluster(seed, 90, 400, n_splits, n_parts, noise, drawn)
        first, second, _ = both_screens(*case, alpha)
        linked = link_matrix(*case, alpha, None)
        assert linked[second].all()
        assert second[first].all()
        n_gained, n_unlinked = n_gained + (second & ~first).sum(), n_unlinked + (~linked).sum()
    assert min(n_gained, n_unlinked) > 0


def test_with_all_items_drawn_and_two_parts_the_second_screen_is_the_link_rule():
    case = split_cluster(0, 90, 400, 70, drawn=1)
    together, _ = naive.broadcast_pair_counts(*case[:2])
    least = LinkRule.of(case[2], 0.1, None).needed(400)[400]
    assert_array_equal(both_screens(*case, 0.1)[1], together >= least)


@pytest.mark.parametrize("drawn", [0.2, 0.5, 0.63])
@pytest.mark.parametrize("m", [290, 320, 333, 352])
def test_with_few_splits_and_any_draws_the_second_screen_is_the_link_rule(m, drawn):
    n_mixed = 0
    for rule in [(0.04, None), (0.1, None), (0.2, 0.5), (0.3, 0.9), (0.6, 0.9)]:
        case = split_cluster(m, 70, m, 30, drawn=drawn)
        linked = link_matrix(*case, *rule)
        assert_array_equal(both_screens(*case, *rule)[1], linked)
        n_mixed += 0.05 < linked.mean() < 0.95
    assert n_mixed > 0


@pytest.mark.parametrize("rule", [(0.1, None), (0.07, None), (0.1, 0.95)])
def test_slacks_need_at_most_one_spare_disagreement_at_any_presence(rule):
    # Items never miss or stray in the same replicate, so the slacks' worst case is the truth.
    n_false = n_proven = n_spare = 0
    for n_missed in range(0, 150, 7):
        labels, in_bag = np.zeros((700, 41), int), np.ones((700, 41), bool)
        in_bag[:n_missed, 0], in_bag[n_missed : 2 * n_missed, 1:] = False, False
        for item in range(1, 41):
            labels[300 + np.arange(9 * item, 11 * item - item % 3) % 400, item] = 1
        case = labels, in_bag, np.zeros(41, int)
        together, present = (counts[0, 1:] for counts in naive.broadcast_pair_counts(*case[:2]))
        spare = together - LinkRule.of(case[2], *rule).needed(700)[present]
        proven = both_screens(*case, *rule)[0][0, 1:]
        assert proven[spare >= 1].all()
        n_false, n_spare = n_false + (proven & (spare < 0)).sum(), n_spare + (spare == 0).sum()
        n_proven += (proven & (spare == 0)).sum()
    assert n_false == 0
    assert n_proven > n_spare / 2


@pytest.mark.parametrize("n_cols", [0, 1, 15, 17, 511, 513, 1100])
def test_a_row_is_doubtful_if_any_one_column_makes_it_so(n_cols):
    _, proven, second = both_screens(*split_cluster(0, 90, 400, 45, drawn=1), 0.1)
    row = np.flatnonzero(~proven.all(axis=1))[:1]
    cols = np.resize(np.flatnonzero(proven[row[0]]), n_cols)
    assert not find_doubtful(*second, 2, row, cols)[0]
    for place in range(n_cols - 1, -1, -97):
        spoiled = np.where(np.arange(n_cols) == place, proven[row[0]].argmin(), cols)
        assert find_doubtful(*second, 2, row, spoiled)[0]
    assert find_doubtful(*second, 2, row, np.full(n_cols, proven[row[0]].argmin()))[0] == (
        n_cols > 0
    )


def test_presences_that_are_slow_to_prove_a_row_are_left_to_the_backend():
    _, proven, second = both_screens(*split_cluster(0, 90, 1000, 1, drawn=0.2), 0.1)
    assert proven.all()
    assert find_doubtful(*second, 1, np.arange(45), np.resize(np.arange(45, 90), 256)).all()


def test_a_few_columns_together_are_proven_as_each_is_alone():
    _, proven, second = both_screens(*split_cluster(0, 90, 400, 32), 0.1)
    outcomes = []
    for cols in np.random.default_rng(0).integers(90, size=(30, 20)):
        outcomes.append(find_doubtful(*second, 1, np.arange(90), cols))
        assert_array_equal(outcomes[-1], ~proven[:, cols].all(axis=1))
    assert 0 < np.mean(outcomes) < 1


@pytest.mark.parametrize(("rule", "noise"), list(zip(RULES * 2, [0] * 3 + [0.1] * 3, strict=True)))
def test_screened_cores_are_cliques_of_the_same_size(screened, backend, rule, noise):
    for seed, (n, m, k) in enumerate([*ODD_SHAPES[:7], (300, 200, 2), (250, 100, 3)]):
        labels, in_bag, reference = wavering_labels(seed, n, m, k, noise, 0.7 + seed % 3 / 8)
        ensemble = gs.Ensemble.from_labels(labels, in_bag, reference)
        cores = screened(ensemble, *rule, backend=backend)
        assert_cliques(cores, link_matrix(labels, in_bag, reference, *rule))
        assert cores.exact.all()
        assert_array_equal(cores.core_sizes, gs.find_cores(ensemble, *rule).core_sizes)
        assert_array_equal(cores.labels, screened(ensemble, *rule, twice=False).labels)


@pytest.mark.parametrize("seed", range(40))
def test_the_streamed_search_on_any_graph(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(streamed, "STRIP_ROWS", int(rng.integers(1, 30)))
    monkeypatch.setattr(streamed, "BLOCK_COLUMNS", int(rng.integers(1, 30)))
    risk = rng.random(int(rng.integers(2, 70))) ** rng.uniform(0, 4)
    conflicts = np.triu(rng.random((len(risk),) * 2) < np.outer(risk, risk) * rng.random() ** 2, 1)
    linked = ~(conflicts | conflicts.T)
    size = naive.clique_size_milp(linked)
    proven = linked & (rng.random(linked.shape) < 0.98)

    def search(memory, proven):
        return streamed.streamed_clique(
            lambda rows, cols: pack_rows(linked[np.ix_(rows, cols)]),
            lambda rows, cols: ~proven[np.ix_(rows, cols)].all(axis=1),
            np.zeros(len(risk), int),
            streamed.Budget(10**6, memory),
            lambda steps: None,
        )

    for memory in (10**6, 50):
        found, bound = search(memory, proven)
        assert_array_equal(found, search(memory, np.zeros_like(linked))[0])
        assert naive.is_clique(linked, found)
        assert len(found) <= size <= bound
        assert len(found) == bound or memory == 50


@pytest.fixture
def counted(monkeypatch):
    """The number of pairs in each block that the Numba backend links."""
    sizes, kind = [], type(get_backend("numba", 1))
    link = kind.link

    def counting(self, rows, cols, needed):
        sizes.append(rows.n_items * cols.n_items)
        return link(self, rows, cols, needed)

    monkeypatch.setattr(kind, "link", counting)
    return sizes


def test_a_stable_cluster_is_hardly_counted(counted):
    rng = np.random.default_rng(0)
    labels = np.zeros((400, 50_000), np.int8)
    labels[:, :10] = rng.integers(2, size=(400, 10))
    in_bag = rng.integers(10, size=labels.shape, dtype=np.int8) < 7
    ensemble = gs.Ensemble.from_labels(labels, in_bag, np.zeros(50_000, int))
    cores = gs.find_cores(ensemble)
    assert (np.flatnonzero(cores.labels).tolist(), cores.exact.all()) == (list(range(10)), True)
    assert sum(counted) <= 10 * 50_000


# The second rule needs 266 presences here, about as many as alpha=0.1 does for a million items.
@pytest.mark.parametrize(("drawn", "rule"), [(0.5, (0.1, None)), (0.632, (0.075, 0.95))])
def test_a_stable_cluster_of_seldom_present_pairs_is_hardly_counted(counted, drawn, rule):
    labels, in_bag, reference = split_cluster(0, 10_000, 1000, 1, drawn=drawn)
    ensemble = gs.Ensemble.from_labels(labels, in_bag, reference)
    planes = get_backend("numba", 1).pack(ensemble.table, np.arange(10_000))
    slack = Screen(planes, LinkRule.of(reference, *rule).needed(1000)).slacks
    assert np.mean(slack >= 0) < 0.5
    cores = gs.find_cores(ensemble, *rule)
    assert (cores.weak_fraction, cores.exact.all()) == (0, True)
    assert sum(counted) < 10_000**2 / 100


def test_a_cluster_that_one_replicate_in_twenty_splits_is_hardly_counted(counted):
    labels, in_bag, reference = split_cluster(0, 10_000, 1000, 50)
    ensemble = gs.Ensemble.from_labels(labels, in_bag, reference)
    planes = get_backend("numba", 1).pack(ensemble.table, np.arange(10_000))
    slack = Screen(planes, LinkRule.of(reference, 0.1, None).needed(1000)).slacks
    assert np.mean(slack >= 0) < 0.5
    cores = gs.find_cores(ensemble)
    assert (cores.weak_fraction, cores.exact.all()) == (0, True)
    assert sum(counted) < 10_000**2 / 100


@pytest.mark.parametrize(("max_memory", "n_at_once"), [(10**9, 4), (10_100, 2), (9_900, 1)])
def test_clusters_are_searched_side_by_side_as_far_as_memory_allows(
    monkeypatch, max_memory, n_at_once
):
    """Searching 100 items takes four copies of 100 x 100 bits: 5,000 bytes."""
    labels, in_bag, _ = wavering_labels(0, 400, 200, 4)
    ensemble = gs.Ensemble.from_labels(labels, in_bag, np.arange(400) % 4)
    expected = gs.find_cores(ensemble, n_jobs=1).labels
    searching, crowds, meeting = [], [], threading.Barrier(n_at_once, timeout=60)
    search = candidate_graph.largest_clique

    def search_in_company(*given):
        searching.append(None)
        meeting.wait()
        time.sleep(0.05)  # Time enough for one more to come in, if it may.
        crowds.append(len(searching))
        meeting.wait()
        searching.pop()
        return search(*given)

    monkeypatch.setattr(candidate_graph, "largest_clique", search_in_company)
    assert_array_equal(gs.find_cores(ensemble, max_memory=max_memory, n_jobs=4).labels, expected)
    assert crowds == 4 * [n_at_once]


def test_an_unstable_cluster_stays_within_the_budgets():
    rng = np.random.default_rng(0)
    angles = rng.random(40_000) + rng.random((64, 1))
    ensemble = gs.Ensemble.from_labels(
        (2 * angles).astype(np.int8) % 2, None, np.zeros(40_000, int)
    )
    with pytest.warns(gs.StabilityWarning, match="max_memory"):
        cores, peak = with_peak_bytes(
            lambda: gs.find_cores(ensemble, max_nodes=100, max_memory=10**5)
        )
    assert peak < 40_000**2 / 8 / 2
    core = np.flatnonzero(cores.labels == 0)
    assert not cores.exact[0]
    assert 400 < len(core) < cores.upper_bound[0] < 20_000
    assert gs.cooccurrence(ensemble, core, core).min() >= 0.9
