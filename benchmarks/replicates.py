"""Fitting replicates, against hand-written loops over three libraries.

python -m benchmarks.replicates [DATA_FOLDER] [--repeats N]    (the folder adds letter)
"""

import argparse
import os
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from unittest import mock

import joblib
import numpy as np

import gpustab as gs
from benchmarks import peer_loops
from benchmarks.measure import median_seconds, print_machine, print_row
from benchmarks.workloads import Workload, mean_inertia, resamples, workloads

N_CORES = joblib.cpu_count()
PEERS = {
    "scikit-learn": peer_loops.scikit_learn,
    "intelex": peer_loops.intelex,
    "faiss": peer_loops.faiss,
}


def ours(X: np.ndarray, k: int, n_replicates: int, n_jobs: int = -1) -> gs.Ensemble:
    """The rivals fit no reference clustering, so one is supplied."""
    options = {"reference": np.zeros(len(X), int), "backend": "numba", "random_state": 0}
    return gs.fit_ensemble(X, k, n_replicates=n_replicates, n_jobs=n_jobs, **options)


def side_by_side(X: np.ndarray, k: int, n_replicates: int) -> None:
    """A whole job on each core: the most that this machine's cores can give together."""
    with ThreadPoolExecutor(N_CORES) as pool:
        list(pool.map(lambda _: ours(X, k, n_replicates, 1), range(N_CORES)))


@cache
def _workload(folder: str | None, index: int) -> Workload:
    return list(workloads(folder))[index]


def _ours_on(folder: str | None, index: int) -> None:
    ours(*_workload(folder, index)[1:])


def avx2_process() -> Executor:
    """A process in which Numba compiles for Haswell. The rivals keep all that the processor has."""
    with mock.patch.dict(os.environ, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="+avx2"):
        process = ProcessPoolExecutor(1, get_context("spawn"))
        process.submit(int).result()
    return process


def fastest_loop(fit: Callable, X: np.ndarray, counts: np.ndarray, k: int) -> Callable:
    """Try a process per core against the library's own threads, on a few replicates."""
    ways, few = (True, False), counts[: 2 * max(1, len(counts) // 16)]
    for way in ways:
        peer_loops.fit_all(fit, X[:99], counts[:4, :99], 2, way)
    seconds = median_seconds(
        {way: partial(peer_loops.fit_all, fit, X, few, k, way) for way in ways}, 1
    )
    return partial(peer_loops.fit_all, fit, X, counts, k, min(ways, key=seconds.get))


def compare(workload: Workload, on_avx2: Callable, repeats: int) -> None:
    name, X, k, m = workload
    counts, labels = resamples(len(X), m), {}
    if not np.array_equal(ours(X, k, m).in_bag, counts > 0):
        raise SystemExit("The rivals would not get gpustab's resamples.")
    on_avx2().result()
    fits = {"ours": lambda: ours(X, k, m).labels}
    fits |= {peer: fastest_loop(fit, X, counts, k) for peer, fit in PEERS.items()}
    rivals = {"one thread": partial(ours, X, k, m, 1), "avx2": lambda: on_avx2().result()}
    rivals["side by side"] = partial(side_by_side, X, k, m)
    rivals |= {who: lambda who=who: labels.update({who: fits[who]()}) for who in fits}
    seconds = median_seconds(rivals, repeats)
    inertia = {who: mean_inertia(X, counts, labels[who]) for who in fits}
    cells = [
        f"{1000 * seconds[who] / m:,.{2 if seconds[who] < m / 100 else 0}f}"
        + f" ({inertia[who] / inertia['scikit-learn'] - 1:+.2%})" * (who != "scikit-learn")
        for who in fits
    ]
    own, fastest = seconds["ours"], min(seconds[peer] for peer in PEERS)
    ratios = seconds["scikit-learn"] / own, fastest / own, fastest / seconds["avx2"]
    one = seconds["one thread"]
    scaling = f"{one / own:.2f}x ({N_CORES * one / seconds['side by side']:.2f}x)"
    print_row(name, m, *cells, *(f"{ratio:.1f}x" for ratio in ratios), scaling)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    print_machine()
    ratio_names = (
        "Against scikit-learn",
        "Against the fastest",
        "With AVX2 only",
        "Against one thread",
    )
    print_row("Workload", "Replicates", "gpustab", *PEERS, *ratio_names, header=True)
    with avx2_process() as process:
        for index, workload in enumerate(workloads(arguments.folder)):
            on_avx2 = partial(process.submit, _ours_on, arguments.folder, index)
            compare(workload, on_avx2, arguments.repeats)
