"""The GPU against the CPU, PyTorch and cuML. Needs a GPU and CuPy; other rivals are optional.

python -m benchmarks.gpu [--json FILE] [--toy]

Every k-means fits the same resamples from the default, merged starts, from X on the host to labels
on the host. Rivals fit only a few: their time for those is scaled up, and their preparation is not.
Against PyTorch, both sides get their rows and starts ready made. Times are medians of up to three
runs, after a small one that compiles.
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
from benchmarks.workloads import Workload, blobs, embeddings, mean_inertia
from gpustab._backends import get_backend
from gpustab._backends.bootstrap import Bootstraps, bootstraps_of
from gpustab._backends.cuda.backend import describe_device
from gpustab._backends.cuda.counts.pairs import links_on_device
from gpustab._clusterers.protocol import MERGED
from gpustab._data.dataset import Dataset
from gpustab._fitting.collector import Collector
from gpustab._fitting.job import plan_job
from gpustab._fitting.options import options_of
from gpustab._fitting.workers import Local
from gpustab._utils.threads import count_threads, map_threads

Figures = Iterator[tuple[str, dict[str, Any]]]

N_COMPARED, N_FOR_CUML, N_FOR_TORCH = 2, 4, 48
ENOUGH_SECONDS = 3


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    times: list[float] = []
    while len(times) < 3 and sum(times) < ENOUGH_SECONDS:
        start, result = time.perf_counter(), work()
        cupy.cuda.runtime.deviceSynchronize()
        times.append(time.perf_counter() - start)
    return result, statistics.median(times)


def draws_of(job: Workload, n_replicates: int) -> Bootstraps:
    return bootstraps_of(0, range(n_replicates), 0, len(job.X), len(job.X))


def prepared(job: Workload, backend: str) -> Local:
    options = options_of(job.k, backend=backend, random_state=0)
    place = Local(plan_job(Dataset.of(job.X), *options).with_problem(init=MERGED))
    assert place.runner
    return place


def labels_of(place: Local, n_replicates: int) -> np.ndarray:
    collector = Collector(n_replicates, place.job.data.n_items, place.job.method.n_clusters)
    place.run(range(n_replicates), collector.add, collector.room)
    return collector.labels


class Contest:
    """One job of k-means. Inertias are those of its first resamples, against "cupy"'s."""

    def __init__(self, job: Workload) -> None:
        self.job = job
        self.counts = draws_of(job, N_COMPARED).counts()
        self.our_seconds = self.our_inertia = float("nan")

    def inertia(self, labels: np.ndarray) -> float:
        return mean_inertia(self.job.X, self.counts, labels[:N_COMPARED])

    def enter(self, backend: str, n_replicates: int) -> Figures:
        job = self.job
        labels_of(prepared(job._replace(X=job.X[: 3 * job.k]), backend), 1)
        cupy.get_default_memory_pool().free_all_blocks()
        start = time.perf_counter()
        place = prepared(job, backend)
        preparing = time.perf_counter() - start
        labels, fitting = timed(partial(labels_of, place, n_replicates))
        seconds = preparing + fitting * job.n_replicates / n_replicates
        figures = {"replicates": n_replicates, "preparing": preparing, "seconds": seconds}
        inertia = self.inertia(labels)
        if backend == "cupy":
            self.our_seconds, self.our_inertia = seconds, inertia
            figures["device_gb"] = cupy.get_default_memory_pool().total_bytes() / 1e9
        figures["against_cupy"] = seconds / self.our_seconds
        figures["inertia_ratio"] = inertia / self.our_inertia
        yield f"k-means of {job.name}, {backend}", figures

    def ten_starts(self) -> Figures:
        X, k = self.job.X, self.job.k
        fits = (
            KMeans(k, n_init=10, random_state=0).fit(X[row > 0], sample_weight=row[row > 0])
            for row in self.counts
        )
        ratio = np.mean([fit.inertia_ for fit in fits]) / self.our_inertia
        yield f"k-means of {self.job.name}, scikit-learn's ten starts", {"inertia_ratio": ratio}

    def against_torch(self, device: str, precision: str) -> Figures:
        import torch

        from benchmarks.torch_kmeans import TorchKMeans

        job, fitter = self.job, prepared(self.job, "cupy").runner.fitter
        draws = draws_of(job, min(N_FOR_TORCH, job.n_replicates))
        counts, made = draws.counts(), []
        replicates = zip(counts[:, None], np.array(draws.seeds)[:, None].tolist(), strict=True)
        map_threads(lambda one: fitter.starts(*one), replicates, count_threads(-1), made.append)
        starts = np.concatenate(made)
        our_seconds = timed(partial(fitter.fit_bootstraps, draws, starts))[1]
        rival = TorchKMeans(job.X, device, getattr(torch, precision))
        on_device = torch.from_numpy(counts).to(device)
        rival.fit(on_device[:1], starts[:1])
        labels, seconds = timed(partial(rival.fit, on_device, starts))
        figures = {"replicates": len(counts), "seconds": seconds}
        figures["against_cupy"] = seconds / our_seconds
        figures["inertia_ratio"] = self.inertia(labels) / self.our_inertia
        yield f"Lloyd's algorithm on {job.name}, PyTorch in {precision}", figures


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
    words = planes.taken_words()
    figures["on_device_seconds"] = timed(partial(links_on_device, needed, words, words, False))[1]
    yield f"links of {n_items:,} items, 1,000 replicates", figures


def whole_job(job: Workload) -> Figures:
    options = {"n_replicates": job.n_replicates, "backend": "cupy", "random_state": 0}
    model, seconds = timed(partial(gs.CoreClustering(job.k, **options).fit, job.X))
    figures = {"seconds": seconds, "weak_fraction": model.cores_.weak_fraction}
    yield f"X to cores, {job.name}", figures


def all_figures(is_toy: bool) -> Figures:
    """The most wanted first, in case time runs out. cuML is last, as it replaces CuPy's pool."""
    wide = Contest(embeddings(600, 128, 12, 64) if is_toy else embeddings(10**6, 768, 100, 200))
    narrow = Contest(blobs(500, 32, 10, 8, 64) if is_toy else blobs(10**6, 32, 10, 8, 1000))
    for contest in wide, narrow:
        yield from contest.enter("cupy", contest.job.n_replicates)
    yield from links(200 if is_toy else 50_000)
    n_cores = count_threads(-1)
    yield from wide.enter("numba", max(n_cores, N_COMPARED))
    yield from narrow.enter("numba", 8 * n_cores)
    if find_spec("torch"):
        device = "cpu" if is_toy else "cuda"
        yield from wide.against_torch(device, "float16")
        yield from narrow.against_torch(device, "float32")
    for contest in narrow, wide:
        yield from whole_job(contest.job)
    yield from narrow.ten_starts()
    for contest in (narrow, wide) if find_spec("cuml") else ():
        yield from contest.enter("cuda", N_FOR_CUML)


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
