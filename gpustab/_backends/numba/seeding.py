"""Greedy weighted k-means++ (Arthur and Vassilvitskii 2007), for all restarts in each pass.

Every round draws a few trial rows in proportion to their weighted squared distance from the
centres so far, and keeps the trial that leaves the least such *potential*. Potentials are kept
per tile, so a draw searches the tiles and then a single tile, never all the rows.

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
from gpustab._runtime.simd import aligned_zeros, fill, lane_sum, load, store, where


class Seeding(NamedTuple):
    # Slot 0 is the centre chosen last. It enters ``closest`` in the next round's pass, which
    # spares a pass of its own. The other slots are this round's trials.
    trials: Centres
    trial_rows: np.ndarray  # (restarts, slots)
    closest: np.ndarray  # (tiles, restarts, TILE): squared distance to the nearest centre
    potentials: np.ndarray  # (restarts, slots, tiles)
    scores: np.ndarray  # (slots, TILE)
    random_state: np.ndarray
    seeds: np.ndarray  # (restarts, centres): the chosen rows


def allocate_seeding(
    n_tiles: int, n_restarts: int, n_clusters: int, width: int, dtype: Any
) -> Seeding:
    n_slots = 1 + 2 + int(math.log(n_clusters))  # As many trials as scikit-learn makes.
    return Seeding(
        allocate_centres(n_restarts, n_slots, width, dtype),
        np.zeros((n_restarts, n_slots), np.int64),
        aligned_zeros((n_tiles, n_restarts, TILE), dtype),
        np.zeros((n_restarts, n_slots, n_tiles)),
        aligned_zeros((n_slots, TILE), dtype),
        np.zeros(1, np.uint64),
        np.zeros((n_restarts, n_clusters), np.int64),
    )


@inline
def _set_trial(rows: np.ndarray | None, work: Seeding, restart: int, slot: int, row: int) -> None:
    work.trial_rows[restart, slot] = row
    if rows is not None:
        place_centre(work.trials, restart, slot, rows[row], 1.0)


@inline
def _score_trials(
    rows: np.ndarray | None, tiles: Tiles, tile: int, work: Seeding, restart: int, n_slots: int
) -> None:
    if rows is not None:
        score_tile(tiles.features, tile, work.trials, restart, n_slots, work.scores)
    else:
        for slot in range(n_slots):
            row = work.trial_rows[restart, slot]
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


@subroutine
def _measure_trials(
    rows: np.ndarray | None,
    tiles: Tiles,
    n_tiles: int,
    work: Seeding,
    n_restarts: int,
    n_slots: int,
    stop: np.ndarray,
) -> None:
    for tile in range(n_tiles):
        if stop_requested(stop):
            return
        for restart in range(n_restarts):
            _score_trials(rows, tiles, tile, work, restart, n_slots)
            closest = load(work.closest, (tile, restart), TILE)
            closest = _closer(closest, tiles, tile, work.scores, np.int64(0))
            store(work.closest, (tile, restart), closest)
            weights = load(tiles.weights, tile * TILE, TILE)
            if n_slots == 1:
                work.potentials[restart, 0, tile] = lane_sum(closest * weights)
            for slot in range(1, n_slots):
                remaining = _closer(closest, tiles, tile, work.scores, slot)
                work.potentials[restart, slot, tile] = lane_sum(remaining * weights)


@subroutine
def _keep_best_and_draw(
    rows: np.ndarray | None, tiles: Tiles, n_tiles: int, work: Seeding, restart: int, n_slots: int
) -> None:
    """Put the best measured trial in slot 0, and draw the next trials."""
    best, least = 0, np.inf
    for slot in range(min(1, n_slots - 1), n_slots):
        potential = 0.0
        for tile in range(n_tiles):
            potential += work.potentials[restart, slot, tile]
        if potential < least:
            best, least = slot, potential
    _set_trial(rows, work, restart, np.int64(0), work.trial_rows[restart, best])
    for slot in range(1, work.trial_rows.shape[1]):
        target = least * next_uniform(work.random_state)
        tile, target = _pick(work.potentials[restart, best], n_tiles, target)
        _score_trials(rows, tiles, tile, work, restart, np.int64(1))
        closest = load(work.closest, (tile, restart), TILE)
        closest = _closer(closest, tiles, tile, work.scores, np.int64(0))
        store(work.scores, 0, closest * load(tiles.weights, tile * TILE, TILE))
        lane, _ = _pick(work.scores[0], np.int64(TILE), target)
        _set_trial(rows, work, restart, slot, np.int64(tiles.rows[tile * TILE + lane]))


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
    tile_weights = work.potentials[0, 0]
    total_weight = 0.0
    for tile in range(n_tiles):
        tile_weights[tile] = lane_sum(load(tiles.weights, tile * TILE, TILE))
        total_weight += tile_weights[tile]
        for restart in range(n_restarts):
            store(work.closest, (tile, restart), fill(work.closest, np.inf, TILE))
    for restart in range(n_restarts):
        tile, target = _pick(tile_weights, n_tiles, total_weight * next_uniform(work.random_state))
        lane, _ = _pick(tiles.weights[tile * TILE :], np.int64(TILE), target)
        _set_trial(rows, work, restart, np.int64(0), np.int64(tiles.rows[tile * TILE + lane]))
    for centre in range(work.seeds.shape[1]):
        n_slots = work.trial_rows.shape[1] if centre else 1
        _measure_trials(rows, tiles, n_tiles, work, n_restarts, n_slots, stop)
        for restart in range(n_restarts):
            _keep_best_and_draw(rows, tiles, n_tiles, work, restart, n_slots)
            work.seeds[restart, centre] = work.trial_rows[restart, 0]
