"""k-means on small resamples of data that may not fit in memory. A fit holds only its own rows."""

import numpy as np

from gpustab._backends.protocol import Parallelism
from gpustab._clusterers.protocol import Fits, Method, Problem, Sample, Samples
from gpustab._data.blocks import gathered, parts_of, unit_rows
from gpustab._data.dataset import Dataset
from gpustab._data.labels import NOISE
from gpustab._data.means import cluster_means
from gpustab._utils.threads import end_if_stopped


class DrawnRowsFitter:
    batch_size = 1

    def __init__(self, method: Method, problem: Problem) -> None:
        self.method = method
        self.problem = problem
        self.parallelism: Parallelism = "threads" if problem.backend == "numba" else "serial"

    def fit(self, samples: Samples) -> Fits:
        return np.array([self._fit_one(sample) for sample in samples])

    def _fit_one(self, sample: Sample) -> np.ndarray:
        X = self.problem.X
        items = np.flatnonzero(sample.counts)
        counts = sample.counts[items].astype(np.int32)
        data = Dataset(X).with_values(gathered(X, items))
        drawn = self.problem._replace(data=data, n_threads=1, precomputation="light", shortcut=None)
        fitted = np.asarray(self.method.prepare(drawn).fit(Samples([counts], [sample.seed], True)))[
            0
        ]
        labels = np.full(len(X), NOISE, np.int32)
        if sample.label_all:
            on_sphere = self.method.metric == "cosine"
            centres = cluster_means(data.values, fitted, self.method.n_clusters, counts, on_sphere)
            _label_by_centres(X, centres, on_sphere, labels)
        labels[items] = fitted
        return labels


def _label_by_centres(
    X: np.ndarray, centres: np.ndarray, on_sphere: bool, labels: np.ndarray
) -> None:
    numbers = np.flatnonzero(~np.isnan(centres[:, 0]))
    # About the middle and in its units, so that the products neither cancel nor overflow.
    origin = np.median(centres[numbers], axis=0)
    unit = abs(centres[numbers] - origin).max() or 1
    centres = (centres[numbers] - origin) / unit
    half_norms = np.square(centres).sum(axis=1) / 2
    directions = centres.T / unit
    for part in parts_of(X):
        end_if_stopped()
        rows = (unit_rows(X[part]) if on_sphere else X[part]) - origin
        labels[part] = numbers[(rows @ directions - half_norms).argmax(axis=1)]
