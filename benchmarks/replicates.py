"""Fitting replicates, against hand-written loops over three libraries.

python -m benchmarks.replicates [DATA_FOLDER] [--repeats N]    (the folder adds letter)
"""

import argparse
import os
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import cache, partial
from itertools import product
from multiprocessing import get_context
from unittest import mock

import numpy as np

from benchmarks import peer_loops
from benchmarks.measure import median_seconds, print_machine, print_row
from benchmarks.workloads import Workload, mean_inertia, ours, resamples, workloads

PEERS = {
    "scikit-learn": peer_loops.scikit_learn,
    "intelex": peer_loops.intelex,
    "faiss": peer_loops.faiss,
}
WAYS = {"in processes": True, "on its own threads": False}
# faiss's threads spin for about 10 ms after it returns, on a core that the next in turn needs.
PAUSE_SECONDS = 0.05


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


def compare(workload: Workload, on_avx2: Callable, repeats: int) -> None:
    name, X, k, m = workload
    counts, labels = resamples(len(X), m), {}
    if not np.array_equal(ours(X, k, m).in_bag, counts > 0):
        raise SystemExit("The rivals would not get gpustab's resamples.")
    on_avx2().result()
    fits = {"ours": lambda: ours(X, k, m).labels}
    # Both ways are timed in full: on a noisy machine, a short trial can pick the slower one.
    for (peer, fit), (way, in_processes) in product(PEERS.items(), WAYS.items()):
        peer_loops.fit_all(fit, X[:99], counts[:4, :99], 2, in_processes)
        fits[f"{peer} {way}"] = partial(peer_loops.fit_all, fit, X, counts, k, in_processes)
    rivals = {"avx2": lambda: on_avx2().result()}
    rivals |= {who: lambda who=who: labels.update({who: fits[who]()}) for who in fits}
    seconds = median_seconds(rivals, repeats, PAUSE_SECONDS)
    for peer in PEERS:
        faster = min((f"{peer} {way}" for way in WAYS), key=seconds.get)
        seconds[peer], labels[peer] = seconds[faster], labels[faster]
    inertia = {who: mean_inertia(X, counts, labels[who]) for who in ("ours", *PEERS)}
    cells = [
        f"{1000 * seconds[who] / m:,.{2 if seconds[who] < m / 100 else 0}f}"
        + f" ({inertia[who] / inertia['scikit-learn'] - 1:+.2%})" * (who != "scikit-learn")
        for who in inertia
    ]
    own, fastest = seconds["ours"], min(seconds[peer] for peer in PEERS)
    ratios = seconds["scikit-learn"] / own, fastest / own, fastest / seconds["avx2"]
    print_row(name, m, *cells, *(f"{ratio:.1f}x" for ratio in ratios))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    print_machine()
    ratio_names = "Against scikit-learn", "Against the fastest", "With AVX2 only"
    print_row("Workload", "Replicates", "gpustab", *PEERS, *ratio_names, header=True)
    with avx2_process() as process:
        for index, workload in enumerate(workloads(arguments.folder)):
            on_avx2 = partial(process.submit, _ours_on, arguments.folder, index)
            compare(workload, on_avx2, arguments.repeats)
