"""Merged starts against ten plain ones, and against other libraries.

python -m benchmarks.merged_starts {speed | inertia | doubt} DATA_FOLDER

The folder holds banking77.npz and clinc150.npz, each with its sentence embeddings as X; and letter,
pbmc68k_reduced, yeast, shuttle and kdd99 as CSV files.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import combinations
from pathlib import Path

import joblib
import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, make_blobs
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

import gpustab as gs
from benchmarks import peer_loops
from benchmarks.measure import median_seconds, print_machine, print_row, read_labelled
from benchmarks.workloads import Workload, mean_inertia, ours, resamples

INITS = "k-means++", "merged"


def sentences(folder: Path, name: str) -> np.ndarray:
    return np.load(folder / f"{name}.npz")["X"].astype(float)


def one_cloud() -> np.ndarray:
    return np.random.default_rng(0).normal(size=(30_000, 8))


def speed(folder: Path, n_items: int = 100_000, k: int = 100, n_replicates: int = 4) -> None:
    """The sentences, drawn again and again with noise of a quarter of their covariance."""
    import faiss  # noqa: F401  (a library must be loaded before it can be limited)

    real = np.concatenate([sentences(folder, name) for name in ("banking77", "clinc150")])
    generator = np.random.default_rng(0)
    noise = generator.multivariate_normal(np.zeros(real.shape[1]), np.cov(real.T) / 4, n_items)
    X, counts = generator.choice(real, n_items) + noise, resamples(n_items, n_replicates)

    def by_us(init: str) -> np.ndarray:
        return ours(X, k, n_replicates, 1, init).labels

    def by_peer(fit: partial) -> np.ndarray:
        return peer_loops.fit_all(fit, X, counts, k, in_processes=False)

    fits = {
        "gpustab, ten plain starts": partial(by_us, "k-means++"),
        "gpustab, merged": partial(by_us, "merged"),
        "faiss, one random start": partial(
            by_peer, partial(peer_loops.faiss, n_init=1, at_random=True)
        ),
        "faiss, one start of k-means++": partial(by_peer, partial(peer_loops.faiss, n_init=1)),
        "scikit-learn, one start": partial(by_peer, partial(peer_loops.scikit_learn, n_init=1)),
    }
    ours(X[:999], k, 1, 1, "merged")
    labels: dict[str, np.ndarray] = {}
    with threadpool_limits(1):
        rivals = {who: lambda who=who: labels.update({who: fits[who]()}) for who in fits}
        seconds = median_seconds(rivals, 3)
    inertias = {who: mean_inertia(X, counts, labels[who]) for who in fits}
    print_row("Fit", "Seconds a replicate", "Against merged", "Inertia", header=True)
    for who in fits:
        ratio = seconds[who] / seconds["gpustab, merged"]
        excess = inertias[who] / inertias["gpustab, merged"] - 1
        print_row(who, f"{seconds[who] / n_replicates:.2f}", f"{ratio:.1f}", f"{excess:+.2%}")


def hard_sets(folder: Path) -> Iterator[Workload]:
    for name, k in ("clinc150", 150), ("banking77", 77):
        yield Workload(name, sentences(folder, name), k, 10)
    for name, k in (
        ("letter", 26),
        ("pbmc68k_reduced", 10),
        ("yeast", 10),
        ("shuttle", 7),
        ("kdd99", 3),
    ):
        yield Workload(name, read_labelled(folder, name)[0], k, 100)
    yield Workload("digits", load_digits().data, 10, 100)
    rare = make_blobs([12_000] * 5 + [60], 16, cluster_std=2.5, random_state=0)[0]
    yield Workload("blobs, one of them 0.1%", rare, 6, 100)
    yield Workload("one cloud", one_cloud(), 8, 100)


def ten_starts(X: np.ndarray, counts: np.ndarray, k: int, seed: int) -> float:
    return KMeans(k, n_init=10, random_state=seed).fit(np.repeat(X, counts, axis=0)).inertia_


def inertia(folder: Path) -> None:
    print_row("Data", "k", "Default", "Plain starts", "Merged starts", header=True)
    for name, X, k, n_replicates in hard_sets(folder):
        counts = resamples(len(X), n_replicates)
        tasks = (joblib.delayed(ten_starts)(X, row, k, seed) for seed, row in enumerate(counts))
        theirs = np.mean(joblib.Parallel(-1)(tasks))
        found = [
            mean_inertia(X, counts, ours(X, k, n_replicates, init=init).labels) for init in INITS
        ]
        default = gs.fit_ensemble(X, k, n_replicates=1).settings["init"]
        print_row(name, k, default, *(f"{value / theirs - 1:+.2%}" for value in found))


def doubt(folder: Path) -> None:
    warnings.simplefilter("ignore", gs.StabilityWarning)
    sets = [
        (name, sentences(folder, name), k) for name, k in (("clinc150", 150), ("banking77", 77))
    ]
    sets += [("one cloud", one_cloud(), k) for k in (8, 20)]
    print_row("Data", "k", "Starts", "Weak", "Clusters that hold", "ARI of replicates", header=True)
    for name, X, k in sets:
        for init in INITS:
            clusterer = gs.clusterers.KMeans(k, init=init)
            model = gs.CoreClustering(k, clusterer=clusterer, n_replicates=100, random_state=0).fit(
                X
            )
            cores, pairs = model.cores_, combinations(model.ensemble_.labels[:30], 2)
            agreement = np.mean([adjusted_rand_score(*pair) for pair in pairs])
            figures = (
                f"{cores.weak_fraction:.1%}",
                cores.verdicts.count("holds"),
                f"{agreement:.3f}",
            )
            print_row(name, k, init, *figures)


if __name__ == "__main__":
    print_machine()
    {"speed": speed, "inertia": inertia, "doubt": doubt}[sys.argv[1]](Path(sys.argv[2]))
