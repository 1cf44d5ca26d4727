"""Agglomerative clustering by SciPy, cut into a given number of clusters."""

import math
from dataclasses import dataclass

import numpy as np

from gpustab._backends.protocol import Parallelism
from gpustab._clusterers.distance_method import DistanceMethod
from gpustab._clusterers.nearest import label_by_nearest
from gpustab._clusterers.protocol import Problem, Sample, Samples
from gpustab._data.labels import NOISE
from gpustab._jit.decorators import kernel
from gpustab._utils.checks import check_choice

LINKAGES = ("complete", "single", "average", "weighted", "ward", "centroid", "median")
_BLIND_TO_DUPLICATES = ("complete", "single", "weighted", "median")
_EUCLIDEAN_ONLY = ("ward", "centroid", "median")
# Those linkages square the distances and weight them by cluster sizes. With the largest distance
# near this power of two that stays finite, and the most room is left for small ones.
_LARGEST_EXPONENT = 480


@dataclass(frozen=True)
class Hierarchical(DistanceMethod):
    linkage: str = "complete"

    def check(self, problem: Problem) -> None:
        check_choice("linkage", self.linkage, LINKAGES)
        if self.linkage in _EUCLIDEAN_ONLY and self.metric not in ("euclidean", "precomputed"):
            raise ValueError(
                f"linkage={self.linkage!r} needs metric='euclidean', got {self.metric!r}"
            )
        super().check(problem)

    def prepare(self, problem: Problem) -> "HierarchicalFitter":
        return HierarchicalFitter(self, problem)


class HierarchicalFitter:
    parallelism: Parallelism = "processes"
    batch_size = 4

    def __init__(self, method: Hierarchical, problem: Problem) -> None:
        self.method, self.distances = method, method.distances(problem)

    def fit(self, samples: Samples) -> list[np.ndarray]:
        return [self._fit_one(sample) for sample in samples]

    def _fit_one(self, sample: Sample) -> np.ndarray:
        from scipy.cluster.hierarchy import linkage

        blind = self.method.linkage in _BLIND_TO_DUPLICATES
        rows = np.flatnonzero(sample.counts) if blind else sample.rows
        node_labels = np.zeros(2 * len(rows) - 1, np.int64)
        if len(rows) > 1:
            condensed = np.empty(len(rows) * (len(rows) - 1) // 2)
            _condense(*self.distances.among(rows), condensed)
            if self.method.linkage in _EUCLIDEAN_ONLY:
                _rescale_for_squaring(condensed)
            if self.method.linkage == "median":
                merges = _median_linkage(condensed, len(rows))
            else:
                merges = linkage(condensed, self.method.linkage)
            _cut(merges, self.method.n_clusters, node_labels)
        labels = np.full(len(sample.counts), NOISE)
        labels[rows] = node_labels[: len(rows)]
        if sample.label_all:
            label_by_nearest(labels, np.flatnonzero(sample.counts), self.distances.nearest)
        return labels


def _rescale_for_squaring(condensed: np.ndarray) -> None:
    """By a power of two, which rounds nothing and so breaks no tie."""
    condensed *= 2.0 ** min(_LARGEST_EXPONENT - math.frexp(condensed.max())[1], 1023)


def _median_linkage(condensed: np.ndarray, n_leaves: int) -> np.ndarray:
    """On squared distances, as R does. SciPy's square roots break ties in rounded data otherwise."""
    from scipy.spatial.distance import squareform

    squared = squareform(np.square(condensed, out=condensed))
    np.fill_diagonal(squared, np.inf)
    nodes, nearest = np.arange(n_leaves), squared.argmin(axis=1)
    merges, leaves = np.empty((n_leaves - 1, 4)), np.arange(n_leaves)
    for step in range(n_leaves - 1):
        kept = int(squared[leaves, nearest].argmin())
        gone, height = nearest[kept], squared[kept, nearest[kept]]
        merges[step, :3], nodes[kept] = (nodes[kept], nodes[gone], height), n_leaves + step
        squared[kept] = squared[:, kept] = (squared[kept] + squared[gone] - height / 2) / 2
        squared[gone] = squared[:, gone] = np.inf
        stale = (nearest == kept) | (nearest == gone) | (squared[kept] <= squared[leaves, nearest])
        stale &= np.isfinite(squared[kept]) | (leaves == kept)
        nearest[stale] = squared[stale].argmin(axis=1)
    return merges


@kernel
def _condense(matrix: np.ndarray, rows: np.ndarray, condensed: np.ndarray) -> None:
    position = 0
    for first in range(len(rows)):
        for second in range(first + 1, len(rows)):
            condensed[position] = matrix[rows[first], rows[second]]
            position += 1


@kernel
def _cut(merges: np.ndarray, n_clusters: int, node_labels: np.ndarray) -> None:
    """Undo the last merges. Unlike a cut at a height, this holds under ties and inversions."""
    n_leaves, n_found = len(merges) + 1, 1
    for step in range(len(merges) - 1, -1, -1):
        left, right = int(merges[step, 0]), int(merges[step, 1])
        node_labels[left] = node_labels[right] = node_labels[n_leaves + step]
        if n_found < n_clusters and merges[step, 2] > 0:  # Identical rows are never parted.
            node_labels[right] = n_found
            n_found += 1
