"""Data sets like the user's, but with no clusters, and how unusual the user's are among them.

A Gaussian alone would call a uniform square clustered, and both would call skewed or few-valued
columns so. Hence three kinds, all of which must be rejected. Shuffling each column on its own keeps
clusters that lie along an axis or in a grid, so that kind is waived where gaps have been seen.
"""

from typing import NamedTuple

import numpy as np

GAUSSIAN, UNIFORM, SHUFFLED = KINDS = range(3)


class Shape(NamedTuple):
    """Rows, and the same on their principal axes."""

    rows: np.ndarray
    centre: np.ndarray
    axes: np.ndarray
    scores: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray) -> "Shape":
        centre = X.mean(axis=0)
        axes = np.linalg.svd(X - centre, full_matrices=False)[2]
        return cls(X, centre, axes, (X - centre) @ axes.T)

    def draw(self, kind: int, generator: np.random.Generator) -> np.ndarray:
        if kind == SHUFFLED:
            return generator.permuted(self.rows, axis=0)
        if kind == UNIFORM:
            extent = self.scores.min(axis=0), self.scores.max(axis=0)
            return generator.uniform(*extent, self.scores.shape) @ self.axes + self.centre
        spreads = self.scores.std(axis=0)
        return generator.normal(0, spreads, self.scores.shape) @ self.axes + self.centre


def count_as_extreme(paths: np.ndarray) -> int:
    """How many of the later paths are at least as unusually low, somewhere, as the first.

    Taking each path's lowest standardised measure corrects for having tried several.
    """
    logs = paths.reshape(len(paths), -1)
    lowest = ((logs - logs.mean(axis=0)) / np.maximum(logs.std(axis=0), 1e-9)).min(axis=1)
    return int(np.count_nonzero(lowest[1:] <= lowest[0]))
