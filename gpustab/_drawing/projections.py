"""Which items a plot shows, and where on a plane."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpustab._data.blocks import blocks
from gpustab._data.labels import members_of_clusters
from gpustab._separation.coordinates import classical_scaling

UMAP_AXES = ["UMAP 1", "UMAP 2"]

_FITTED_VALUES = 2**24
# Up to here, the exact directions take less time than importing scikit-learn.
_MAX_COVARIANCE_FEATURES = 512
# Of the first variance. A second one below this may be lost in the rounding of the covariance.
_MIN_RESOLVED_SHARE = 1e-10


class Plane(NamedTuple):
    points: np.ndarray
    axis_names: Sequence[str]


def sample_of_clusters(labels: np.ndarray, n_wanted: int) -> list[np.ndarray]:
    """Items of each cluster in proportion, but enough of a small one to see it. Noise comes last."""
    generator = np.random.default_rng(0)
    clusters = members_of_clusters(labels)
    clusters.append(np.flatnonzero(labels < 0))
    if len(labels) <= n_wanted:
        return clusters
    least = max(1, n_wanted // (8 * len(clusters)))
    sizes = (max(least, len(members) * n_wanted // len(labels)) for members in clusters)
    return [
        np.sort(generator.choice(members, min(size, len(members)), replace=False))
        for members, size in zip(clusters, sizes, strict=True)
    ]


def plane_of_features(X: np.ndarray, names: Sequence[str] | None = None) -> Plane:
    """One or two features as they are, and more on their first two principal components."""
    names = names or [f"Feature {column + 1}" for column in range(X.shape[1])]
    if X.shape[1] == 1 or len(X) == 1:
        return Plane(np.c_[X[:, 0], np.arange(len(X))], [names[0], "Row"])
    if X.shape[1] == 2:
        return Plane(np.asarray(X, float), names)
    rows = np.asarray(X[:: 1 + X.size // _FITTED_VALUES], float)
    centre = rows.mean(axis=0)
    centred = rows - centre
    centred /= abs(centred).max() or 1  # So that squares neither overflow nor vanish.
    directions = _principal_directions(centred)
    scores = centred @ directions
    shares = (scores**2).sum(axis=0) / (np.vdot(centred, centred) or 1)
    labels = [f"Principal component {at + 1} ({shares[at]:.0%} of variance)" for at in range(2)]
    # A direction's sign is arbitrary, so let each point to its farthest row.
    directions = directions * np.copysign(1, scores[abs(scores).argmax(axis=0), [0, 1]])
    points = np.concatenate([block @ directions for block in blocks(X)])
    return Plane(points - centre @ directions, labels)


def _principal_directions(centred: np.ndarray) -> np.ndarray:
    """The first two, as columns."""
    if centred.shape[1] <= _MAX_COVARIANCE_FEATURES:
        variances, directions = np.linalg.eigh(centred.T @ centred)
        if variances[-2] > _MIN_RESOLVED_SHARE * variances[-1]:
            return directions[:, [-1, -2]]
    from sklearn.utils.extmath import randomized_svd

    return np.asarray(randomized_svd(centred, 2, random_state=0)[2].T)


def plane_of_distances(D: np.ndarray) -> Plane:
    points = classical_scaling(D, 2)
    padded = np.pad(points, [(0, 0), (0, 2 - points.shape[1])])
    return Plane(padded, ["Coordinate 1", "Coordinate 2"])
