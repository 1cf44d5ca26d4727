"""How far each cluster's own items reach. A new row far beyond that is novel."""

from typing import Any, NamedTuple

import numpy as np

from gpustab._clusterers.voters.held_rows import HeldRows
from gpustab._data.blocks import extremes, unit_rows
from gpustab._data.irregular import take_rows
from gpustab._data.labels import members_of_clusters

Array = np.ndarray

_MAX_MEASURED, _MAX_MEASURED_IN_ALL = 5000, 20_000
_MAX_SEARCHED, _MAX_SEARCHED_IN_ALL = 500, 5000
_FEWEST_FOR_OWN_LIMIT = 10
_NEIGHBOURS = 64
_WIDE = 100
_FEWEST_FOR_CLOSE_LIMIT = 300
_ROUNDING = 1e-9
UNUSUAL_SHARE = 0.1


class Reach(NamedTuple):
    limits: Array
    """(measures, clusters)."""
    novel_share: Array
    """Of the first data's clustered items, as an array of one."""
    means: Array | None = None
    """Without them, the one measure is the distance to the nearest held item."""
    units: Array | None = None
    """(measures, features): the clusterer's own, and each feature's range."""
    usual: Array | None = None
    """The novelty that `UNUSUAL_SHARE` of the first items exceed, and how many of them were measured."""

    @classmethod
    def about_means(cls, X: Array, clusters: Array, on_sphere: bool) -> "Reach":
        """The second measure sees a wild value in a feature whose units are small."""
        lows, highs = extremes(X, on_sphere)
        ranges = highs - lows
        common_unit = np.full(len(ranges), ranges.max() or 1)
        units = np.array([common_unit, np.where(ranges, ranges, np.inf)])
        samples = _samples(clusters, _MAX_MEASURED, _MAX_MEASURED_IN_ALL)
        means = np.zeros((len(samples), X.shape[1]))
        distances = []
        for mean, items in zip(means, samples, strict=True):
            rows = unit_rows(X[items]) if on_sphere else X[items].astype(float)
            if len(items):
                mean[:] = rows[0] + (rows - rows[0]).mean(axis=0)
            # As from the mean of the others, since a new row has no part in it.
            distances.append(_from_mean(rows, mean, units) * len(items) / max(len(items) - 1, 1))
        return cls._of(distances, clusters, 2, X.shape[1])._replace(means=means, units=units)

    @classmethod
    def about_items(
        cls, held: HeldRows, X: Any, owners: Array, clusters: Array, n_threads: int
    ) -> "Reach":
        """``owners`` has each item's group, and then each candidate's. A new row is of a new group."""
        samples = _samples(clusters, _MAX_SEARCHED, _MAX_SEARCHED_IN_ALL)
        if held.space.takes == "similarities" or not samples:
            return cls(np.full((1, len(samples)), np.inf), np.zeros(1))
        items = np.concatenate(samples)
        near = held.neighbours(take_rows(X, items), _NEIGHBOURS, n_threads)
        is_other = owners[len(clusters) :][near.items] != owners[items, None]
        is_other &= near.distances > 0
        is_other[:, -1] = True
        nearest = near.distances[np.arange(len(items)), is_other.argmax(axis=1)]
        distances = np.split(nearest[None], np.cumsum([*map(len, samples)])[:-1], axis=1)
        return cls._of(distances, clusters, 1, 0 if held.rows is None else X.shape[1])

    @classmethod
    def _of(
        cls, distances: list[Array], clusters: Array, n_measures: int, n_features: int
    ) -> "Reach":
        """From each cluster's own items' distances, by each measure."""
        if not distances:
            return cls(np.empty((n_measures, 0)), np.zeros(1))
        n_measured = np.array([inside.shape[1] for inside in distances])
        is_wide = n_features >= _WIDE and n_measured.sum() >= _FEWEST_FOR_CLOSE_LIMIT
        limits = (_limits_of_wide if is_wide else _limits)(distances)
        novelty = np.concatenate([*map(_ratios, distances, limits.T)])
        weights = np.repeat(np.bincount(clusters[clusters >= 0]) / n_measured.clip(1), n_measured)
        usual = np.quantile(novelty, 1 - UNUSUAL_SHARE, weights=weights, method="inverted_cdf")
        share = np.average(novelty > 1, weights=weights)
        return cls(limits, np.array([share]), usual=np.array([usual, len(novelty)]))

    def novelty(self, rows: Any, nearest: Array | None, is_near: Array) -> Array:
        """The least over the clusters that ``is_near`` marks for the row, or if it marks none, over all."""
        least = np.full(len(is_near), np.inf if self.limits.size else 0.0)
        is_free = ~is_near.any(axis=1)
        for cluster, limits in enumerate(self.limits.T):
            judged = np.flatnonzero(is_near[:, cluster] | is_free)
            if self.means is not None and self.units is not None:
                distances = _from_mean(rows[judged], self.means[cluster], self.units)
            else:
                distances = np.asarray(nearest)[None, judged]
            least[judged] = np.minimum(least[judged], _ratios(distances, limits))
        return least


def _ratios(distances: Array, limits: Array) -> Array:
    """Of each row's distance to the limit, by the measure that gives most."""
    with np.errstate(all="ignore"):
        return np.fmax(distances / limits[:, None], 0).max(axis=0)


def _samples(clusters: Array, most: int, most_in_all: int) -> list[Array]:
    generator = np.random.default_rng(0)
    members = members_of_clusters(clusters)
    size = min(most, max(most_in_all // max(len(members), 1), 10 * _FEWEST_FOR_OWN_LIMIT))
    return [np.sort(generator.permutation(items)[:size]) for items in members]


def _from_mean(rows: Array, mean: Array, units: Array) -> Array:
    with np.errstate(over="ignore"):
        offsets = rows - mean
        return np.array([np.linalg.norm(offsets / unit, axis=1) for unit in units])


def _limits(distances: list[Array]) -> Array:
    pooled = _limit_of(np.hstack(distances))
    limits = []
    for inside in distances:
        reach = _limit_of(inside) if inside.size else pooled
        # A handful of items, or equal ones, show nothing of their cluster's spread.
        is_vague = (inside.shape[1] < _FEWEST_FOR_OWN_LIMIT) | (reach == 0)
        limits.append(np.where(is_vague, np.maximum(reach, pooled), reach) * (1 + _ROUNDING))
    return np.transpose(limits)


def _limits_of_wide(distances: list[Array]) -> Array:
    """In hundreds of features all distances are much alike, so no row would pass a wide margin.

    A cluster's own edge says little there, and only raises the common one.
    """
    pooled = np.quantile(np.hstack(distances), 0.99, axis=1, method="lower")
    limits = np.tile(pooled, (len(distances), 1))
    for limit, inside in zip(limits, distances, strict=True):
        if inside.size:
            middle, edge = np.quantile(inside, [0.5, 0.99], axis=1, method="lower")
            np.maximum(limit, edge + (edge - middle) / 4, out=limit)
    return limits.T * (1 + _ROUNDING)


def _limit_of(distances: Array) -> Array:
    """The 99th percentile, plus 1.5 times its lead over the median, or a quarter of it if more.

    The very farthest item never counts, or one outlier would leave nothing novel.
    """
    middle, edge = np.quantile(distances, [0.5, 0.99], axis=1, method="lower")
    return edge + np.maximum(1.5 * (edge - middle), edge / 4)
