"""Our k-means against scikit-learn's, on the same resamples.

python -m benchmarks.inertia [DATA_FOLDER]    (the folder adds yeast and letter)
"""

import sys
from pathlib import Path

import joblib
import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits, load_iris, load_wine

from benchmarks.measure import print_row, read_labelled
from benchmarks.workloads import mean_inertia
from gpustab._backends import get_backend
from gpustab._backends.protocol import KMeansSettings

RESAMPLES = 100


def compare(name: str, X: np.ndarray, k: int) -> None:
    counts = np.random.default_rng(0).multinomial(len(X), np.full(len(X), 1 / len(X)), RESAMPLES)
    engine = get_backend("numba", 1).kmeans(X, KMeansSettings(k, needs_centres=False))
    ours = mean_inertia(X, counts, engine.fit(counts, range(RESAMPLES)).labels)
    models = joblib.Parallel(-1)(
        joblib.delayed(KMeans(k, n_init=10, random_state=seed).fit)(np.repeat(X, weights, axis=0))
        for seed, weights in enumerate(counts)
    )
    theirs = mean_inertia(X, counts, [model.predict(X) for model in models])
    print_row(name, engine.dtype.__name__, f"{ours / theirs - 1:+.3%}")


if __name__ == "__main__":
    print_row("Data", "Our rows", "Mean inertia against scikit-learn", header=True)
    compare("iris", load_iris().data, 3)
    compare("wine", load_wine().data, 3)
    compare("digits", load_digits().data, 10)
    for folder in sys.argv[1:]:
        compare("yeast", read_labelled(Path(folder), "yeast")[0], 10)
        compare("letter", read_labelled(Path(folder), "letter")[0], 26)
