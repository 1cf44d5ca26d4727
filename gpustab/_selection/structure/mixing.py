"""The test of mixing: cut the data into pieces, and join those that resampling stirs together.

In many dimensions it needs no model of a cloud, so skewed columns, principal components and rows of
unit length do not mislead it. It asks about the data, whichever clusterer was chosen.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpustab._backends.rows import count_distinct_rows
from gpustab._clusterers.named import Named
from gpustab._clusterers.neighbours import Search
from gpustab._data.contingency import contingency
from gpustab._data.dataset import Dataset
from gpustab._data.labels import unpack_drawn
from gpustab._ensemble.ensemble import Ensemble
from gpustab._fitting.ensembles import fit_family
from gpustab._fitting.job import plan_job
from gpustab._fitting.options import Execution, Resampling
from gpustab._fitting.snapshot import Snapshot
from gpustab._selection.evidence import Evidence
from gpustab._selection.structure.unclustered import beats_unclustered
from gpustab._separation.coordinates import Coordinates
from gpustab._separation.gaps import count_pieces
from gpustab._separation.graph import N_NEIGHBOURS

CLUSTERS = "clusters"
ONE_CLOUD = "one cloud"
TOO_FEW = "too few items to tell"

_MIXED = 0.1
"""Of how often the items of two pieces are together, over how often those within each are."""
_RESOLUTIONS = 0.5, 1.0
_N_NEIGHBOURS = 15
_N_REPLICATES = 50
_MAX_ROWS = 1200
_ENOUGH_ROWS = 100
_MANY_DIMENSIONS = 7
_TWINNED = 0.1


class Mixing(NamedTuple):
    n_pieces: int
    """That stay apart."""
    n_rows: int
    """That count as independent."""
    is_beyond_chance: Callable[[], bool] = lambda: True
    """Whether one cloud would seldom have such pieces."""

    def structure(self, segments: Evidence) -> str:
        """The chosen cut has seen more rows, so where its gaps settle the matter, they do."""
        if segments.shows_gap:
            return CLUSTERS
        if segments.shows_one_cloud:
            return ONE_CLOUD
        if self.n_pieces > 1 and self.is_beyond_chance():
            return CLUSTERS
        return ONE_CLOUD if self.n_rows >= _ENOUGH_ROWS else TOO_FEW


def mixing_of(points: Coordinates, seed: int, n_threads: int) -> Mixing:
    rows = points.spread_rows[_independent_rows(points, np.random.default_rng(seed))]
    if count_distinct_rows(rows, 2 * _N_NEIGHBOURS) < 2 * _N_NEIGHBOURS:
        return Mixing(1, len(rows))
    data = Dataset.of(rows)
    execution = Execution("numba", n_threads, progress=False)
    jobs = []
    for resolution in _RESOLUTIONS:
        leiden = Named("leiden", resolution=resolution, n_neighbors=_N_NEIGHBOURS)
        jobs.append(
            plan_job(data, Resampling(leiden, None, "auto", _N_REPLICATES, seed), execution)
        )
    ensembles = fit_family(jobs, Snapshot())

    def is_beyond_chance() -> bool:
        """In few dimensions, resampling stirs little, and chance thin spots part any cloud."""
        return (
            _local_dimension(rows) >= _MANY_DIMENSIONS
            or pieces_apart(ensembles, ("continuous", "undecided")) > 1
            or beats_unclustered(rows, seed, n_threads)
        )

    return Mixing(pieces_apart(ensembles), len(rows), is_beyond_chance)


def _local_dimension(rows: np.ndarray) -> float:
    """Levina and Bickel's (2004) estimate, from how fast the distances to a row's neighbours grow."""
    every = np.arange(len(rows))
    distances = Search(rows, "euclidean").nearest(every, every, N_NEIGHBOURS).distances
    logs = np.log(np.maximum(distances, np.finfo(float).tiny))
    return float(1 / max(np.mean(logs[:, -1:] - logs[:, :-1]), np.finfo(float).tiny))


def pieces_apart(ensembles: Sequence[Ensemble], joining: Sequence[str] = ("continuous",)) -> int:
    """How many of the first one's clusters are left, once those that mix are joined.

    So are neighbours whose verdict is among ``joining``.
    """
    pieces = ensembles[0].reference
    k = ensembles[0].n_clusters
    together = np.zeros((k, k))
    present = np.zeros((k, k))
    for ensemble in ensembles:
        for labels, bits, _ in zip(*ensemble.replicates, strict=True):
            drawn = unpack_drawn(bits, len(labels))
            shape = k, int(labels.max()) + 1
            shared = contingency(pieces[drawn], labels[drawn], shape)[1:].astype(float)
            together += shared[:, 1:] @ shared[:, 1:].T
            present += np.outer(shared.sum(axis=1), shared.sum(axis=1))
    share = together / np.maximum(present, 1)
    joined = np.argwhere(share > _MIXED * np.sqrt(np.outer(share.diagonal(), share.diagonal())))
    if gaps := ensembles[0].gaps:
        joined = np.r_[joined, gaps.pairs[np.isin(gaps.verdicts, joining)]]
    return count_pieces(joined, k)


def _independent_rows(points: Coordinates, generator: np.random.Generator) -> np.ndarray:
    """A random sample. Groups are thinned until a row's nearest is seldom of its own group."""
    order = generator.permutation(len(points.items))
    if points.groups is None:
        return np.sort(order[:_MAX_ROWS])
    turns = pd.Series(order).groupby(points.groups[order]).cumcount().to_numpy()
    chosen = order[np.argsort(turns, kind="stable")][:_MAX_ROWS]
    n_groups = np.count_nonzero(turns == 0)
    while len(chosen) > n_groups and _has_twins(points.spread_rows[chosen], points.groups[chosen]):
        chosen = chosen[: max(len(chosen) // 2, n_groups)]
    return np.sort(chosen)


def _has_twins(rows: np.ndarray, groups: np.ndarray) -> bool:
    every = np.arange(len(rows))
    nearest = Search(rows, "euclidean").nearest(every, every, 1).items[:, 0]
    by_chance = np.square(np.bincount(groups) / len(groups)).sum()
    return bool(np.mean(groups[nearest] == groups) > by_chance + _TWINNED)
