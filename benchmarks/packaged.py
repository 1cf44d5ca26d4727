"""A consensus matrix from 100 subsamples of 80%, 10 starts each, against two packaged tools.

python -m benchmarks.packaged

A rival is stopped after LIMIT seconds and charged only that.
"""

import multiprocessing
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from consensusclustering import ConsensusClustering
from pyckmeans import CKmeans
from sklearn.cluster import KMeans

import gpustab as gs
from benchmarks.measure import median_seconds, print_machine, print_row
from benchmarks.workloads import workloads

REPLICATES = 100
LIMIT = 60
MAX_ITEMS = 5000  # Both tools hold several n x n matrices.


def ours(X: np.ndarray, k: int) -> None:
    gs.cooccurrence(gs.fit_ensemble(X, k, resampler="subsample", n_replicates=REPLICATES))


def pyckmeans(X: np.ndarray, k: int) -> None:
    model = CKmeans(k, REPLICATES, p_samp=0.8, p_feat=1.0, metrics=(), n_init=10)
    model.fit(X)
    model.predict(X)


def consensusclustering(X: np.ndarray, k: int) -> None:
    ConsensusClustering(KMeans(n_init=10), k, k, REPLICATES, 0.8).fit(X)


def against(rival: Callable, X: np.ndarray, k: int, own: float) -> str:
    with multiprocessing.get_context("spawn").Pool(1) as process:
        process.apply(rival, (X[:20], 2))
        start = time.perf_counter()
        try:
            process.apply_async(rival, (X, k)).get(LIMIT)
        except multiprocessing.TimeoutError:
            return f"over {LIMIT} s (over {LIMIT / own:.0f}x)"
        seconds = time.perf_counter() - start
    return f"{seconds:.1f} s ({seconds / own:.0f}x)"


if __name__ == "__main__":
    print_machine()
    print_row("Workload", "gpustab", "pyckmeans", "consensusclustering", header=True)
    for name, X, k, _ in workloads(None):
        if len(X) <= MAX_ITEMS:
            own = median_seconds({"ours": partial(ours, X, k)}, 3)["ours"]
            cells = [against(rival, X, k, own) for rival in (pyckmeans, consensusclustering)]
            print_row(name, f"{own:.3f} s", *cells)
