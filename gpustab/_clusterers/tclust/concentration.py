"""The concentration steps of tclust (García-Escudero, Gordaliza, Matrán and Mayo-Iscar 2008).

Each step scores every row under each cluster's weighted Gaussian, trims the rows that score
lowest, and refits the clusters to the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from gpustab._clusterers.tclust.scatter import diagonalise, restrict
from gpustab._jit.decorators import inline, kernel, subroutine
from gpustab._jit.simd import (
    aligned_zeros,
    fill,
    lane_sum,
    load,
    mask_bits,
    multiply_add,
    store,
    where,
)

LANES = 32

# Stands for a variance of 0, whose likelihood is unbounded. Scores under it still fit float64.
_EXACT_VARIANCE = 1e-280


class Settings(NamedTuple):
    n_kept: int
    restriction: float
    equal_weights: bool
    max_iter: int


class Gaussians(NamedTuple):
    centres: np.ndarray  # (clusters, features)
    axes: np.ndarray  # (clusters, features, features): each over its deviation; empty if round
    precision: np.ndarray  # (1,): 1 / variance if all are round (restriction 1), otherwise 0
    peaks: np.ndarray  # (clusters,): the log of weight times density, at the centre


class Scores(NamedTuple):
    columns: np.ndarray  # (features, rows padded to LANES)
    best: np.ndarray  # (padded rows,)
    labels: np.ndarray  # (padded rows,)
    offsets: np.ndarray  # (features, LANES)


class Work(NamedTuple):
    draws: np.ndarray  # (rows with duplicates,): the distinct row that each is
    counts: np.ndarray  # (padded rows,)
    ranked: np.ndarray  # (rows with duplicates,)
    kept: np.ndarray  # (padded rows,): how many copies are not trimmed
    shares: np.ndarray  # (clusters, padded rows): each row's weight in each cluster
    changed: np.ndarray  # (clusters,): whether its shares differ from those last fitted
    masses: np.ndarray  # (clusters,)
    scatter: np.ndarray  # (features, features)
    axes: np.ndarray  # (clusters, features, features)
    spreads: np.ndarray  # (clusters, features): the variance along each axis
    variances: np.ndarray  # (clusters, features): the same, restricted
    random_state: np.ndarray


def allocate_gaussians(work: Work) -> Gaussians:
    centres, axes, peaks = map(np.zeros_like, (work.spreads, work.axes, work.masses))
    return Gaussians(centres, axes, np.zeros(1), peaks)


def allocate_scores(rows: np.ndarray) -> Scores:
    columns = aligned_zeros((rows.shape[1], -(-len(rows) // LANES) * LANES), np.float64)
    columns[:, : len(rows)] = rows.T
    padded = columns.shape[1]
    offsets = np.empty((len(columns), LANES))
    return Scores(columns, np.empty(padded), np.empty(padded, np.int64), offsets)


def allocate_work(scores: Scores, counts: np.ndarray, n_clusters: int, is_round: bool) -> Work:
    n_features, padded = scores.columns.shape
    matrix = (0, 0) if is_round else (n_features, n_features)
    draws = np.repeat(np.arange(len(counts), dtype=np.uint64), counts)
    return Work(
        draws,
        np.append(counts, np.zeros(padded - len(counts))),
        np.empty(len(draws)),
        np.zeros(padded),
        aligned_zeros((n_clusters, padded), np.float64),
        np.empty(n_clusters, bool),
        np.empty(n_clusters),
        np.empty(matrix),
        np.empty((n_clusters, *matrix)),
        np.empty((n_clusters, n_features)),
        np.empty((n_clusters, n_features)),
        np.zeros(1, np.uint64),
    )


@kernel
def score_rows(model: Gaussians, scores: Scores) -> None:
    columns, offsets = scores.columns, scores.offsets
    n_features = len(columns)
    precision = model.precision[0]
    zero = fill(columns, 0, LANES)
    for first in range(0, columns.shape[1], LANES):
        best = fill(columns, -np.inf, LANES)
        labels = fill(scores.labels, 0, LANES)
        for cluster in range(len(model.peaks)):
            squared = zero
            for feature in range(n_features):
                offset = load(columns, (feature, first), LANES) - model.centres[cluster, feature]
                store(offsets, feature, offset)
                squared = multiply_add(offset, offset * precision, squared)
            for axis in range(0 if precision else n_features):
                along = zero
                for feature in range(n_features):
                    weight = model.axes[cluster, axis, feature]
                    along = multiply_add(load(offsets, feature, LANES), weight, along)
                squared = multiply_add(along, along, squared)
            score = squared * -0.5 + model.peaks[cluster]
            labels = where(best < score, cluster, labels)
            best = where(best < score, score, best)
        store(scores.best, first, best)
        store(scores.labels, first, labels)


@inline
def _move_to_front(values: np.ndarray, pivot: float, ties: bool) -> int:
    """Partition with no branch, since one on these scores would often be mispredicted."""
    end = 0
    for index in range(len(values)):
        value = values[index]
        values[index], values[np.uint64(end)] = values[np.uint64(end)], value
        end += (value < pivot) | (ties & ~(value > pivot))
    return end


@subroutine
def _select(values: np.ndarray, rank: int) -> float:
    """The value of the given rank, by quickselect. Reorders ``values``."""
    while True:
        pivot = min(values[0], values[-1]) if 4 * rank < len(values) else values[rank]
        n_below = _move_to_front(values, pivot, np.False_)
        if rank < n_below:
            values = values[:n_below]
            continue
        n_settled = n_below + _move_to_front(values[n_below:], pivot, np.True_)
        if rank < n_settled:
            return pivot
        values = values[n_settled:]
        rank -= n_settled


@subroutine
def trim(work: Work, scores: Scores, n_kept: int) -> tuple[float, float]:
    """Set ``work.shares``; return the sum of the kept scores, and the lowest of them."""
    best = scores.best
    zero = fill(work.kept, 0, LANES)
    for index in range(len(work.draws)):
        work.ranked[index] = best[work.draws[index]]
    cutoff = _select(work.ranked, len(work.draws) - n_kept)
    n_above = objective = zero
    for first in range(0, len(best), LANES):
        score = load(best, first, LANES)
        kept = where(fill(best, cutoff, LANES) < score, load(work.counts, first, LANES), zero)
        n_above += kept
        objective = multiply_add(kept, score, objective)
        store(work.kept, first, kept)
    n_ties = n_left = n_kept - lane_sum(n_above)
    for row in range(len(best)):
        if best[row] == cutoff:
            work.kept[row] = min(work.counts[row], n_left)
            n_left -= work.kept[row]
    for cluster in range(len(work.masses)):
        for first in range(0, len(best), LANES):
            elsewhere = load(scores.labels, first, LANES) != cluster
            shares = where(elsewhere, 0, load(work.kept, first, LANES))
            if mask_bits(shares != load(work.shares, (cluster, first), LANES)):
                work.changed[cluster] = True
            store(work.shares, (cluster, first), shares)
    return lane_sum(objective) + n_ties * cutoff, cutoff


@inline
def _moment(
    shares: np.ndarray, columns: np.ndarray, centre: np.ndarray, one: int, other: int
) -> float:
    total = fill(columns, 0, LANES)
    for first in range(0, len(shares), LANES):
        weighted = load(shares, first, LANES) * (load(columns, (one, first), LANES) - centre[one])
        total = multiply_add(weighted, load(columns, (other, first), LANES) - centre[other], total)
    return lane_sum(total)


@subroutine
def _are_distinct(centres: np.ndarray, masses: np.ndarray) -> bool:
    """Whether every cluster has rows, and a centre of its own."""
    for cluster in range(len(masses)):
        is_distinct = masses[cluster] > 0
        for other in range(cluster):
            differs = False
            for feature in range(centres.shape[1]):
                differs |= centres[cluster, feature] != centres[other, feature]
            is_distinct &= differs
        if not is_distinct:
            return False
    return True


@subroutine
def refit(work: Work, columns: np.ndarray, settings: Settings, model: Gaussians) -> bool:
    """Fit the Gaussians to ``work.shares``; false if they hold fewer distinct rows than clusters."""
    masses, scatter, variances = work.masses, work.scatter, work.variances
    n_clusters, n_features = variances.shape
    is_round = settings.restriction == 1
    total = squares = 0.0
    for cluster in range(n_clusters):
        if not work.changed[cluster]:
            continue
        shares = work.shares[cluster]
        centre = model.centres[cluster]
        work.changed[cluster] = False
        sums = fill(columns, 0, LANES)
        for first in range(0, len(shares), LANES):
            sums += load(shares, first, LANES)
        masses[cluster] = lane_sum(sums)
        for feature in range(n_features if masses[cluster] else 0):
            sums = fill(columns, 0, LANES)
            for first in range(0, len(shares), LANES):
                values = load(columns, (feature, first), LANES)
                sums = multiply_add(load(shares, first, LANES), values, sums)
            centre[feature] = lane_sum(sums) / masses[cluster]
        for feature in range(n_features):
            for other in range(feature if is_round else 0, feature + 1):
                moment = _moment(shares, columns, centre, feature, other)
                covariance = moment / max(masses[cluster], 1.0)
                if other == feature:
                    work.spreads[cluster, feature] = covariance
                if not is_round:
                    scatter[feature, other] = scatter[other, feature] = covariance
        if not is_round:
            diagonalise(scatter, work.axes[cluster], work.spreads[cluster])
    for cluster in range(n_clusters):
        total += masses[cluster]
        for axis in range(n_features):
            variances[cluster, axis] = work.spreads[cluster, axis]
            squares += masses[cluster] * variances[cluster, axis]
    if not squares > 0:
        if not _are_distinct(model.centres, masses):
            return False
        squares = total * n_features * _EXACT_VARIANCE
        for cluster in range(n_clusters):
            for axis in range(n_features):
                variances[cluster, axis] = _EXACT_VARIANCE
    model.precision[0] = total * n_features / squares if is_round else 0.0
    if not is_round and not restrict(variances, masses, settings.restriction) > 0:
        return False
    for cluster in range(n_clusters):
        # One logarithm of a product serves several axes, as long as the product stays in range.
        peak = 0.0
        product = 1.0 if settings.equal_weights else masses[cluster] / total
        for axis in range(n_features):
            variance = 1 / model.precision[0] if is_round else variances[cluster, axis]
            scale = 1 / math.sqrt(variance)
            product *= scale * (2 * math.pi) ** -0.5
            if not 1e-100 < product < 1e100:
                peak += math.log(product)
                product = 1.0
            for feature in range(0 if is_round else n_features):
                model.axes[cluster, axis, feature] = scale * work.axes[cluster, axis, feature]
        model.peaks[cluster] = peak + math.log(product)
    return True


@kernel
def fit_shares(work: Work, scores: Scores, settings: Settings, model: Gaussians) -> float:
    """Fit the Gaussians to ``work.shares``, and return the lowest score that they keep, or NaN."""
    if not refit(work, scores.columns, settings, model):
        return np.nan
    score_rows(model, scores)
    return trim(work, scores, settings.n_kept)[1]


@subroutine
def concentrate(
    work: Work, scores: Scores, settings: Settings, model: Gaussians
) -> tuple[float, float]:
    """Take steps until nothing moves. Return the objective, and the lowest score that is kept."""
    objective, cutoff = -np.inf, 0.0
    for step in range(settings.max_iter + 1):
        score_rows(model, scores)
        objective, cutoff = trim(work, scores, settings.n_kept)
        is_moving = step == 0  # The start's weights may be random.
        for changed in work.changed:
            is_moving |= changed
        if not is_moving or step == settings.max_iter:
            break
        if not refit(work, scores.columns, settings, model):
            return -np.inf, cutoff
        if model.precision[0] == np.inf:  # The spread underflows. No looser start may win instead.
            return np.inf, cutoff
    return objective, cutoff
