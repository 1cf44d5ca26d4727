"""k-means on wide data, from the products of all pairs of rows: their Gram matrix.

A centre is a weighted sum of rows, so its product with a row is the same sum of the matrix's
entries, and changes only when a row moves. No step then depends on the number of features.
The matrix is held as `Tiles` whose feature j is the product with row j, times -2.
"""

from typing import NamedTuple

import numpy as np

from gpustab._backends.numba.kmeans.distances import (
    TILE,
    CentreSets,
    Tiles,
    allocate_tiles,
    as_centres,
    fill_tile,
    nearest_centres,
    score_tile,
)
from gpustab._backends.numba.kmeans.seeding import Seeding, choose_seeds
from gpustab._backends.numba.kmeans.stopping import DONE, RUNNING, Stopping, next_state
from gpustab._backends.protocol import MIN_FLOAT32_VARIANCE, MIN_RESOLVED_SHARE, KMeansSettings
from gpustab._jit.decorators import inline, kernel, subroutine
from gpustab._jit.scalars import ONE, lowest_bit, stop_requested
from gpustab._jit.simd import (
    aligned_zeros,
    convert,
    fill,
    lane_sum,
    load,
    mask_bits,
    multiply_add,
    prefetch,
    store,
)
from gpustab._utils.threads import map_threads


def gram_tiles(rows: np.ndarray, n_features: int, n_threads: int) -> Tiles:
    n_rows = len(rows)
    n_tiles = -(-n_rows // TILE)
    gram = allocate_tiles(n_rows, n_tiles * TILE, np.float32)
    gram.rows[:n_rows] = np.arange(n_rows)
    centres = as_centres(rows[None])
    squares = gram.features.reshape(n_tiles, n_tiles, TILE, TILE)

    def multiply(tile: int) -> None:
        staging = allocate_tiles(TILE, n_features, np.float32)
        staging.rows[:] = gram.rows[tile * TILE : (tile + 1) * TILE]
        _multiply(rows, staging, centres, min(n_rows, (tile + 1) * TILE), gram.features[tile])
        squares[:tile, tile] = squares[tile, :tile].transpose(0, 2, 1)
        gram.norms[tile * TILE : (tile + 1) * TILE] = squares[tile, tile].diagonal() / -2

    map_threads(multiply, reversed(range(n_tiles)), n_threads)
    return gram


@kernel
def _multiply(
    rows: np.ndarray, staging: Tiles, centres: CentreSets, count: int, products: np.ndarray
) -> None:
    first = np.int64(0)
    fill_tile(rows, staging, first)
    score_tile(staging.features, first, centres, first, count, products)


class Sums(NamedTuple):
    """A weighted sum of rows for each centre of each restart, numbered restart by restart."""

    products: np.ndarray  # (tiles, sums, TILE): with each row, times -2
    masses: np.ndarray  # (sums,)
    squares: np.ndarray  # (sums,): each one's product with itself
    old_masses: np.ndarray  # (sums,): before the listed changes, which ``masses`` already holds
    crossings: np.ndarray  # (sums,): each one's product with what it was before them
    shifts: np.ndarray  # (sums,): the squared step of its centre
    stand_ins: np.ndarray  # (sums,): a row that is lent to a cluster with none of its own, or -1
    n_changes: np.ndarray  # (sums,)
    changed_rows: np.ndarray  # (sums, rows + 2)
    changed_weights: np.ndarray  # (sums, rows + 2): to add


class GramLloyd(NamedTuple):
    sums: Sums
    labels: np.ndarray  # (restarts, tiles * TILE)
    distances: np.ndarray  # (restarts, tiles * TILE): squared, to the nearest centre
    inertias: np.ndarray  # (restarts,)
    states: np.ndarray  # (restarts,)
    scores: np.ndarray  # (centres, TILE)
    previous: np.ndarray  # (TILE,): one tile's labels before the pass


def allocate_gram_lloyd(n_tiles: int, n_restarts: int, n_clusters: int) -> GramLloyd:
    n_sums = n_restarts * n_clusters
    n_lanes = n_tiles * TILE
    sums = Sums._make(
        [
            aligned_zeros((n_tiles, n_sums, TILE), np.float64),
            *(np.zeros(n_sums) for _ in range(5)),
            np.zeros(n_sums, np.int64),
            np.zeros(n_sums, np.int64),
            np.zeros((n_sums, n_lanes + 2), np.uint32),
            np.zeros((n_sums, n_lanes + 2)),
        ]
    )
    return GramLloyd(
        sums,
        aligned_zeros((n_restarts, n_lanes), np.int32),
        aligned_zeros((n_restarts, n_lanes), np.float32),
        np.zeros(n_restarts),
        np.zeros(n_restarts, np.int64),
        aligned_zeros((n_clusters, TILE), np.float32),
        aligned_zeros((TILE,), np.int32),
    )


@inline
def _list_change(sums: Sums, index: int, row: int, weight: float) -> None:
    at = index, sums.n_changes[index]
    sums.changed_rows[at] = row
    sums.changed_weights[at] = weight
    sums.n_changes[index] += 1
    sums.masses[index] += weight


@inline
def _product_with_changes(sums: Sums, index: int) -> float:
    total = 0.0
    for change in range(sums.n_changes[index]):
        row = sums.changed_rows[index, change]
        total += sums.changed_weights[index, change] * sums.products[row // TILE, index, row % TILE]
    return total / -2


@subroutine
def _apply_changes(gram: Tiles, sums: Sums, stop: np.ndarray) -> None:
    for index in range(len(sums.masses)):
        sums.crossings[index] = sums.squares[index] + _product_with_changes(sums, index)
    for tile in range(len(sums.products)):
        if stop_requested(stop):
            return
        for index in range(len(sums.masses)):
            rows, weights = sums.changed_rows[index], sums.changed_weights[index]
            products = load(sums.products, (tile, index), TILE)
            for change in range(np.uint64(sums.n_changes[index])):
                for lane in range(0, TILE, 16):
                    prefetch(gram.features, (tile + 1, rows[change], lane))
                values = convert(load(gram.features, (tile, rows[change]), TILE), sums.products)
                products = multiply_add(values, weights[change], products)
            store(sums.products, (tile, index), products)
    for index, mass in enumerate(sums.masses):
        old_mass, old_square = sums.old_masses[index], sums.squares[index]
        square = sums.crossings[index] + _product_with_changes(sums, index)
        crossing = sums.crossings[index] / (mass * old_mass)
        sums.shifts[index] = old_square / old_mass**2 + square / mass**2 - 2 * crossing
        sums.old_masses[index] = mass
        sums.squares[index] = square
        sums.n_changes[index] = 0


@subroutine
def _assign(gram: Tiles, work: GramLloyd) -> None:
    """Label every row, drawn or not, and list the changes of the drawn ones that moved."""
    sums = work.sums
    n_clusters = len(work.scores)
    for tile in range(len(gram.features)):
        first = tile * TILE
        weights = load(gram.weights, first, TILE)
        for restart in range(len(work.states)):
            if work.states[restart] == DONE:
                continue
            base = restart * n_clusters
            for index in range(base, base + n_clusters):
                share = 1 / sums.old_masses[index]
                products = load(sums.products, (tile, index), TILE)
                scores = (products + sums.squares[index] * share) * share
                store(work.scores, index - base, convert(scores, work.scores))
            lowest, nearest = nearest_centres(work.scores, n_clusters, work.labels)
            distances = lowest + load(gram.norms, first, TILE)
            store(work.distances, (restart, first), distances)
            work.inertias[restart] += lane_sum(distances * weights)
            previous = load(work.labels, (restart, first), TILE)
            store(work.previous, 0, previous)
            store(work.labels, (restart, first), nearest)
            moved = mask_bits(nearest != previous) & mask_bits(weights != 0)
            while moved and work.states[restart] == RUNNING:
                lane = lowest_bit(moved)
                moved &= moved - ONE
                row = first + lane
                weight = np.float64(gram.weights[row])
                old, new = work.previous[lane], work.labels[restart, row]
                _list_change(sums, base + new, row, weight)
                if old >= 0:
                    _list_change(sums, base + old, row, -weight)


@subroutine
def _renew_stand_ins(gram: Tiles, work: GramLloyd) -> None:
    """Take back the rows that were lent, and lend each empty cluster the farthest one.

    Distances are from the latest pass. The direct engine, which keeps none, measures them from
    the centres as they then stand, and so may choose another row.
    """
    sums = work.sums
    for index in range(len(sums.masses)):
        restart = index // len(work.scores)
        if work.states[restart] != RUNNING:
            continue
        if sums.stand_ins[index] >= 0:
            _list_change(sums, index, sums.stand_ins[index], -1.0)
        sums.stand_ins[index] = -1
        if sums.masses[index] == 0:
            distances = work.distances[restart]
            farthest, greatest = 0, -np.inf
            for row in range(len(distances)):
                if gram.weights[row] > 0 and distances[row] > greatest:
                    farthest, greatest = row, distances[row]
            sums.stand_ins[index] = farthest
            distances[farthest] = -np.inf
            _list_change(sums, index, farthest, 1.0)


@subroutine
def _stopping(gram: Tiles, work: GramLloyd, n_features: int, settings: KMeansSettings) -> Stopping:
    """Needs a finished first pass, after which one restart's sums add up to the whole resample."""
    total = norms = squared_sum = 0.0
    for row, weight in enumerate(gram.weights):
        total += weight
        norms += np.float64(weight) * gram.norms[row]
        for centre in range(len(work.scores)):
            if work.sums.stand_ins[centre] < 0:
                squared_sum -= 0.5 * weight * work.sums.products[row // TILE, centre, row % TILE]
    deviations = norms - squared_sum / total
    return Stopping(settings.max_iter, settings.tol, total * n_features, norms, deviations)


@subroutine
def converge(
    gram: Tiles,
    work: GramLloyd,
    seeds: np.ndarray,
    n_features: int,
    settings: KMeansSettings,
    stop: np.ndarray,
) -> float:
    """Iterate from the rows in ``seeds``, which is (restarts, centres), and return the squared norms."""
    sums = work.sums
    n_restarts, n_clusters = seeds.shape
    for restart in range(len(work.states)):
        work.states[restart] = RUNNING if restart < n_restarts else DONE
        work.inertias[restart] = 0
        for first in range(0, len(gram.rows), TILE):
            store(work.labels, (restart, first), fill(work.labels, -1, TILE))
    for index in range(len(sums.masses)):
        sums.masses[index] = sums.squares[index] = sums.n_changes[index] = 0
        for tile in range(len(sums.products)):
            store(sums.products, (tile, index), fill(sums.products, 0, TILE))
        if index < seeds.size:
            sums.stand_ins[index] = seeds[index // n_clusters, index % n_clusters]
            _list_change(sums, index, sums.stand_ins[index], 1.0)
    _apply_changes(gram, sums, stop)
    n_running = n_restarts
    n_passes = 0
    stopping = Stopping(0, 0.0, 0.0, 0.0, 0.0)
    while n_running and not stop_requested(stop):
        _assign(gram, work)
        _renew_stand_ins(gram, work)
        _apply_changes(gram, sums, stop)
        if not n_passes:
            stopping = _stopping(gram, work, n_features, settings)
        n_passes += 1
        n_running = 0
        for restart in range(n_restarts):
            shift = 0.0
            for centre in range(n_clusters):
                shift += abs(sums.shifts[restart * n_clusters + centre])
            if work.states[restart] != RUNNING:
                shift = 0.0
            work.states[restart] = next_state(stopping, n_passes, shift, work.inertias[restart])
            if work.states[restart] != DONE:
                work.inertias[restart] = 0
                n_running += 1
    return stopping.squared_norms


@kernel
def fit_resample(
    gram: Tiles,
    seeding: Seeding,
    work: GramLloyd,
    n_features: int,
    settings: KMeansSettings,
    labels: np.ndarray,
    stop: np.ndarray,
) -> bool:
    """Label the rows by the weights in ``gram``, and say whether float32 resolved them."""
    least = np.inf
    squared_norms = 0.0
    inertias = work.inertias
    for n_done in range(0, settings.n_init, len(inertias)):
        n_restarts = min(len(inertias), settings.n_init - n_done)
        choose_seeds(None, gram, len(gram.features), seeding, n_restarts, work.labels, stop)
        squared_norms = converge(gram, work, seeding.seeds[:n_restarts], n_features, settings, stop)
        for restart in range(n_restarts):
            if inertias[restart] < least:
                least = inertias[restart]
                for row in range(len(labels)):
                    labels[row] = work.labels[restart, row]
    return least > max(MIN_RESOLVED_SHARE * squared_norms, MIN_FLOAT32_VARIANCE * len(labels))
