"""The GPU against the CPU, PyTorch and cuML. Needs a GPU and CuPy; other rivals are optional.

python -m benchmarks.gpu [--json FILE] [--toy]

Every k-means fits the same resamples, from X on the host to labels on the host. PyTorch alone is
handed its resamples ready drawn. Times are medians of up to three runs, after a small one that
compiles.
"""

import argparse
import json
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import cupy
import numpy as np
from sklearn.cluster import KMeans

import gpustab as gs
from benchmarks.measure import print_machine
from benchmarks.workloads import Workload, blobs, mean_inertia
from gpustab._backends import get_backend
from gpustab._backends.bootstrap import bootstraps_of
from gpustab._backends.cuda.backend import describe_device
from gpustab._backends.cuda.counts.pairs import links_on_device
from gpustab._utils.threads import count_threads

Figures = Iterator[tuple[str, dict[str, Any]]]

# scikit-learn and cuML are too slow for all the replicates.
N_COMPARED, N_FOR_CUML = 3, 8
ENOUGH_SECONDS = 3


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    times: list[float] = []
    while len(times) < 3 and sum(times) < ENOUGH_SECONDS:
        start, result = time.perf_counter(), work()
        cupy.cuda.runtime.deviceSynchronize()
        times.append(time.perf_counter() - start)
    return result, statistics.median(times)


def counts_of(job: Workload, n_replicates: int) -> np.ndarray:
    return bootstraps_of(0, range(n_replicates), 0, len(job.X), len(job.X)).counts()


def ours(job: Workload, backend: str, n_replicates: int) -> np.ndarray:
    options = {
        "clusterer": "kmeans",
        "reference": np.zeros(len(job.X), int),
        "random_state": 0,
        "progress": False,
    }
    return gs.fit_ensemble(
        job.X, job.k, n_replicates=n_replicates, backend=backend, **options
    ).labels


class Contest:
    """One job of k-means, with scikit-learn's inertia on its first resamples."""

    def __init__(self, job: Workload) -> None:
        self.job, self.counts = job, counts_of(job, N_COMPARED)
        fits = (
            KMeans(job.k, n_init=10, random_state=0).fit(job.X[row > 0], sample_weight=row[row > 0])
            for row in self.counts
        )
        labels = np.array([fit.predict(job.X) for fit in fits])
        self.inertia = mean_inertia(job.X, self.counts, labels)
        self.our_seconds = float("nan")

    def enter(self, rival: str, fit: Callable[[int], np.ndarray], n_replicates: int = 0) -> Figures:
        n_replicates = n_replicates or self.job.n_replicates
        fit(1)
        labels, seconds = timed(partial(fit, n_replicates))
        whole = seconds * self.job.n_replicates / n_replicates
        inertia = mean_inertia(self.job.X, self.counts, labels[:N_COMPARED])
        figures = {"replicates": n_replicates, "seconds": seconds}
        if rival == "cupy":
            self.our_seconds = whole
            figures["device_gb"] = cupy.get_default_memory_pool().total_bytes() / 1e9
        figures |= {
            "against_cupy": whole / self.our_seconds,
            "inertia_ratio": inertia / self.inertia,
        }
        yield f"k-means of {self.job.name}, {rival}", figures


def by_torch(job: Workload, device: str) -> Callable[[int], np.ndarray]:
    import torch

    from benchmarks import torch_kmeans

    counts = torch.from_numpy(counts_of(job, job.n_replicates)).to(device)
    return lambda n_replicates: torch_kmeans.fit(job.X, counts[:n_replicates], job.k)


def links(n_items: int) -> Figures:
    generator = np.random.default_rng(0)
    labels = generator.integers(8, size=(1000, n_items), dtype=np.int8)
    in_bag = generator.random(labels.shape, np.float32) < 1 - np.exp(-1)
    table = gs.Ensemble.from_labels(labels, in_bag, np.zeros(n_items)).table
    needed, found, figures = np.arange(1001, dtype=np.int32) // 8, {}, {}
    for name in ("numba", "cupy"):
        backend = get_backend(name, count_threads(-1))
        planes = backend.pack(table, np.arange(n_items))
        backend.link(planes.take(slice(1)), planes, needed)
        found[name], figures[f"{name}_seconds"] = timed(
            partial(backend.link, planes, planes, needed)
        )
    if not np.array_equal(*found.values()):
        raise SystemExit("The links differ.")
    words = planes.own_words()
    figures["on_device_seconds"] = timed(partial(links_on_device, needed, words, words, False))[1]
    yield f"links of {n_items:,} items, 1,000 replicates", figures


def whole_job(job: Workload) -> Figures:
    for name in ("cupy", "numba"):
        options = {"n_replicates": job.n_replicates, "backend": name, "random_state": 0}
        model, seconds = timed(partial(gs.CoreClustering(job.k, **options).fit, job.X))
        figures = {"seconds": seconds, "weak_fraction": model.cores_.weak_fraction}
        yield f"X to cores, {job.name}, {name}", figures


def all_figures(is_toy: bool) -> Figures:
    """The most wanted first, in case time runs out. cuML is last, as it replaces CuPy's pool."""
    shapes = [(500, 64), (1500, 8)] if is_toy else [(100_000, 1000), (1_000_000, 100)]
    contests = [Contest(blobs(n_items, 32, 10, 8, m)) for n_items, m in shapes]
    for contest in contests:
        cupy.get_default_memory_pool().free_all_blocks()
        yield from contest.enter("cupy", partial(ours, contest.job, "cupy"))
    yield from links(200 if is_toy else 50_000)
    for contest in contests:
        yield from contest.enter("numba", partial(ours, contest.job, "numba"))
    for contest in contests if find_spec("torch") else ():
        yield from contest.enter("PyTorch", by_torch(contest.job, "cpu" if is_toy else "cuda"))
    yield from whole_job(contests[0].job)
    for contest in contests if find_spec("cuml") else ():
        yield from contest.enter("cuML", partial(ours, contest.job, "cuda"), N_FOR_CUML)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path, help="is brought up to date after each figure")
    parser.add_argument("--toy", action="store_true", help="sizes for a rehearsal")
    arguments, results = parser.parse_args(), {}
    print("device:", describe_device())
    print_machine()
    for work, results[work] in all_figures(arguments.toy):
        print(f"{work}:", ", ".join(f"{key} {value:.5g}" for key, value in results[work].items()))
        if arguments.json:
            arguments.json.write_text(json.dumps(results))
