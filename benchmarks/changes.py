"""Are changes and drift called real when they are, and only then?

python -m benchmarks.changes halves | drift | wide | million
python -m benchmarks.changes novelty DATA_FOLDER
"""

import subprocess
import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import make_blobs
from sklearn.metrics import roc_auc_score

import gpustab as gs
from benchmarks.measure import print_row, run_part

OPTIONS = {"n_replicates": 100, "progress": False}


def halves() -> None:
    """Blobs that may overlap, cut into as many clusters as there are, one fewer or up to two more."""
    print_row("Halves", "Clusterer", "Clusters", "Changed", "Really changed", header=True)
    for is_disjoint, method in product((True, False), ("kmeans", "leiden")):
        tallies = []
        for seed in range(40):
            generator = np.random.default_rng(seed)
            k, n_features, spread = generator.integers([3, 2, 1], [9, 12, 5])
            X = pd.DataFrame(
                make_blobs(1200, n_features, centers=k, cluster_std=spread, random_state=seed)[0]
            )
            parts = X[:600], X[600:] if is_disjoint else X.sample(600, random_state=seed)
            k = k + generator.integers(-1, 3) if method == "kmeans" else None
            fits = [
                gs.CoreClustering(k, clusterer=method, random_state=at, **OPTIONS).fit(part)
                for at, part in enumerate(parts)
            ]
            table = gs.compare(*fits, X=X if is_disjoint else None).clusters
            table = table[table["a"].isna() | ~table["a"].duplicated()]
            tallies.append([len(table), sum(table["fate"] != "same"), table["is_real"].sum()])
        print_row("Disjoint" if is_disjoint else "Overlapping", method, *np.sum(tallies, axis=0))


def customers(population: int, n_items: int, seed: int, change: str = "none") -> pd.DataFrame:
    centres = np.random.default_rng(population).normal(0, 2.5, (4 + population % 4, 5))
    generator = np.random.default_rng([population, seed])
    shares = np.full(len(centres), 1 / len(centres))
    if change == "a share is halved":
        shares[0] /= 2
        shares[1:] += shares[0] / (len(shares) - 1)
    X = centres[generator.choice(len(centres), n_items, p=shares)] + generator.normal(
        size=(n_items, 5)
    )
    X[:, 1] += {"a feature moves by 0.5": 0.5, "a feature moves by 0.05": 0.05}.get(change, 0)
    table = pd.DataFrame(np.exp(0.4 * X + 8), columns=["income", *"abcd"])
    return table.assign(income=table["income"] * (2 if change == "incomes double" else 1))


def drift() -> None:
    """Ten populations of four to seven segments, each fitted on 2,000 rows, with ten later samples."""
    cases = [("none", 1000), ("none", 50), ("a feature moves by 0.05", 20_000)]
    cases += [
        (change, 1000)
        for change in ("a share is halved", "a feature moves by 0.5", "incomes double")
    ]
    found = {}
    for population, method in product(range(10), ("kmeans", "leiden")):
        k = 4 + population % 4 if method == "kmeans" else None
        options = OPTIONS | {
            "prepare": gs.Preparation(log=True),
            "clusterer": method,
            "random_state": 0,
        }
        model = gs.CoreClustering(k, **options).fit(customers(population, 2000, 0))
        for (change, n_items), seed in product(cases, range(1, 11)):
            has_drifted = model.drift(customers(population, n_items, seed, change)).has_drifted
            found[change, n_items, method] = found.get((change, n_items, method), 0) + has_drifted
    print_row("Change", "New rows", "Drift, of 100: k-means", "Leiden", header=True)
    for case in cases:
        print_row(*case, found[*case, "kmeans"], found[*case, "leiden"])


def wide() -> None:
    """Two samples of one population, with 150 features. Any drift is false."""
    generator = np.random.default_rng(0)

    def sample(n_rows: int, distance: float, are_counts: bool) -> np.ndarray:
        centres = distance * np.eye(150)[generator.integers(3, size=n_rows)]
        rows = generator.normal(centres)
        return generator.poisson(np.exp(0.6 * rows - 2)).astype(float) if are_counts else rows

    print_row("Data", "Drift, of 40: 600 rows", "3,000 rows", header=True)
    for name, *kind in (
        ("Gaussian, clear clusters", 8, False),
        ("Gaussian, faint clusters", 1.5, False),
        ("Raw counts, clear clusters", 7, True),
        ("Raw counts, faint clusters", 3, True),
    ):
        estimator = gs.CoreClustering(3, n_replicates=64, random_state=0)
        counts = [
            sum(
                estimator.fit(sample(n, *kind)).drift(sample(n, *kind)).has_drifted
                for _ in range(40)
            )
            for n in (600, 3000)
        ]
        print_row(name, *counts)


def novelty(folder: str) -> None:
    """Fifteen random intents of clinc150.npz are held out, and clinc150_val.npz is scored."""
    first, later = (np.load(Path(folder, f"{name}.npz")) for name in ("clinc150", "clinc150_val"))
    columns = "AUC", "Novel: held out", "Others"
    print_row("Clusterer", "Seed", *columns, header=True)
    for method, seed in product(("kmeans", "leiden"), range(6)):
        held_out = np.random.default_rng(seed).permutation(150)[:15]
        k = 135 if method == "kmeans" else None
        model = gs.CoreClustering(k, clusterer=method, random_state=seed, **OPTIONS)
        model.fit(first["X"][~np.isin(first["y"], held_out)])
        is_new = np.isin(later["y"], held_out)
        scores = model.assign(later["X"])["novelty"]
        shares = (f"{np.mean(scores[rows] > 1):.1%}" for rows in (is_new, ~is_new))
        print_row(method, seed, f"{roc_auc_score(is_new, scores):.2f}", *shares)


def million() -> None:
    X, _ = make_blobs(10**6, 8, centers=10, random_state=0)
    table = pd.DataFrame(X, [f"c{at}" for at in range(len(X))])
    a = gs.fit_ensemble(table, 10, random_state=0, progress=False)
    b = gs.fit_ensemble(table.sample(frac=1, random_state=0), 11, random_state=0, progress=False)
    gs.compare(*2 * [gs.fit_ensemble(X[:100], 2)])
    start = time.perf_counter()
    gs.compare(a, b)
    print(f"In Python: {time.perf_counter() - start:.1f} s")
    with tempfile.TemporaryDirectory() as scratch:
        paths = [Path(scratch, name) for name in "ab"]
        for ensemble, path in zip((a, b), paths, strict=True):
            ensemble.save(path)
        start = time.perf_counter()
        words = "compare", *paths, "--out", Path(scratch, "changes")
        subprocess.run([sys.executable, "-m", "gpustab", *words], check=True, capture_output=True)
    print(f"The command, with its report: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gs.StabilityWarning)
    run_part([halves, drift, wide, novelty, million], __doc__)
