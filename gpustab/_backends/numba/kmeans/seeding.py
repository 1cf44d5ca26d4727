"""Greedy weighted k-means++ (Arthur and Vassilvitskii 2007), for all restarts in each pass.

Every round draws a few trial rows in proportion to their weighted squared distance from the
centres so far, and keeps the trial that takes most off this *potential*. Potentials are summed
tile by tile, so a draw searches the tiles and then a single tile, never all the rows.

Draws are exact. On large data, the trials' gains are estimated from tiles that are sampled in
proportion to their potential, so that a small, far cluster is not overlooked.

Where ``rows`` is None, the tiles hold a Gram matrix, from which scores are simply read.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpustab._backends.numba.kmeans.distances import (
    TILE,
    CentreSets,
    Tiles,
    allocate_centres,
    place_centre,
    prefetch_tile,
    score_tile,
    score_type,
)
from gpustab._jit.decorators import inline, subroutine
from gpustab._jit.scalars import next_uniform, stop_requested
from gpustab._jit.simd import (
    aligned_zeros,
    convert,
    fill,
    lane_sum,
    load,
    multiply_add,
    store,
    where,
)

# Tiles on which trials are compared. A gain is about 1/k of the potential, so more centres need more.
_MIN_SAMPLED_TILES = 128
_SAMPLED_TILES_PER_CENTRE = 8


class Seeding(NamedTuple):
    trials: CentreSets  # One set of slots, for all restarts' trials and then for their choices.
    trial_rows: np.ndarray  # (slots,)
    closest: np.ndarray  # (tiles, restarts, TILE): squared distance to the nearest centre
    potentials: np.ndarray  # (tiles + 1, restarts): of all earlier tiles
    rates: np.ndarray  # (restarts,): a tile's chance of being sampled, per unit of potential
    gains: np.ndarray  # (slots, TILE)
    scores: np.ndarray  # (slots, TILE)
    random_state: np.ndarray
    seeds: np.ndarray  # (restarts, centres): the chosen rows
    n_farthest: int  # The last centres, which are not drawn.


def allocate_seeding(
    n_tiles: int, n_restarts: int, n_clusters: int, width: int, dtype: Any, n_farthest: int = 0
) -> Seeding:
    n_trials = 2 + int(math.log(n_clusters))  # As many as scikit-learn makes.
    n_slots = n_trials * n_restarts
    return Seeding(
        allocate_centres(1, n_slots, width, dtype),
        np.zeros(n_slots, np.int64),
        aligned_zeros((n_tiles, n_restarts, TILE), score_type(dtype)),
        np.zeros((n_tiles + 1, n_restarts)),
        np.zeros(n_restarts),
        aligned_zeros((n_slots, TILE), score_type(dtype)),
        aligned_zeros((n_slots, TILE), score_type(dtype)),
        np.zeros(1, np.uint64),
        np.zeros((n_restarts, n_clusters), np.int64),
        n_farthest,
    )


@inline
def _set_trial(rows: np.ndarray | None, work: Seeding, slot: int, row: int) -> None:
    work.trial_rows[slot] = row
    if rows is not None:
        place_centre(work.trials, np.int64(0), slot, rows[row], 1.0)


@inline
def _score_trials(
    rows: np.ndarray | None, tiles: Tiles, tile: int, work: Seeding, n_slots: int
) -> None:
    if rows is not None:
        score_tile(tiles.features, tile, work.trials, np.int64(0), n_slots, work.scores)
    else:
        for slot in range(n_slots):
            row = work.trial_rows[slot]
            # Numba types this branch for every kind of tile, hence the conversion.
            products = convert(load(tiles.features, (tile, row), TILE), work.scores)
            store(work.scores, slot, products + tiles.norms[row])


@inline
def _positive_part(values: Any) -> Any:
    return where(values < 0, 0, values)


@inline
def _draw_row(tiles: Tiles, n_tiles: int, work: Seeding, restart: int) -> int:
    target = work.potentials[n_tiles, restart] * next_uniform(work.random_state)
    tile = 0
    n_left = n_tiles
    while n_left > 1:
        half = n_left >> 1
        tile += half * (work.potentials[np.uint64(tile + half), restart] <= target)
        n_left -= half
    target -= work.potentials[tile, restart]
    closest = load(work.closest, (tile, restart), TILE)
    store(work.scores, 0, closest * load(tiles.weights, tile * TILE, TILE))
    chosen = 0
    for lane in range(TILE):
        if work.scores[0, lane] > 0:  # Rounding may carry the target past the last such lane.
            chosen = lane
            target -= work.scores[0, lane]
            if target < 0:
                break
    return int(tiles.rows[tile * TILE + chosen])


@inline
def _farthest_row(tiles: Tiles, n_tiles: int, work: Seeding, restart: int) -> int:
    farthest, greatest = 0, -1.0
    for place in range(n_tiles * TILE):
        squared = work.closest[place // TILE, restart, place % TILE]
        if squared > greatest and tiles.weights[place] > 0:
            farthest, greatest = place, squared
    return int(tiles.rows[farthest])


@inline
def _chance(work: Seeding, tile: int, n_restarts: int) -> float:
    """The restarts share their sample, so a tile has the best chance that any of them gives it."""
    chance = 0.0
    for restart in range(n_restarts):
        potential = work.potentials[np.uint64(tile + 1), restart] - work.potentials[tile, restart]
        chance = max(chance, potential * work.rates[restart])
    return min(1.0, chance)


@inline
def _measure_gains(
    rows: np.ndarray | None,
    tiles: Tiles,
    n_tiles: int,
    work: Seeding,
    n_restarts: int,
    n_trials: int,
) -> None:
    n_sampled = max(_MIN_SAMPLED_TILES, _SAMPLED_TILES_PER_CENTRE * work.seeds.shape[1])
    for restart in range(n_restarts):
        total = work.potentials[n_tiles, restart]
        work.rates[restart] = n_sampled / total if total else 0
    credit = next_uniform(work.random_state)
    for tile in range(n_tiles):
        chance = _chance(work, tile, n_restarts) if n_tiles > n_sampled else 1.0
        credit += chance
        if credit < 1:
            continue
        credit -= 1
        _score_trials(rows, tiles, tile, work, n_restarts * n_trials)
        weights = load(tiles.weights, tile * TILE, TILE) * (1 / chance)
        norms = load(tiles.norms, tile * TILE, TILE)
        for restart in range(n_restarts):
            excess = load(work.closest, (tile, restart), TILE) - norms
            for slot in range(restart * n_trials, (restart + 1) * n_trials):
                gain = _positive_part(excess - load(work.scores, slot, TILE))
                store(work.gains, slot, multiply_add(gain, weights, load(work.gains, slot, TILE)))


@inline
def _best_trial(work: Seeding, first: int, n_trials: int) -> int:
    best, greatest = first, 0.0
    for slot in range(first, first + n_trials):
        gain = lane_sum(load(work.gains, slot, TILE))
        if gain > greatest:
            best, greatest = slot, gain
    return work.trial_rows[best]


@inline
def _admit_choices(
    rows: np.ndarray | None,
    tiles: Tiles,
    tile: int,
    work: Seeding,
    n_restarts: int,
    centre: int,
    labels: np.ndarray,
) -> None:
    _score_trials(rows, tiles, tile, work, n_restarts)
    first = tile * TILE
    weights, norms = load(tiles.weights, first, TILE), load(tiles.norms, first, TILE)
    for restart in range(n_restarts):
        if rows is not None:
            prefetch_tile(tiles.features, tile + 2, restart, n_restarts)
        closest = _positive_part(load(work.scores, restart, TILE) + norms)
        nearest = fill(labels, centre, TILE)
        if centre:
            before = load(work.closest, (tile, restart), TILE)
            # A plain choice would be compiled to a masked store, which is very slow on AMD.
            nearest = where(closest < before, nearest, fill(labels, 0, TILE))
            earlier = load(labels, (restart, first), TILE)
            nearest = where(nearest < earlier, earlier, nearest)
            closest = where(closest < before, closest, before)
        store(work.closest, (tile, restart), closest)
        store(labels, (restart, first), nearest)
        potential = work.potentials[tile, restart] + lane_sum(closest * weights)
        work.potentials[np.uint64(tile + 1), restart] = potential


@subroutine
def choose_seeds(
    rows: np.ndarray | None,
    tiles: Tiles,
    n_tiles: int,
    work: Seeding,
    n_restarts: int,
    labels: np.ndarray,
    stop: np.ndarray,
) -> None:
    """For the first ``n_restarts`` restarts, fill ``work.seeds`` and label each row by its nearest."""
    weight = 0.0
    for tile in range(n_tiles):  # The first centre is drawn by weight alone.
        weight += lane_sum(load(tiles.weights, tile * TILE, TILE))
        for restart in range(n_restarts):
            store(work.closest, (tile, restart), fill(work.closest, 1, TILE))
            work.potentials[tile + 1, restart] = weight
    for centre in range(work.seeds.shape[1]):
        is_farthest = centre >= work.seeds.shape[1] - work.n_farthest
        has_rivals = centre > 0 and not is_farthest
        n_trials = len(work.gains) // len(work.seeds) if has_rivals else 1
        for restart in range(n_restarts):
            for slot in range(restart * n_trials, (restart + 1) * n_trials):
                if is_farthest:
                    trial = _farthest_row(tiles, n_tiles, work, restart)
                else:
                    trial = _draw_row(tiles, n_tiles, work, restart)
                _set_trial(rows, work, slot, np.int64(trial))
                store(work.gains, slot, fill(work.gains, 0, TILE))
        if has_rivals:
            _measure_gains(rows, tiles, n_tiles, work, n_restarts, n_trials)
        for restart in range(n_restarts):
            row = work.seeds[restart, centre] = _best_trial(work, restart * n_trials, n_trials)
            _set_trial(rows, work, restart, row)
        for tile in range(n_tiles):
            if stop_requested(stop):
                return
            _admit_choices(rows, tiles, tile, work, n_restarts, centre, labels)
