"""The host's work that no GPU and no further core can shorten, at a million items.

python -m benchmarks.host_share

On two cores, the time in which only one works is twice the time that passes, less the processor's.
A stand-in that only hands over ready labels takes the device's place.
"""

from functools import partial
from statistics import median
from unittest import mock

import numpy as np

import gpustab as gs
from benchmarks.measure import print_machine, print_row, time_in_turn
from benchmarks.workloads import blobs
from gpustab._backends.protocol import MAX_DEVICE_BATCH_LABELS, BootstrapFits
from gpustab._clusterers.kmeans.fitters import DeviceKMeansFitter
from gpustab._clusterers.named import Named
from gpustab._data.dataset import Dataset
from gpustab._fitting.collector import Collector
from gpustab._fitting.job import plan_job
from gpustab._fitting.options import options_of
from gpustab._fitting.workers import Local


class FreeDevice:
    def __init__(self, ensemble: gs.Ensemble) -> None:
        self.table = ensemble.table
        self.batch_size = MAX_DEVICE_BATCH_LABELS // ensemble.n_items

    def fit_bootstraps(self, draws, starts, out: np.ndarray) -> BootstrapFits:
        out[:] = self.table.labels[: len(out)]
        return BootstrapFits(out, self.table.drawn_bits[: len(out)].copy())


def collect(data: Dataset, ensemble: gs.Ensemble) -> None:
    k, n_replicates = ensemble.n_clusters, ensemble.n_replicates
    job = plan_job(
        data, *options_of(k, clusterer=Named("kmeans", init="k-means++"), backend="numba")
    )
    collector = Collector(n_replicates, data.n_items, k)
    with mock.patch.object(DeviceKMeansFitter, "_device", FreeDevice(ensemble)):
        place = Local(job.with_problem(backend="cupy"))
        place.run(range(n_replicates), collector.add, collector.room)


if __name__ == "__main__":
    print_machine()
    _, X, k, n_replicates = blobs(1_000_000, 32, 10, 8, 1000)
    ensemble = gs.fit_ensemble(X, k, n_replicates=n_replicates, backend="numba", random_state=0)
    options = {"backend": "numba", "n_jobs": 2}
    steps = {
        "Copying the labels": partial(collect, Dataset.of(X).converted(), ensemble),
        "find_cores": partial(gs.find_cores, ensemble, **options),
        "The scores of summary()": partial(gs.cluster_stability, ensemble, **options),
    }
    print_row("Step", "Seconds", "On one thread", header=True)
    for name, runs in time_in_turn(steps, 5).items():
        alone = median(min(run.seconds, 2 * run.seconds - run.processor_seconds) for run in runs)
        print_row(name, f"{median(run.seconds for run in runs):.2f}", f"{alone:.2f}")
