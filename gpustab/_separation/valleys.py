"""Counts rows along the line between the means of two clusters, to see whether they thin out.

The line runs from 0 at one mean to 1 at the other. A row counts if, moved along the line to the
halfway point, it lands on the border that the two clusters share. Those rows fill a prism, so one
even cloud gives an even count. The two clusters' own rows would not: their cells narrow towards the
border, which reads as a valley.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpustab._data.contingency import contingency
from gpustab._data.labels import unpack_drawn
from gpustab._data.means import cluster_means
from gpustab._ensemble.ensemble import Ensemble
from gpustab._jit.decorators import kernel
from gpustab._separation.coordinates import Coordinates
from gpustab._utils.threads import slices

STEPS, MARGIN = 20, 3
"""Bins from one mean to the other, and beyond each."""
SCORES_AT_ONCE = 2**22

_N_REPLICATES = 32  # Each row is then undrawn about a dozen times, and more add nothing.
_ROWS_FOR_A_MEAN = 10
_MAX_LOTS = 64
# Among more clusters, a row is tried only in the prisms of the clusters nearest to its own.
_FEW_CLUSTERS = 500
_N_NEAR = 16
# With so many items for each feature, a fit cannot bend its borders around chance gaps.
_ITEMS_PER_FEATURE = 100


class _Split(NamedTuple):
    labels: np.ndarray
    """Of the rows that give the means, and -1 for the others."""
    is_counted: np.ndarray


def profiles(ensemble: Ensemble, points: Coordinates, pairs: np.ndarray) -> np.ndarray:
    """For each pair, lot and bin, how many distinct rows lie there; NaN if no replicate had the pair.

    Groups are dealt into lots, whose disagreement shows how much they are worth. Else there is one lot.

    Means come from drawn rows and counts from undrawn ones, so a fit cannot vouch for itself.
    """
    lots = np.zeros(len(points.items), int) if points.groups is None else points.groups % _MAX_LOTS
    counts = np.zeros((len(pairs), lots.max() + 1, STEPS + 2 * MARGIN))
    shares = np.zeros(len(pairs))
    k = ensemble.n_clusters
    nearby = _nearby_pairs(cluster_means(points.rows, ensemble.reference[points.items], k), pairs)
    for labels, is_counted in _splits(ensemble, points):
        means = cluster_means(points.spread_rows, labels, k)
        is_absent = np.isnan(means[:, 0])
        means[is_absent] = 0
        products = means @ means.T
        is_there = ~is_absent[pairs].any(axis=1)
        added = np.zeros_like(counts)
        counted = np.flatnonzero(is_counted)
        for rows in (counted[part] for part in slices(len(counted), max(1, SCORES_AT_ONCE // k))):
            scores = products.diagonal() - 2 * points.spread_rows[rows] @ means.T
            scores[:, is_absent] = np.inf
            _count_in_prisms(
                scores, scores.argmin(axis=1), lots[rows], products, pairs, nearby, added
            )
        counts[is_there] += added[is_there]
        shares[is_there] += is_counted.mean()
    return counts / np.where(shares > 0, shares, np.nan)[:, None, None]


def _nearby_pairs(means: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cluster, the pairs in whose prisms its rows may lie, as sparse rows."""
    from scipy.sparse import csr_array
    from scipy.spatial.distance import cdist

    is_near = np.ones((len(means), len(means)), bool)
    if len(means) > _FEW_CLUSTERS:
        apart = np.nan_to_num(cdist(means, means, "sqeuclidean"), nan=np.inf)
        is_near = apart <= np.partition(apart, _N_NEAR, axis=1)[:, _N_NEAR, None]
    table = csr_array(is_near[:, pairs[:, 0]] | is_near[:, pairs[:, 1]])
    return table.indptr.astype(np.int64), table.indices.astype(np.int64)


def _splits(ensemble: Ensemble, points: Coordinates) -> Iterator[_Split]:
    table = ensemble.table
    reference = ensemble.reference[points.items]
    drawn = unpack_drawn(table.drawn_bits[:_N_REPLICATES], ensemble.n_items)[:, points.items]
    # Jitter leaves no row undrawn, and small resamples of large data leave too few for the means.
    is_lopsided = drawn.all() or drawn.sum(axis=1).mean() < _ROWS_FOR_A_MEAN * ensemble.n_clusters
    if is_lopsided and ensemble.n_items >= _ITEMS_PER_FEATURE * points.spread_rows.shape[1]:
        for half in np.random.default_rng(0).random((_N_REPLICATES, len(reference))) < 0.5:
            yield _Split(np.where(half, reference, -1), ~half)
        return
    for labels, is_drawn in zip(table.labels, drawn, strict=False):
        fitted = np.where(is_drawn, labels[points.items], -1)
        yield _Split(matched_numbers(fitted, reference, ensemble.n_clusters)[fitted], ~is_drawn)


def matched_numbers(labels: np.ndarray, reference: np.ndarray, n_clusters: int) -> np.ndarray:
    """For each label, and last for noise, the cluster of the reference that it matches, or -1."""
    from scipy.optimize import linear_sum_assignment

    shared = contingency(labels, reference, (int(labels.max()) + 1, n_clusters))[1:, 1:]
    ours, theirs = linear_sum_assignment(shared, maximize=True)
    numbers = np.full(len(shared) + 1, -1)
    numbers[ours] = np.where(shared[ours, theirs] > 0, theirs, -1)
    return numbers


@kernel
def _count_in_prisms(
    scores: np.ndarray,
    nearest: np.ndarray,
    lots: np.ndarray,
    products: np.ndarray,
    pairs: np.ndarray,
    nearby: tuple[np.ndarray, np.ndarray],
    counts: np.ndarray,
) -> None:
    """``scores`` are each row's squared distances to the means, less its own squared length."""
    starts, near_pairs = nearby
    for row in range(len(scores)):
        for pair in near_pairs[starts[nearest[row]] : starts[nearest[row] + 1]]:
            a, b = pairs[pair, 0], pairs[pair, 1]
            squared_length = products[a, a] + products[b, b] - 2 * products[a, b]
            past_border = (scores[row, a] - scores[row, b]) / (2 * squared_length)
            place = (past_border + 0.5) * STEPS + MARGIN
            if not 0 <= place < counts.shape[2]:
                continue
            on_border = scores[row, a] + 2 * past_border * (products[b, a] - products[a, a])
            # The row's nearest mean goes first, since it rules out most pairs at once.
            for turn in range(-1, len(products)):
                c = nearest[row] if turn < 0 else turn
                other = scores[row, c] + 2 * past_border * (products[b, c] - products[a, c])
                if c != a and c != b and other < on_border:
                    break
            else:
                counts[pair, lots[row], int(place)] += 1
