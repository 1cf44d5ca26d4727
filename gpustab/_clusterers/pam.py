"""Partitioning around medoids (Kaufman and Rousseeuw 1990), on weighted rows.

BUILD adds medoids greedily, and SWAP then makes the best single exchange until none helps. One
pass prices a candidate against all k medoids at once (Schubert and Rousseeuw's FastPAM1), which
makes the same exchanges as the original, k times faster.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpustab._backends.protocol import Parallelism
from gpustab._clusterers.distance_method import DistanceMethod
from gpustab._clusterers.distances import Distances
from gpustab._clusterers.protocol import Footprint, Problem, Samples
from gpustab._clusterers.voters.items import Medoids
from gpustab._clusterers.voters.protocol import Fitted, Voters
from gpustab._data.labels import NOISE, members_of_clusters
from gpustab._jit.decorators import kernel
from gpustab._jit.scalars import stop_requested
from gpustab._utils.threads import map_threads, stop_signal

# Gains within this share of the total distance are ties, whatever rounding says.
_TIE = 1e-12


@dataclass(frozen=True)
class PAM(DistanceMethod):
    name = "pam"

    def footprint(self, problem: Problem) -> Footprint:
        """A fit reads the shared matrix in place, and makes its own only if there is none."""
        prepared, per_fit, _ = super().footprint(problem)
        has_matrix = self.takes == "distances" or self.fits_full_data(problem)
        to_medoids = 8 * len(problem.X) * (self.n_clusters + 10)
        return Footprint(prepared, to_medoids + (0 if has_matrix else per_fit // 2))

    def prepare(self, problem: Problem) -> "PamFitter":
        return PamFitter(self.n_clusters, self.distances(problem), problem)

    def prepare_family(self, members: Sequence["PAM"], problem: Problem) -> "PamFamilyFitter":
        distances = self.distances(problem)
        return PamFamilyFitter([PamFitter(pam.n_clusters, distances, problem) for pam in members])

    def voters(self, fitted: Fitted) -> Voters:
        """PAM ends when no exchange helps, so each medoid is the best item of its own cluster."""
        if fitted.alters_values:
            return super().voters(fitted)
        distances = self.distances(fitted.problem)
        medoids = np.full((len(fitted.labels), self.n_clusters), -1)

        def find(row: int) -> None:
            counts = fitted.resample(row).counts
            clusters = members_of_clusters(np.where(counts > 0, fitted.labels[row], NOISE))
            for label, members in enumerate(clusters):
                if len(members):
                    costs = (distances.between(members, members) * counts[members]).sum(axis=1)
                    medoids[row, label] = members[costs.argmin()]

        map_threads(find, range(len(medoids)), fitted.problem.n_threads)
        items = np.unique(medoids[medoids >= 0])
        positions = np.where(medoids >= 0, np.searchsorted(items, medoids), -1)
        return Medoids(fitted.hold(items=items), positions)


class PamFamilyFitter:
    parallelism: Parallelism = "threads"

    def __init__(self, fitters: list["PamFitter"]) -> None:
        self.fitters = fitters
        self.batch_size = fitters[0].batch_size

    def fit(self, samples: Samples) -> np.ndarray:
        return np.stack([fitter.fit(samples) for fitter in self.fitters], axis=1)


class PamFitter:
    parallelism: Parallelism = "threads"

    def __init__(self, n_clusters: int, distances: Distances, problem: Problem) -> None:
        self.n_clusters = n_clusters
        self.distances = distances
        self.batch_size = 16 if problem.sample_size < 1000 else 1

    def fit(self, samples: Samples) -> list[np.ndarray]:
        fits = []
        for counts, _, label_all in samples:
            items = np.arange(len(counts)) if label_all else np.flatnonzero(counts)
            fits.append(np.full(len(counts), NOISE))
            fits[-1][items] = self.distances.nearest(items, self.medoids(counts))
        return fits

    def medoids(self, counts: np.ndarray) -> np.ndarray:
        drawn = np.flatnonzero(counts)
        medoids = np.empty(self.n_clusters, np.int64)
        closest = np.empty((2, len(drawn)))
        owner = np.empty(len(drawn), np.uint64)
        work = closest, owner, np.empty(self.n_clusters)
        # With weights that sum to under 1 no cost overflows, and a power of two rounds nothing.
        weights = counts[drawn] * 0.5 ** int(counts.sum()).bit_length()
        n_found = _find_medoids(*self.distances.among(drawn), weights, medoids, work, stop_signal())
        return np.sort(drawn[medoids[:n_found]])


@kernel
def _find_medoids(
    matrix: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    medoids: np.ndarray,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
    stop: np.ndarray,
) -> int:
    """Fill ``medoids`` with positions in ``rows``; fewer if there are too few distinct rows."""
    closest, owner, changes = work
    nearest = closest[0]
    second = closest[1]
    n_rows = len(rows)
    n_found = 0
    total = np.inf
    for row in range(n_rows):
        nearest[row] = np.inf
    while n_found < len(medoids) and total > 0 and not stop_requested(stop):
        total = np.inf
        for candidate in range(n_rows):
            line = matrix[rows[candidate]]
            cost = 0.0
            for row in range(n_rows):
                cost += weights[row] * min(line[rows[row]], nearest[row])
            if cost <= total * (1 + _TIE):  # Of tied candidates the last wins, as in R's pam.
                medoids[n_found] = candidate
                total = cost
        for row in range(n_rows):
            nearest[row] = min(nearest[row], matrix[rows[medoids[n_found]], rows[row]])
        n_found += 1
    while n_found > 1 and not stop_requested(stop):
        for row in range(n_rows):
            nearest[row] = second[row] = np.inf
            for slot in range(n_found):
                distance = matrix[rows[medoids[slot]], rows[row]]
                second[row] = min(second[row], max(distance, nearest[row]))
                if distance < nearest[row]:
                    nearest[row], owner[row] = distance, slot
        best_change, best_slot, best_candidate = 0.0, -1, -1
        for candidate in range(n_rows):
            line = matrix[rows[candidate]]
            shared = 0.0
            for slot in range(n_found):
                changes[slot] = 0
            for row in range(n_rows):
                distance = line[rows[row]]
                # What the row gains whichever medoid goes, and what more it loses if its own does.
                kept = min(distance, nearest[row])
                shared += weights[row] * (kept - nearest[row])
                changes[owner[row]] += weights[row] * (min(distance, second[row]) - kept)
            for slot in range(n_found):
                if shared + changes[slot] < best_change - _TIE * abs(total):
                    best_change, best_slot, best_candidate = shared + changes[slot], slot, candidate
        if best_slot < 0:
            break
        medoids[best_slot] = best_candidate
    return n_found
