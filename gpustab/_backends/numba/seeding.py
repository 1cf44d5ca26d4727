"""Greedy weighted k-means++ (Arthur and Vassilvitskii 2007), for all restarts in each pass.

Every round draws a few trial rows in proportion to their weighted squared distance from the
centres so far, and keeps the trial that takes most off this *potential*. Potentials are kept
per tile, so a draw searches the tiles and then a single tile, never all the rows.

Draws are exact. On large data, the trials' gains are estimated from tiles that are sampled in
proportion to their potential, so that a small, far cluster is not overlooked.

Where ``rows`` is None, the tiles hold a Gram matrix, from which scores are simply read.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpustab._backends.numba.distances import (
    TILE,
    Centres,
    Tiles,
    allocate_centres,
    place_centre,
    score_tile,
)
from gpustab._runtime.jit import inline, subroutine
from gpustab._runtime.scalars import next_uniform, stop_requested
from gpustab._runtime.simd import aligned_zeros, fill, lane_sum, load, multiply_add, store, where

# Tiles on which trials are compared. A gain is about 1/k of the potential, so more centres need more.
_MIN_SAMPLED_TILES = 128
_SAMPLED_TILES_PER_CENTRE = 8


class Seeding(NamedTuple):
    trials: Centres  # A set for each restart, and a last set of the restarts' latest choices.
    trial_rows: np.ndarray  # (restarts + 1, slots)
    closest: np.ndarray  # (tiles, restarts, TILE): squared distance to the nearest centre
    potentials: np.ndarray  # (restarts, tiles)
    rates: np.ndarray  # (restarts,): a tile's chance of being sampled, per unit of potential
    credits: np.ndarray  # (restarts,): chances summed since the last sampled tile
    gains: np.ndarray  # (restarts, trials, TILE)
    scores: np.ndarray  # (slots, TILE)
    random_state: np.ndarray
    seeds: np.ndarray  # (restarts, centres): the chosen rows


def allocate_seeding(
    n_tiles: int, n_restarts: int, n_clusters: int, width: int, dtype: Any
) -> Seeding:
    n_trials = 2 + int(math.log(n_clusters))  # As many as scikit-learn makes.
    n_slots = max(n_trials, n_restarts)
    return Seeding(
        allocate_centres(n_restarts + 1, n_slots, width, dtype),
        np.zeros((n_restarts + 1, n_slots), np.int64),
        aligned_zeros((n_tiles, n_restarts, TILE), dtype),
        np.zeros((n_restarts, n_tiles)),
        np.zeros(n_restarts),
        np.zeros(n_restarts),
        aligned_zeros((n_restarts, n_trials, TILE), dtype),
        aligned_zeros((n_slots, TILE), dtype),
        np.zeros(1, np.uint64),
        np.zeros((n_restarts, n_clusters), np.int64),
    )


@inline
def _set_trial(rows: np.ndarray | None, work: Seeding, group: int, slot: int, row: int) -> None:
    work.trial_rows[group, slot] = row
    if rows is not None:
        place_centre(work.trials, group, slot, rows[row], 1.0)


@inline
def _score_trials(
    rows: np.ndarray | None, tiles: Tiles, tile: int, work: Seeding, group: int, n_slots: int
) -> None:
    if rows is not None:
        score_tile(tiles.features, tile, work.trials, group, n_slots, work.scores)
    else:
        for slot in range(n_slots):
            row = work.trial_rows[group, slot]
            store(work.scores, slot, load(tiles.features, (tile, row), TILE) + tiles.norms[row])


@inline
def _closer(closest: Any, tiles: Tiles, tile: int, scores: np.ndarray, slot: int) -> Any:
    distance = load(scores, slot, TILE) + load(tiles.norms, tile * TILE, TILE)
    distance = where(distance < 0, 0, distance)
    return where(distance < closest, distance, closest)


@subroutine
def _pick(masses: np.ndarray, count: int, target: float) -> tuple[int, float]:
    """The entry in which the running sum passes ``target``, and what is left of the target."""
    last = 0
    for index in range(count):
        if masses[index] > 0:
            if target < masses[index]:
                return index, target
            target -= masses[index]
            last = index
    return last, 0.0  # Rounding carried the target past the end.


@inline
def _draw_row(tiles: Tiles, n_tiles: int, work: Seeding, restart: int, total: float) -> int:
    target = total * next_uniform(work.random_state)
    tile, target = _pick(work.potentials[restart], n_tiles, target)
    closest = load(work.closest, (tile, restart), TILE)
    store(work.scores, 0, closest * load(tiles.weights, tile * TILE, TILE))
    lane, _ = _pick(work.scores[0], np.int64(TILE), target)
    return int(tiles.rows[tile * TILE + lane])


@inline
def _draw_trials(
    rows: np.ndarray | None, tiles: Tiles, n_tiles: int, work: Seeding, restart: int, n_trials: int
) -> None:
    total = 0.0
    for tile in range(n_tiles):
        total += work.potentials[restart, tile]
    for slot in range(n_trials):
        row = np.int64(_draw_row(tiles, n_tiles, work, restart, total))
        _set_trial(rows, work, restart, slot, row)
        store(work.gains, (restart, slot), fill(work.gains, 0, TILE))
    n_sampled = max(_MIN_SAMPLED_TILES, _SAMPLED_TILES_PER_CENTRE * work.seeds.shape[1])
    work.rates[restart] = n_sampled / total if n_tiles > n_sampled else np.inf
    work.credits[restart] = next_uniform(work.random_state)


@inline
def _measure_gains(
    rows: np.ndarray | None, tiles: Tiles, tile: int, work: Seeding, restart: int
) -> None:
    rate = work.rates[restart]
    chance = 1.0 if rate == np.inf else min(1.0, rate * work.potentials[restart, tile])
    work.credits[restart] += chance
    if work.credits[restart] < 1:
        return
    work.credits[restart] -= 1
    _score_trials(rows, tiles, tile, work, restart, work.gains.shape[1])
    closest = load(work.closest, (tile, restart), TILE)
    weights = load(tiles.weights, tile * TILE, TILE) * (1 / chance)
    for slot in range(work.gains.shape[1]):
        gain, index = closest - _closer(closest, tiles, tile, work.scores, slot), (restart, slot)
        store(work.gains, index, multiply_add(gain, weights, load(work.gains, index, TILE)))


@inline
def _best_trial(work: Seeding, restart: int, n_trials: int) -> int:
    best, greatest = 0, 0.0
    for slot in range(n_trials):
        gain = lane_sum(load(work.gains, (restart, slot), TILE))
        if gain > greatest:
            best, greatest = slot, gain
    return work.trial_rows[restart, best]


@inline
def _admit_choices(
    rows: np.ndarray | None, tiles: Tiles, tile: int, work: Seeding, n_restarts: int, is_first: bool
) -> None:
    _score_trials(rows, tiles, tile, work, len(work.seeds), n_restarts)
    weights = load(tiles.weights, tile * TILE, TILE)
    for restart in range(n_restarts):
        closest = load(work.closest, (tile, restart), TILE)
        if is_first:
            closest = fill(work.closest, np.inf, TILE)
        closest = _closer(closest, tiles, tile, work.scores, restart)
        store(work.closest, (tile, restart), closest)
        work.potentials[restart, tile] = lane_sum(closest * weights)


@subroutine
def choose_seeds(
    rows: np.ndarray | None,
    tiles: Tiles,
    n_tiles: int,
    work: Seeding,
    n_restarts: int,
    stop: np.ndarray,
) -> None:
    """Fill ``work.seeds`` for the first ``n_restarts`` restarts."""
    for tile in range(n_tiles):  # The first centre is drawn by weight alone.
        weight = lane_sum(load(tiles.weights, tile * TILE, TILE))
        for restart in range(n_restarts):
            store(work.closest, (tile, restart), fill(work.closest, 1, TILE))
            work.potentials[restart, tile] = weight
    for centre in range(work.seeds.shape[1]):
        for tile in range(n_tiles if centre else 0):
            if stop_requested(stop):
                return
            _admit_choices(rows, tiles, tile, work, n_restarts, centre == 1)
        n_trials = work.gains.shape[1] if centre else 1
        for restart in range(n_restarts):
            _draw_trials(rows, tiles, n_tiles, work, restart, n_trials)
        for tile in range(n_tiles if centre else 0):
            for restart in range(n_restarts):
                _measure_gains(rows, tiles, tile, work, restart)
        for restart in range(n_restarts):
            row = work.seeds[restart, centre] = _best_trial(work, restart, n_trials)
            _set_trial(rows, work, len(work.seeds), restart, row)
