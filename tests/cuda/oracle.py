"""The batched k-means of the device, one fit at a time in NumPy, with the same roundings."""

from typing import NamedTuple

import numpy as np

TILE, GRID = 128, 2**30


class Fit(NamedTuple):
    inertia: np.float32
    labels: np.ndarray
    centres: np.ndarray
    n_passes: int
    n_refills: int


def fused(a, b, c):
    """float64 holds the product of two float32 exactly."""
    return (a.astype(float) * b + c).astype(np.float32)


def half_norms(points):
    return (np.square(points, dtype=np.float64).sum(axis=1) / 2).astype(np.float32)


def scores(rows, centres):
    found = np.tile(half_norms(centres), (len(rows), 1))
    for feature in range(rows.shape[1]):
        found = fused(-rows[:, feature, None], centres[:, feature], found)
    return found


def hashed(*words):
    """SplitMix64."""
    key = 0
    for word in words:
        key = (key + word + 0x9E3779B97F4A7C15) % 2**64
        key = (key ^ key >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        key = (key ^ key >> 27) * 0x94D049BB133111EB % 2**64
        key ^= key >> 31
    return key


def in_tiles(values):
    return np.pad(values, (0, -len(values) % TILE)).reshape(-1, TILE)


def tile_potentials(weights, distances):
    weights, distances = in_tiles(weights), in_tiles(distances)
    total = np.float32(0)
    for first in range(0, TILE, 32):
        total = fused(weights[:, first : first + 32], distances[:, first : first + 32], total)
    for half in (16, 8, 4, 2, 1):
        total = total[:, :half] + total[:, half:]
    return total[:, 0].astype(np.float64)


def draw(masses, random_bits):
    through = np.cumsum(masses, dtype=np.float64)
    return int(np.argmax(through > (random_bits >> 11) / 2**53 * through[-1]))


def seeds_of(rows, weights, k, seed, start):
    def draw_row(number, trial, by_tile, by_row):
        tile = draw(by_tile, hashed(seed, start, number, 2 * trial))
        return TILE * tile + draw(
            in_tiles(by_row)[tile], hashed(seed, start, number, 2 * trial + 1)
        )

    def distances_to(row):
        return np.maximum(scores(rows, rows[[row]])[:, 0] + half_norms(rows), 0)

    chosen = [draw_row(0, 0, in_tiles(weights).sum(axis=1), weights)]
    closest = distances_to(chosen[0])
    for number in range(1, k):
        masses = tile_potentials(weights, closest), weights * closest.astype(float)
        trials = [draw_row(number, trial, *masses) for trial in range(2 + int(np.log(k)))]
        left = [np.minimum(closest, distances_to(row)) for row in trials]
        best = np.argmin([tile_potentials(weights, each).sum() for each in left])
        chosen, closest = [*chosen, trials[best]], left[best]
    return rows[chosen]


def converge(rows, weights, centres, max_iter, tol):
    on_grid, n_values = (
        np.rint(rows.astype(float) * GRID).astype(int),
        weights.sum() * rows.shape[1],
    )
    norms, is_last, n_refills = 2 * weights @ half_norms(rows).astype(float), False, 0
    for n_passes in range(1, max_iter + 2):
        labels = scores(rows, centres).argmin(axis=1)
        members = (labels == np.arange(len(centres))[:, None]) * weights
        sums, masses = members @ on_grid / GRID, members.sum(axis=1, keepdims=True)
        inertia = norms + (centres * (centres * masses - 2 * sums)).sum()
        moved = np.where(masses, sums / np.maximum(masses, 1), centres).astype(np.float32)
        if not (is_last or masses.all()):
            squared = np.float32(0)
            for step in (rows - moved[labels]).T:
                squared = fused(step, step, squared)
            moved[masses.argmin()] = rows[np.where(weights, squared, -1).argmax()]
            n_refills += 1
        shift = np.square(moved.astype(float) - centres).sum()
        if is_last or shift == 0:
            break
        deviations = norms - np.square(sums.sum(axis=0)).sum() / weights.sum()
        is_last = n_passes >= max_iter or shift <= tol * min(deviations, 100 * inertia) / n_values
        centres = moved
    return Fit(np.float32(inertia), labels, centres, n_passes, n_refills)


def best_fit(rows, weights, seed, settings):
    """``rows`` are float32, within [-1, 1]."""
    starts = (
        seeds_of(rows, weights, settings.n_clusters, seed, start)
        for start in range(settings.n_init)
    )
    fits = (converge(rows, weights, start, settings.max_iter, settings.tol) for start in starts)
    return min(fits, key=lambda fit: fit.inertia)
