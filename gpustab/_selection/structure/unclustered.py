"""Data sets like the user's, but with no clusters, and how unusual the user's are among them.

A Gaussian alone would call a uniform square clustered, and both would call skewed or few-valued
columns so. Hence three kinds, all of which must be rejected. Shuffling each column on its own keeps
clusters that lie along an axis or in a grid, so that kind is waived where gaps have been seen.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from gpustab._backends import get_backend
from gpustab._backends.protocol import KMeansSettings
from gpustab._data.labels import log_sum_of_squares
from gpustab._utils.threads import map_threads

GAUSSIAN, UNIFORM, SHUFFLED = KINDS = range(3)

_QUICK_KS = range(2, 7)
# Being the most unusual of 20 is significant at 0.05. Of an even cloud, only the shuffled kind stands
# between chance and a false alarm, and real clusters beat it by far, so it is held to half of that.
_QUICK_SETS = {GAUSSIAN: 19, UNIFORM: 19, SHUFFLED: 39}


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

    def draw_matched(self, kind: int, generator: np.random.Generator) -> np.ndarray:
        """Like `draw`, but a Gaussian has exactly the rows' covariance, on its own axes.

        A fresh sample's variances would be further apart than the rows', and so look more clustered.
        With more features than items, that hides all but the plainest clusters.
        """
        if kind != GAUSSIAN:
            return self.draw(kind, generator)
        spreads = self.scores.std(axis=0)[: len(self.rows) - 1]
        rows = generator.normal(size=(len(self.rows), len(spreads)))
        return np.ascontiguousarray(np.linalg.qr(rows - rows.mean(axis=0))[0] * spreads)


def count_as_extreme(paths: np.ndarray) -> int:
    """How many of the later paths are at least as unusually low, somewhere, as the first.

    Taking each path's lowest standardised measure corrects for having tried several.
    """
    logs = paths.reshape(len(paths), -1)
    lowest = ((logs - logs.mean(axis=0)) / np.maximum(logs.std(axis=0), 1e-9)).min(axis=1)
    return int(np.count_nonzero(lowest[1:] <= lowest[0]))


def beats_unclustered(rows: np.ndarray, seed: int, n_threads: int) -> bool:
    """Whether k-means leaves less variance in the ``rows`` than in every unclustered set."""
    generator = np.random.default_rng(seed)
    shape = Shape.of(rows)
    kmeans = get_backend("numba", 1).kmeans

    def path(X: np.ndarray) -> list[float]:
        X.flags.writeable = False
        whole = log_sum_of_squares(X, np.zeros(len(X), int))
        engines = (kmeans(X, KMeansSettings(k, needs_centres=False)) for k in _QUICK_KS)
        fits = (engine.fit(np.ones((1, len(X)), np.int32), [0]) for engine in engines)
        return [log_sum_of_squares(X, fit.labels[0]) - whole for fit in fits]

    def is_beaten(kind: int) -> bool:
        paths = [observed]
        streams = generator.spawn(_QUICK_SETS[kind])
        draw = partial(shape.draw_matched, kind)
        map_threads(lambda stream: path(draw(stream)), streams, n_threads, paths.append)
        return not count_as_extreme(np.array(paths))

    observed = path(rows.copy())
    return all(map(is_beaten, KINDS))
