"""What it costs to explain a million items' clusters, and to report on many clusters.

python -m benchmarks.explaining
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from sklearn.datasets import make_blobs

import gpustab as gs
from benchmarks.measure import print_machine, print_row
from benchmarks.scale import data


def explain(n_items: int) -> np.ndarray:
    """Seconds for the cores, for the table of items with its splits, for merges, and for markers."""
    X, k, n_init = data("blobs", n_items, "")
    ensemble = gs.fit_ensemble(X, k, clusterer=gs.clusterers.KMeans(n_init=n_init), random_state=0)
    times = [time.perf_counter()]
    cores = gs.find_cores(ensemble)
    for step in (lambda: None, cores.items, cores.merges, lambda: gs.markers(cores, X)):
        step()
        times.append(time.perf_counter())
    return np.diff(times)


def reports(k: int, path: Path) -> None:
    X, _ = make_blobs(10_000, 10, centers=k, cluster_std=3, random_state=0)
    options = {"clusterer": gs.clusterers.KMeans(n_init=1), "n_replicates": 200, "random_state": 0}
    ensemble, cells = gs.fit_ensemble(X, k, **options), []
    for result in (gs.vote(ensemble), gs.find_cores(ensemble, X=X)):
        start = time.perf_counter()
        gs.report(result, path, X=X)
        cells.append(f"{time.perf_counter() - start:.1f} s, {path.stat().st_size / 1e6:.1f} MB")
    print_row(k, *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gs.StabilityWarning)
    print_machine()
    explain(100_000)  # To compile the kernels.
    seconds = explain(1_000_000)
    print_row("Cores, s", "Items and splits, s", "Merges, s", "Markers, s", "Ratio", header=True)
    print_row(*(f"{own:.2f}" for own in (*seconds, seconds[1:].sum() / seconds[0])))
    print()
    print_row("k", "Report of votes", "Report of cores", header=True)
    with tempfile.TemporaryDirectory() as folder:
        for k in (10, 100, 300):
            reports(k, Path(folder, "report.html"))
