"""The fitting jobs that the speed benchmarks share."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.datasets import load_digits, load_iris, make_blobs

import gpustab as gs
from benchmarks.measure import read_labelled
from gpustab._clusterers.named import Named
from gpustab._utils.threads import count_threads, map_threads, slices
from gpustab.resamplers import Bootstrap


class Workload(NamedTuple):
    name: str
    X: np.ndarray
    k: int
    n_replicates: int
    """Far below the usual 1,000, which the rivals would take hours over."""


def blobs(n: int, d: int, k: int, spread: float, n_replicates: int) -> Workload:
    X = make_blobs(n, d, centers=k, cluster_std=spread, random_state=0)[0]
    return Workload(f"blobs {n:,} x {d:,}, k={k}", X, k, n_replicates)


def workloads(folder: str | None) -> Iterator[Workload]:
    yield Workload("iris, k=3", load_iris().data, 3, 400)
    yield Workload("digits, k=10", load_digits().data, 10, 48)
    if folder:
        yield Workload("letter, k=26", read_labelled(Path(folder), "letter")[0], 26, 16)
    yield blobs(3000, 16, 6, 6, 96)
    yield blobs(20_000, 16, 8, 6, 16)
    yield blobs(100_000, 32, 10, 8, 16)
    yield blobs(2000, 1000, 5, 40, 40)


def embeddings(n: int, d: int, k: int, n_replicates: int) -> Workload:
    """Like sentence embeddings: overlapping topics of unequal size, and variances that fall away."""
    generator = np.random.default_rng(0)
    spreads = (1 + np.arange(d) / 10) ** -0.6
    topics = generator.normal(0, spreads, (2 * k, d))
    shares = generator.dirichlet(np.full(2 * k, 2))
    X = np.empty((n, d))

    def fill(task: tuple[slice, np.random.Generator]) -> None:
        rows, stream = X[task[0]], task[1]
        stream.standard_normal(out=rows)
        rows *= 1.5 * spreads
        rows += topics[stream.choice(2 * k, len(rows), p=shares)]

    blocks = slices(n, 2**14)
    map_threads(fill, zip(blocks, generator.spawn(len(blocks)), strict=True), count_threads(-1))
    return Workload(f"embeddings {n:,} x {d:,}, k={k}", X, k, n_replicates)


def ours(
    X: np.ndarray, k: int, n_replicates: int, n_jobs: int = -1, init: str = "k-means++"
) -> gs.Ensemble:
    """The rivals fit no reference clustering, so one is supplied."""
    options = {
        "clusterer": Named("kmeans", init=init),
        "reference": np.zeros(len(X), int),
        "backend": "numba",
        "random_state": 0,
    }
    return gs.fit_ensemble(X, k, n_replicates=n_replicates, n_jobs=n_jobs, **options)


def resamples(n_items: int, n_replicates: int) -> np.ndarray:
    """How often each item is in each of the bootstraps that gpustab draws from seed 0."""
    counts = []
    for replicate in range(n_replicates):
        bits = np.random.PCG64(np.random.SeedSequence(0, spawn_key=(replicate, 0)))
        bits.random_raw()  # The clusterer's seed.
        counts.append(Bootstrap()._counts(np.random.Generator(bits), n_items, n_items))
    return np.array(counts)


def mean_inertia(X: np.ndarray, all_counts: np.ndarray, all_labels: np.ndarray) -> float:
    """In float64, about the weighted means of the labelled clusters."""
    total, mean = 0.0, X.mean(axis=0)
    squares = np.concatenate(
        [np.square(X[rows] - mean).sum(axis=1) for rows in slices(len(X), 2**12)]
    )
    for counts, labels in zip(all_counts, all_labels, strict=True):
        drawn = np.flatnonzero(counts)
        clusters = np.unique(labels[drawn], return_inverse=True)[1]
        shape = clusters.max() + 1, len(X)
        members = sparse.csr_array((counts[drawn].astype(float), (clusters, drawn)), shape)
        masses = members.sum(axis=1)
        offsets = members @ X / masses[:, None] - mean
        total += counts @ squares - masses @ np.square(offsets).sum(axis=1)
    return total / len(all_counts)
