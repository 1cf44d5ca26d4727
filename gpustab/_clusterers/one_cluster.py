"""The fit of data that have no clusters, where k-means cannot take them."""

from dataclasses import dataclass

import numpy as np

from gpustab._backends.protocol import Parallelism
from gpustab._clusterers.distances import Kind
from gpustab._clusterers.protocol import Fitter, Footprint, Method, Problem, Samples
from gpustab._clusterers.voters.protocol import Fitted, Voters
from gpustab._data.dataset import Dataset


@dataclass(frozen=True)
class OneCluster(Method):
    n_clusters = 1
    always_labels_all = True

    def as_method(self, n_clusters: int | None) -> Method:
        return self

    @property
    def takes(self) -> Kind:
        """It looks at no value, and of these, none is looked at for it either."""
        return "similarities"

    def accept(self, data: Dataset) -> Dataset:
        return data.with_values(np.zeros((data.n_items, 1)), is_irregular=False)

    def footprint(self, problem: Problem) -> Footprint:
        return Footprint(0, 4 * problem.data.n_items)

    def prepare(self, problem: Problem) -> Fitter:
        return _Fitter()

    def voters(self, fitted: Fitted) -> Voters:
        raise ValueError('These data have no clusters for new rows to join. Fit with "segments".')


class _Fitter:
    parallelism: Parallelism = "serial"
    batch_size = 1

    def fit(self, samples: Samples) -> np.ndarray:
        return np.zeros(np.shape(samples.counts), np.int8)
