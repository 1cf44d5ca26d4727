"""Time, peak memory and exactness from a thousand items to a million, beside the cost model.

python -m benchmarks.scale [blobs | noise | kdd DATA_FOLDER]
python -m benchmarks.scale mapped | huge | command | neighbours | many | announced DATA_FOLDER
"""

import math
import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from timeit import timeit

import joblib
import numpy as np
import pandas as pd
from sklearn.datasets import make_blobs

import gpustab as gs
from benchmarks import embeddings
from benchmarks.measure import print_machine, print_row, read_labelled
from gpustab._clusterers.kmeans.method import MANY_ROWS


def data(kind: str, size: int, folder: str) -> tuple[np.ndarray, int, int]:
    """The rows, k, and starts for each fit."""
    if kind == "kdd":
        return read_labelled(Path(folder), "kdd99")[0], 3, 10
    if kind == "noise":
        return np.random.default_rng(0).normal(size=(size, 8)), 2, 1
    return make_blobs(size, 8, centers=5, cluster_std=4, random_state=0)[0], 5, 1


def predicted(X: np.ndarray, k: int, starts: int, m: int = 1000) -> tuple[float, float]:
    """Seconds to fit, and peak gigabytes, by the model of docs/large-data.md."""
    (n, d), cores = X.shape, joblib.cpu_count()
    distinct = len(pd.DataFrame(X).drop_duplicates())
    starts = 1 if n >= MANY_ROWS else starts
    nanoseconds = n * (20 + 1.5 * d) + 16 * starts * distinct * (0.75 + d * k / 50)
    planes = 1 + math.ceil(math.log2(k))
    n_bytes = m * n * (9 + planes * min(cores, k) / k) / 8 + n * (
        12 * d + cores * (4 * d + 8 * starts + 40)
    )
    return m * nanoseconds / cores / 1e9, 0.3 + n_bytes / 1e9


def compile_kernels() -> None:
    """Fill the cache on disk. Only large, unstable clusters use every kernel."""
    warnings.simplefilter("ignore", gs.StabilityWarning)
    X, k, n_init = data("noise", 25_000, "")
    options = {"clusterer": gs.clusterers.KMeans(n_init=n_init), "random_state": 0}
    ensemble = gs.fit_ensemble(X, k, n_replicates=200, **options)
    gs.find_cores(ensemble, max_nodes=100, max_memory=10**6).items()
    gs.vote(ensemble)


def run(kind: str, size: int, folder: str = "") -> None:
    warnings.simplefilter("ignore", gs.StabilityWarning)
    X, k, n_init = data(kind, size, folder)
    options = {"clusterer": gs.clusterers.KMeans(n_init=n_init), "random_state": 0}
    gs.find_cores(gs.fit_ensemble(X[:: 1 + len(X) // 1000], k, n_replicates=64, **options)).items()
    start = time.perf_counter()
    ensemble = gs.fit_ensemble(X, k, **options)
    fitted = time.perf_counter()
    cores = gs.find_cores(ensemble)
    end, peak = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    consensus = cores.items()["consensus"].to_numpy()
    scored = time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        ensemble.save(Path(scratch, "ensemble.npz"))
        saved = time.perf_counter()
    others = partial(gs.vote, ensemble), partial(gs.find_cores, ensemble, confidence=0.95)
    later = [scored - end, saved - scored, *(timeit(other, number=1) for other in others)]
    # The loosest members of each core, against a sample of the others.
    for cluster in range(k):
        core = np.flatnonzero(cores.labels == cluster)
        loosest = core[np.argsort(consensus[core])[:1000]]
        sample = np.append(loosest, core[:: 1 + len(core) // 5000])
        if gs.cooccurrence(ensemble, loosest, sample).min() < 0.9:
            raise SystemExit("A core holds a pair that is not linked.")
    model = predicted(X, k, n_init)
    print_row(
        f"{kind}, {len(X):,} x {X.shape[1]}, k={k}",
        f"{fitted - start:.2f} ({model[0]:.2f})",
        *(f"{seconds:.2f}" for seconds in (end - fitted, end - start)),
        f"{peak:.2f} ({model[1]:.2f})",
        f"{cores.weak_fraction:.2%}",
        "all"
        if cores.exact.all()
        else f"{cores.core_sizes.sum():,} of at most {cores.upper_bound.sum():,}",
        *(f"{seconds:.2f}" for seconds in later),
    )


if __name__ == "__main__":
    kind = sys.argv[1] if sys.argv[1:] else "blobs"
    if kind in embeddings.PARTS:
        sys.exit(embeddings.PARTS[kind](*sys.argv[2:]))
    sizes = {"blobs": [10**3, 10**4, 10**5, 10**6], "noise": [10**5], "kdd": [0]}[kind]
    print_machine()
    job = "Data", "Fit, s", "Cores, s", "Total, s", "Peak, GB", "Weak", "Exact"
    print_row(*job, "Then scores, s", "Saving, s", "Voting, s", "Certified cores, s", header=True)
    for step in (compile_kernels, *(partial(run, kind, size, *sys.argv[2:]) for size in sizes)):
        # A process each, so that every peak is its own.
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            process.submit(step).result()
