"""The features that set each cluster's core apart."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._cores.cores import Cores
from gpustab._data.identities import identified
from gpustab._explaining.features import Column, Features
from gpustab._jit.decorators import kernel
from gpustab._utils.checks import check_count, check_result
from gpustab._utils.threads import map_threads

Array = np.ndarray


class _Contrast(NamedTuple):
    """Of one feature, for each cluster."""

    auc: Array
    mean_inside: Array
    mean_outside: Array
    distance: Array
    """Between the means, in the feature's deviations. It settles ties."""
    level: Array


def markers(
    cores: Cores, X: Any, *, n_top: int | None = 10, use_rep: str | None = None
) -> pd.DataFrame:
    """The features that best tell each cluster's core from the items of all other clusters.

    There are no p-values: the clusters were found in the same data, so any test would flatter them.

    Parameters
    ----------
    cores : Cores
    X : (n, d) array-like, DataFrame, sparse matrix or AnnData
        Any features of the items, whether they were clustered or not. Words and NaN are fine. Of an
        AnnData, the genes are used, from ``raw`` if it has that.
    n_top : int or None
        How many features to give for each cluster. None gives all.
    use_rep : str, optional
        "X" or a key of ``obsm``, to take those features of an AnnData instead.

    Returns
    -------
    DataFrame
        ``cluster``, ``feature``, ``effect``, ``auc``, ``mean_inside``, ``mean_outside`` and ``level``.
        ``auc`` is the chance that a core item has a higher value than an outside one, and the rows
        are ranked by ``effect``, which is ``abs(2 * auc - 1)``. For a column of words, ``level`` is the
        core's commonest, and the means are its shares.

    Examples
    --------
    >>> import gpustab as gs
    >>> cores = gs.find_cores(gs.Ensemble.from_labels(50 * [[0, 0, 1, 1]]))
    >>> gs.markers(cores, [[5, 1], [6, 2], [5, 8], [6, 9]], n_top=1)[["feature", "auc"]].values.tolist()
    [[1.0, 0.0], [1.0, 1.0]]
    """
    check_result(cores, Cores, "find_cores")
    n_top = None if n_top is None else check_count("n_top", n_top)
    fit = cores.ensemble
    features = Features.of(X, len(cores.labels), fit.item_names, fit.origin, use_rep)
    table = contrasts(
        features, cores.reference, cores.labels >= 0, n_top, cores.execution.n_threads
    )
    return identified(table, fit.cluster_names, fit.origin.numbering)


def contrasts(
    features: Features, clusters: Array, is_core: Array, n_top: int | None, n_threads: int
) -> pd.DataFrame:
    # Each cluster, and noise before them, has two groups: the other items, and then the core.
    groups = (2 * (clusters + 1) + is_core).astype(np.int32)
    found = list[_Contrast]()
    sizes = np.bincount(groups, minlength=2 * (int(clusters.max()) + 2))

    def contrast(column: Column) -> _Contrast:
        with np.errstate(all="ignore"):  # A feature may have no value on one side.
            return (_of_numbers if column.levels is None else _of_levels)(column, groups, sizes)

    map_threads(contrast, features.columns(), n_threads, found.append)
    shape = len(found), len(sizes) // 2 - 1
    every = _Contrast(*(np.reshape([feature[at] for feature in found], shape).T for at in range(5)))
    effect = abs(2 * every.auc - 1)
    best = np.lexsort((-every.distance, every.auc < 0.5, -effect.round(12)))[:, :n_top]
    cluster = np.repeat(np.arange(len(best)), best.shape[1])
    at = best.ravel()
    table = {"cluster": cluster, "feature": pd.Index(features.names).to_flat_index()[at]}
    table["effect"] = effect[cluster, at]
    table |= {
        name: field[cluster, at] for name, field in every._asdict().items() if name != "distance"
    }
    return pd.DataFrame(table).dropna(subset="effect").reset_index(drop=True)


def _sides(by_group: Array) -> tuple[Array, Array]:
    """Sums over each cluster's core, and over all that is not of that cluster."""
    whole = by_group[0::2] + by_group[1::2]
    # Taking a cluster from the total would lose the others beside a huge value.
    before = np.cumsum(whole)[:-1]
    after = np.append(np.cumsum(whole[::-1])[::-1][2:], 0)
    return by_group[3::2], before + after[: len(before)]


def _of_numbers(column: Column, groups: Array, sizes: Array) -> _Contrast:
    values = column.values
    weights = np.ones(len(column.values))
    if column.rows is not None:  # One entry for each group stands for all its zeros.
        groups = groups[column.rows]
        weights = np.append(weights, sizes - np.bincount(groups, minlength=len(sizes)))
        values = np.append(values, np.zeros(len(sizes)))
        groups = np.append(groups, np.arange(len(sizes), dtype=np.int32))
    if not (is_known := np.isfinite(values)).all():
        values, groups, weights = values[is_known], groups[is_known], weights[is_known]
    tallies = np.zeros((3, len(sizes) // 2))
    _count_wins(values.argsort(), values, groups, weights, tallies)
    n_inside, n_outside = _sides(np.bincount(groups, weights, len(sizes)))
    inside, outside = _sides(np.bincount(groups, weighted := weights * values, len(sizes)))
    inside = inside / n_inside
    outside = outside / n_outside
    total = weights.sum()
    deviation = np.sqrt((weights * np.square(values - weighted.sum() / total)).sum() / total)
    auc = tallies[0, 1:] / (n_inside * n_outside)
    distance = abs(inside - outside) / deviation
    return _Contrast(auc, inside, outside, distance, np.full(len(auc), None))


def _of_levels(column: Column, groups: Array, sizes: Array) -> _Contrast:
    from scipy.sparse import csr_array

    is_known = ~np.isnan(column.values)
    groups, codes = groups[is_known], column.values[is_known].astype(np.int64)
    shape = len(sizes), len(column.levels) + 1
    counts = csr_array((np.ones(len(codes)), (groups, codes)), shape)
    cores = np.arange(3, len(sizes), 2)
    best = np.ravel(counts.argmax(axis=1))[cores]
    in_core = np.ravel(counts[cores, best]) if len(cores) else best
    in_rest = np.ravel(counts[cores - 1, best]) if len(cores) else best
    n_inside, n_outside = _sides(np.bincount(groups, minlength=len(sizes)))
    inside = in_core / n_inside
    outside = (np.bincount(codes, minlength=shape[1])[best] - in_core - in_rest) / n_outside
    levels = np.fromiter([*column.levels, None], object)[best]
    return _Contrast((1 + inside - outside) / 2, inside, outside, abs(inside - outside), levels)


@kernel
def _count_wins(order: Array, values: Array, groups: Array, weights: Array, tallies: Array) -> None:
    """For each cluster, the pairs in which a core item beats an outside one. A tie counts half."""
    wins = tallies[0]
    below = tallies[1]
    tied = tallies[2]
    start = 0
    n_below = 0.0
    while start < len(order):
        stop = start
        n_tied = 0.0
        while stop < len(order) and values[order[stop]] == values[order[start]]:
            tied[groups[order[stop]] >> 1] += weights[order[stop]]
            n_tied += weights[order[stop]]
            stop += 1
        for at in range(start, stop):
            cluster, is_core = groups[order[at]] >> 1, groups[order[at]] & 1
            beaten = n_below - below[cluster] + (n_tied - tied[cluster]) / 2
            wins[cluster] += is_core * weights[order[at]] * beaten
        for at in range(start, stop):
            below[groups[order[at]] >> 1] += weights[order[at]]
            tied[groups[order[at]] >> 1] = 0
        start = stop
        n_below = n_below + n_tied
