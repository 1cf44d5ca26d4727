import numpy as np
import pytest

import gpustab as gs
from gpustab._analysis import ballots
from gpustab._analysis.crossing import jaccard_and_sums
from gpustab._clique.bitsets import subgraph
from gpustab._runtime.memory import cgroup_headroom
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
        table = gs.Ensemble.from_labels([reference] * n, reference=reference)._table
        return peak_bytes(lambda: jaccard_and_sums(table, reference, pool, n))

    assert peak(4) < 1.1 * peak(1)
