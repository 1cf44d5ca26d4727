"""Leiden beside scanpy and igraph, and what candidates save by sharing their work.

python -m benchmarks.leiden quality | speed | scale | sweep
"""

import resource
import time
import warnings
from functools import partial
from timeit import timeit
from typing import Any

import numba
import numpy as np
from scipy import sparse
from sklearn.datasets import load_digits, make_blobs
from threadpoolctl import threadpool_limits

import gpustab as gs
from benchmarks.measure import median_seconds, print_machine, print_row, run_part
from gpustab._clusterers.leiden.communities import communities
from gpustab._clusterers.leiden.graph import NeighbourTable, table_width
from gpustab._clusterers.neighbours import Search

RESOLUTIONS = [0.2, 0.5, 1.0, 1.5, 2.0]
N_REPLICATES, N_TIMED_IN_SCANPY = 100, 4


def cells(n_items: int) -> np.ndarray:
    """Fifteen groups of unequal sizes, some of which overlap."""
    sizes = np.geomspace(1, 20, 15)
    sizes = np.diff(np.rint(sizes.cumsum() / sizes.sum() * n_items), prepend=0).astype(int)
    rows = make_blobs(sizes.tolist(), 50, cluster_std=9, random_state=0)[0]
    return rows.astype(np.float32)


def scanpy_graph(rows: np.ndarray, transformer: str | None = "sklearn") -> Any:
    import scanpy

    adata = scanpy.AnnData(rows)
    scanpy.pp.neighbors(adata, use_rep="X", transformer=transformer)
    return adata


def quality() -> None:
    import igraph
    import scanpy

    sets = {
        "pbmc68k_reduced": scanpy.datasets.pbmc68k_reduced().obsm["X_pca"],
        # The pixels are whole numbers, and a little noise keeps searches from breaking ties otherwise.
        "digits": np.random.default_rng(0).normal(load_digits().data, 0.01),
        "20,000 x 50": cells(20_000),
    }
    print_row(
        "Data",
        "Resolution",
        "Largest difference in a weight",
        "Modularity",
        "igraph's",
        "Connected",
        header=True,
    )
    for name, X in sets.items():
        X = np.asarray(X, float)
        table = NeighbourTable(Search(X, "euclidean"), len(X), table_width(14, 0.8, len(X)), 2)
        rows, difference = dict[float, list](), 0.0
        for seed in range(10):
            drawn = np.random.default_rng(seed).random(len(X)) < 0.8
            graph = table.ties(drawn, 15).graph(drawn)
            ours = sparse.csr_array((graph.weights, graph.others, graph.starts))
            theirs = scanpy_graph(X[drawn]).obsp["connectivities"]
            difference, edges = (
                max(difference, abs(ours - theirs).max()),
                sparse.triu(theirs, format="coo"),
            )
            rival, weights = (
                igraph.Graph(ours.shape[0], np.c_[edges.row, edges.col]),
                edges.data.tolist(),
            )
            for resolution in (0.2, 1.0, 2.0):
                labels = communities(graph, resolution, seed).tolist()
                others = rival.community_leiden(
                    "modularity", weights, resolution, n_iterations=2
                ).membership
                parts = igraph.VertexClustering(rival, labels).subgraphs()
                scores = [rival.modularity(own, weights, resolution) for own in (labels, others)]
                rows.setdefault(resolution, []).append(
                    [*scores, all(part.is_connected() for part in parts)]
                )
        for resolution, figures in rows.items():
            own, other, connected = np.mean(figures, axis=0)
            print_row(
                name,
                resolution,
                f"{difference:.1e}",
                f"{own:.4f}",
                f"{other:.4f}",
                f"{connected:.0%}",
            )


def speed() -> None:
    import scanpy

    def loop(resolutions: list[float], transformer: str | None, n_replicates: int) -> None:
        for seed in range(n_replicates):
            drawn = np.random.default_rng(seed).permutation(len(X))[: len(X) * 4 // 5]
            adata = scanpy_graph(X[drawn], transformer)
            for resolution in resolutions:
                scanpy.tl.leiden(
                    adata, resolution, flavor="igraph", n_iterations=2, random_state=seed
                )

    def ours(resolutions: list[float], n_replicates: int) -> None:
        options = {"n_replicates": n_replicates, "n_jobs": 1, "random_state": 0}
        if resolutions[1:]:
            gs.select(X, gs.grid("leiden", resolution=resolutions), **options)
        else:
            gs.fit_ensemble(X, clusterer=gs.clusterers.Leiden(resolutions[0]), **options)

    X = cells(20_000)
    numba.set_num_threads(1)
    print_row(
        "Resolutions",
        "gpustab, s",
        "scanpy, exact search, s",
        "scanpy's default, s",
        "Times the quicker",
        header=True,
    )
    with threadpool_limits(1):
        ours(RESOLUTIONS, 2)
        loop([1.0], None, 1)
        for resolutions in ([1.0], RESOLUTIONS):
            rivals = {
                own: partial(loop, resolutions, own, N_TIMED_IN_SCANPY) for own in ("sklearn", None)
            }
            own, *others = median_seconds(
                {"ours": partial(ours, resolutions, N_REPLICATES), **rivals}, 2
            ).values()
            others = [seconds * N_REPLICATES / (N_TIMED_IN_SCANPY) for seconds in others]
            print_row(
                len(resolutions),
                f"{own:.1f}",
                *(f"{one:.0f}" for one in others),
                f"{min(others) / own:.1f}",
            )


def scale() -> None:
    candidates = gs.grid("leiden", resolution=RESOLUTIONS)
    choose = partial(gs.select, candidates=candidates, n_replicates=N_REPLICATES, random_state=0)
    choose(cells(1000)).summary()
    X, start = cells(200_000), time.perf_counter()
    choice = choose(X)
    chosen = time.perf_counter() - start
    seconds = chosen, timeit(choice.cores, number=1), timeit(choice.summary, number=1)
    print(choice, "\n")
    print_row("Choice, s", "Its cores, s", "All the others' cores, s", "Peak, GB", header=True)
    print_row(
        *(f"{own:.0f}" for own in seconds),
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f}",
    )


def sweep() -> None:
    print_row("hclust on", "One k, s", "k = 2 to 10, s", "Ratio", header=True)
    for n_items in (150, 500, 2000):
        X = make_blobs(n_items, 20, centers=5, cluster_std=4, random_state=0)[0]
        options = {"clusterer": "hclust", "n_jobs": 1, "random_state": 0}
        rivals = {str(ks): partial(gs.select_k, X, ks, **options) for ks in ([5], range(2, 11))}
        one, many = median_seconds(rivals, 3).values()
        print_row(f"{n_items:,} x 20", f"{one:.2f}", f"{many:.2f}", f"{many / one:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gs.StabilityWarning)
    print_machine()
    run_part([quality, speed, scale, sweep], __doc__)
