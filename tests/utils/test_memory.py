import tracemalloc

import numpy as np
import pytest

import gpustab as gs
from gpustab._cores.clique.bitsets import subgraph
from gpustab._scores.jaccard import jaccard_and_sums
from gpustab._selection import feasibility
from gpustab._utils.memory import cgroup_headroom
from gpustab._voting import ballots
from tests.cases import random_labels, with_peak_bytes


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        (
            "0::/pod/job\n",
            {
                "pod/memory.max": "1000",
                "pod/memory.current": "700",
                "pod/memory.stat": "anon 600\ninactive_file 100\n",
                "pod/job/memory.max": "max",
            },
            [400],
        ),
        (
            "3:cpu:/other\n2:memory:/docker/abc\n",
            {
                "memory/memory.limit_in_bytes": "2000",
                "memory/memory.usage_in_bytes": "500",
                "memory/memory.stat": "total_inactive_file 0\n",
            },
            [1500],
        ),
        ("0::/\n", {}, []),
    ],
)
def test_container_limits_are_read(tmp_path, membership, files, expected):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert list(cgroup_headroom(tmp_path, tmp_path / "membership")) == expected


def peak_bytes(work):
    work()  # Compiling takes memory too.
    return with_peak_bytes(work)[1]


def test_a_subgraph_takes_little_more_than_its_own_size():
    """Every thread's search makes one at the same time, outside ``max_memory``."""
    graph = np.zeros((8192, 128), np.uint64)
    assert peak_bytes(lambda: subgraph(graph, np.arange(8192))) < 1.5 * graph.nbytes


def test_voting_takes_no_more_than_it_asks_for():
    labels, in_bag = random_labels(0, 5000, 200, 40)
    ensemble = gs.Ensemble.from_labels(labels, in_bag, labels[0])
    assert peak_bytes(lambda: gs.vote(ensemble)) < ballots._BYTES_PER_CELL * 5000 * 40


@pytest.mark.parametrize("pool", [False, True])
def test_huge_cross_tables_do_not_multiply_with_replicates_or_threads(pool):
    reference = np.arange(1000)

    def peak(n):
        table = gs.Ensemble.from_labels([reference] * n, reference=reference).table
        return peak_bytes(lambda: jaccard_and_sums(table, reference, pool, n))

    assert peak(4) < 1.1 * peak(1)


def by_first_feature(rows, n_clusters=2):
    return np.argsort(rows[:, 0]).argsort() * n_clusters // len(rows)


def test_the_ensembles_of_a_selection_share_one_copy_of_the_data():
    X = np.random.default_rng(0).random((300, 2000))
    options = {"clusterer": by_first_feature, "n_replicates": 4, "random_state": 0}
    expected = gs.fit_ensemble(X, 4, label_undrawn=True, **options).labels
    tracemalloc.start()
    chosen = gs.select_k(X, range(2, 8), "instability_model_free", **options)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert X.nbytes < held < 2 * X.nbytes
    X[:] = 0
    np.testing.assert_array_equal(chosen.ensembles[4].labels, expected)


def test_data_that_cannot_be_copied_are_labelled_at_once(set_free_memory):
    X = np.random.default_rng(0).random((1500, 2))
    D = np.linalg.norm(X[:, None] - X, axis=2)
    options = {
        "clusterer": gs.clusterers.PAM(3, metric="precomputed"),
        "resampler": gs.resamplers.Subsample(size=100),
        "n_replicates": 4,
        "random_state": 0,
    }
    expected = gs.fit_ensemble(D, **options).labels
    set_free_memory(D.nbytes // 2)
    tracemalloc.start()
    ensemble = gs.fit_ensemble(D, **options)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < D.nbytes / 10
    D[:] = 0
    np.testing.assert_array_equal(ensemble.labels, expected)


def test_a_fit_that_may_not_fit_is_announced(set_free_memory):
    X = np.random.default_rng(0).random((2000, 100))
    set_free_memory(2 * X.nbytes)
    gs.fit_ensemble(X, 2, n_replicates=2, backend="numba")
    with pytest.warns(gs.StabilityWarning, match=r"Even on one core.*3\.2 MB.*jitter"):
        gs.fit_ensemble(X, 2, n_replicates=2, backend="numba", resampler="jitter")


@pytest.mark.parametrize(
    ("criterion", "ks", "message"),
    [
        ("pac", range(2, 11), "1,000 replicates of 150 items for 9 candidates"),
        ("pair_jaccard", [2], "all pairs"),
    ],
)
def test_a_selection_too_large_is_refused_before_any_fit(
    iris, set_free_memory, criterion, ks, message
):
    def clusterer(rows, n_clusters):
        pytest.fail("A fit was made")

    set_free_memory(10**6)
    with pytest.raises(gs.TooLargeError, match=message):
        gs.select_k(iris, ks, criterion, clusterer=clusterer, n_replicates=1000)


def test_criteria_with_fits_of_their_own_need_no_room_for_labels(iris, set_free_memory):
    set_free_memory(10**6)
    assert not gs.select_k(iris, [2], "jump", n_replicates=10**6).ensembles


def test_pair_jaccard_takes_about_what_it_asks_for(iris):
    peak = peak_bytes(lambda: gs.select_k(iris, [2], "pair_jaccard", n_replicates=1000))
    assert 0.75 < peak / (feasibility._BYTES_PER_COMPARISON * 1000 * 999 / 2) < 1.25


def test_slope_holds_no_matrix_of_distances():
    X = np.random.default_rng(0).random((6000, 2))
    gs.select_k(X[:100], [2], "slope")
    assert with_peak_bytes(lambda: gs.select_k(X, [2], "slope"))[1] < 8 * len(X) ** 2 / 2
