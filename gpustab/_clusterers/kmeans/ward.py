"""Joins weighted centres by Ward's rule: always the two whose union adds least to the inertia."""

import numpy as np

from gpustab._backends.numba.kmeans.distances import CHUNK
from gpustab._jit.decorators import inline, kernel, subroutine
from gpustab._jit.scalars import stop_requested
from gpustab._jit.simd import fill, lane_sum, load, multiply_add
from gpustab._utils.threads import stop_signal


def joined(centres: np.ndarray, masses: np.ndarray, n_clusters: int) -> np.ndarray:
    """From (fits, parts, features) to (fits, clusters, features). It spoils ``centres``.

    The features must be padded to a multiple of ``CHUNK``. If too few parts have any mass, the
    last centres are some that have none.
    """
    masses = masses.astype(np.float64)
    partners = np.empty(masses.shape[1], np.int64)
    costs = np.empty(masses.shape[1])
    _join_each(centres, masses, n_clusters, partners, costs, stop_signal())
    survivors = np.argsort(masses == 0, axis=1, kind="stable")[:, :n_clusters]
    return centres[np.arange(len(centres))[:, None], survivors]


@inline
def _cost(centres: np.ndarray, masses: np.ndarray, first: int, second: int) -> float:
    squares = fill(centres, 0, CHUNK)
    for feature in range(0, centres.shape[1], CHUNK):
        step = load(centres, (first, feature), CHUNK) - load(centres, (second, feature), CHUNK)
        squares = multiply_add(step, step, squares)
    return lane_sum(squares) * masses[first] * masses[second] / (masses[first] + masses[second])


@subroutine
def _find_partner(
    centres: np.ndarray, masses: np.ndarray, centre: int, partners: np.ndarray, costs: np.ndarray
) -> None:
    """Among the later centres, so that each pair is measured once."""
    partners[centre] = centre
    costs[centre] = np.inf
    for other in range(centre + 1, len(centres)):
        cost = _cost(centres, masses, centre, other) if masses[other] else np.inf
        if cost < costs[centre]:
            partners[centre] = other
            costs[centre] = cost


@inline
def _cheapest(costs: np.ndarray) -> int:
    cheapest = 0
    for centre in range(len(costs)):
        if costs[centre] < costs[cheapest]:
            cheapest = centre
    return cheapest


@subroutine
def _join(
    centres: np.ndarray,
    masses: np.ndarray,
    n_clusters: int,
    partners: np.ndarray,
    costs: np.ndarray,
    stop: np.ndarray,
) -> None:
    """A centre that has joined another is left with no mass.

    A union is no cheaper to join than the cheaper of its parts. So the cost of a centre that has
    lost its partner is still a lower bound, and need not be mended until it is the least.
    """
    n_left = 0
    for centre in range(len(centres)):
        partners[centre] = centre
        costs[centre] = 0 if masses[centre] else np.inf
        n_left += masses[centre] > 0
    while n_left > n_clusters and not stop_requested(stop):
        first = _cheapest(costs)
        second = partners[first]
        if second == first:
            _find_partner(centres, masses, first, partners, costs)
            continue
        share = masses[second] / (masses[first] + masses[second])
        for feature in range(centres.shape[1]):
            centres[first, feature] += share * (centres[second, feature] - centres[first, feature])
        masses[first] += masses[second]
        masses[second] = 0
        costs[second] = np.inf
        n_left -= 1
        for centre in range(second):
            if partners[centre] == first or partners[centre] == second:
                partners[centre] = centre


@kernel
def _join_each(
    centres: np.ndarray,
    masses: np.ndarray,
    n_clusters: int,
    partners: np.ndarray,
    costs: np.ndarray,
    stop: np.ndarray,
) -> None:
    for fit in range(len(centres)):
        _join(centres[fit], masses[fit], n_clusters, partners, costs, stop)
