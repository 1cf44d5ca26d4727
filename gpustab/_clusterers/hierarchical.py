"""Agglomerative clustering by SciPy, cut into a given number of clusters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpustab._backends.protocol import Parallelism
from gpustab._clusterers.distance_method import DistanceMethod
from gpustab._clusterers.distances import Distances
from gpustab._clusterers.nearest import label_by_nearest
from gpustab._clusterers.protocol import Fitter, OnlyMember, Problem, Sample, Samples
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

    name = "hclust"

    def check(self, problem: Problem) -> None:
        check_choice("linkage", self.linkage, LINKAGES)
        if self.linkage in _EUCLIDEAN_ONLY and self.metric not in ("euclidean", "precomputed"):
            raise ValueError(
                f"linkage={self.linkage!r} needs metric='euclidean', got {self.metric!r}"
            )
        super().check(problem)

    def prepare(self, problem: Problem) -> Fitter:
        return OnlyMember(self.prepare_family([self], problem))

    def prepare_family(self, members: Sequence["Hierarchical"], problem: Problem) -> Fitter:
        return HierarchicalFitter(members, self.distances(problem))


class HierarchicalFitter:
    """All cuts of a linkage share its tree."""

    parallelism: Parallelism = "processes"
    batch_size = 4

    def __init__(self, members: Sequence[Hierarchical], distances: Distances) -> None:
        self.members = members
        self.distances = distances

    def fit(self, samples: Samples) -> np.ndarray:
        return np.array([self._fit_one(sample) for sample in samples])

    def _fit_one(self, sample: Sample) -> np.ndarray:
        drawn = np.flatnonzero(sample.counts)
        labels = np.full((len(self.members), len(sample.counts)), NOISE)
        for linkage in {member.linkage for member in self.members}:
            rows = drawn if linkage in _BLIND_TO_DUPLICATES else sample.rows
            merges = self._tree(rows, linkage)
            for cut, member in zip(labels, self.members, strict=True):
                if member.linkage == linkage:
                    cut[rows] = cut_tree(merges, member.n_clusters)
        if sample.label_all:
            label_by_nearest(labels.T, drawn, self.distances.nearest)
        return labels

    def _tree(self, rows: np.ndarray, name: str) -> np.ndarray:
        from scipy.cluster.hierarchy import linkage

        if len(rows) < 2:
            return np.empty((0, 4))
        condensed = np.empty(len(rows) * (len(rows) - 1) // 2)
        _condense(*self.distances.among(rows), condensed)
        if name in _EUCLIDEAN_ONLY:
            _rescale_for_squaring(condensed)
        if name == "median":
            return _median_linkage(condensed, len(rows))
        return linkage(condensed, name)


def cut_tree(merges: np.ndarray, n_clusters: int) -> np.ndarray:
    """A label for each leaf of SciPy's ``merges``."""
    node_labels = np.zeros(2 * len(merges) + 1, np.int64)
    _cut(merges, n_clusters, node_labels)
    return node_labels[: len(merges) + 1]


def _rescale_for_squaring(condensed: np.ndarray) -> None:
    """By a power of two, which rounds nothing and so breaks no tie."""
    condensed *= 2.0 ** min(_LARGEST_EXPONENT - math.frexp(condensed.max())[1], 1023)


def _median_linkage(condensed: np.ndarray, n_leaves: int) -> np.ndarray:
    """On squared distances, as R does. SciPy's square roots break ties in rounded data otherwise."""
    from scipy.spatial.distance import squareform

    squared = squareform(np.square(condensed, out=condensed))
    np.fill_diagonal(squared, np.inf)
    nodes = np.arange(n_leaves)
    nearest = squared.argmin(axis=1)
    merges = np.empty((n_leaves - 1, 4))
    leaves = np.arange(n_leaves)
    for step in range(n_leaves - 1):
        kept = int(squared[leaves, nearest].argmin())
        gone = nearest[kept]
        height = squared[kept, nearest[kept]]
        merges[step, :3] = (nodes[kept], nodes[gone], height)
        nodes[kept] = n_leaves + step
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
    n_leaves = len(merges) + 1
    n_found = 1
    for step in range(len(merges) - 1, -1, -1):
        left, right = int(merges[step, 0]), int(merges[step, 1])
        node_labels[left] = node_labels[right] = node_labels[n_leaves + step]
        if n_found < n_clusters and merges[step, 2] > 0:  # Identical rows are never parted.
            node_labels[right] = n_found
            n_found += 1
