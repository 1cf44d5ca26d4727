"""How well, and how fast, a model scores rows that it has not seen.

python -m benchmarks.new_rows quality [DATA_FOLDER] | speed
"""

import resource
import time
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, load_wine, make_blobs
from sklearn.metrics import confusion_matrix, pairwise_distances_argmin
from sklearn.preprocessing import scale

import gpustab as gs
from benchmarks.measure import print_machine, print_row, read_labelled, run_part

N_SPLITS, N_FRESH = 10, 100


def matched(labels: np.ndarray, reference: np.ndarray, k: int) -> np.ndarray:
    """The new rows' labels, numbered by a one-to-one matching on the old rows, which come first."""
    shared = confusion_matrix(labels[: len(reference)], reference, labels=range(k))
    return linear_sum_assignment(shared, maximize=True)[1][labels[len(reference) :]]


def one_split(X: np.ndarray, k: int, seed: int) -> list[float]:
    generator = np.random.default_rng(seed)
    X = generator.permutation(X)
    old, new = np.split(X, [3 * len(X) // 4])
    model = gs.CoreClustering(k, random_state=seed).fit(old)
    table, reference = model.assign(new), model.cores_.reference
    refit = matched(KMeans(k, n_init=10, random_state=seed).fit_predict(X), reference, k)
    centres = np.array([old[reference == own].mean(axis=0) for own in range(k)])
    resamples = (old[generator.integers(len(old), size=len(old))] for _ in range(N_FRESH))
    fits = (KMeans(k, n_init=10, random_state=at).fit(rows) for at, rows in enumerate(resamples))
    fresh = np.array([matched(fit.predict(X), reference, k) for fit in fits])
    clusters, direction = table["cluster"].to_numpy(), generator.normal(size=X.shape[1])
    # As wide as a cluster, and as far from the middle of the data as they are across.
    across = 2 * np.linalg.norm(old - old.mean(axis=0), axis=1).max()
    distant = (
        new - centres[clusters] + old.mean(axis=0) + across * direction / np.linalg.norm(direction)
    )
    return [
        np.mean(clusters == refit),
        np.mean(pairwise_distances_argmin(new, centres) == refit),
        np.mean(abs(table["probability"] - (fresh == clusters).mean(axis=0))),
        np.mean(table["status"] == "novel"),
        np.mean(model.assign(distant)["status"] == "novel"),
    ]


def quality(folder: str = "") -> None:
    cases = {
        "wine, scaled": (scale(load_wine().data), 3),
        "digits": (load_digits().data, 10),
        "overlapping blobs": (make_blobs(1000, centers=2.5 * np.eye(4, 6), random_state=0)[0], 4),
    }
    if folder:
        cases["bcw"] = read_labelled(Path(folder), "bcw")[0], 2
    headings = "Agrees with a refit", "Nearest centres do", "Error of probability", "Novel"
    print_row("Data", *headings, "Novel, if distant", header=True)
    for name, (X, k) in cases.items():
        ours, theirs, error, *novel = np.mean(
            [one_split(X, k, at) for at in range(N_SPLITS)], axis=0
        )
        print_row(
            name, f"{ours:.1%}", f"{theirs:.1%}", f"{error:.3f}", *(f"{own:.1%}" for own in novel)
        )


def speed(folder: str = "") -> None:
    X, _ = make_blobs(110_000, 16, centers=8, cluster_std=5, random_state=0)
    model = gs.CoreClustering(8, random_state=0).fit(X[:10_000])
    start = time.perf_counter()
    model.assign(X[:1])
    made = time.perf_counter()
    model.assign(X[10_000:])
    seconds, peak = time.perf_counter() - made, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print_row("Making the model, s", "100,000 new rows, s", "Peak, GB", header=True)
    print_row(f"{made - start:.1f}", f"{seconds:.1f}", f"{peak / 1e6:.2f}")


if __name__ == "__main__":
    print_machine()
    run_part([quality, speed], __doc__)
