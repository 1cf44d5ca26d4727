"""Critical stability (Sánchez Rosa): add rows where they are most likely to upset the clustering."""

from functools import cache
from itertools import combinations

import numpy as np
from scipy.linalg import eigh

from gpustab._data.labels import centred_clusters
from gpustab._scores.agreement import compare
from gpustab._selection.candidates import Candidate
from gpustab._selection.study import Score, Study, on_other_data, stream

_ADDED_SHARE = 0.1


def critical(study: Study, candidate: Candidate) -> Score:
    """The pair Jaccard distance on the original items, with and without the added rows."""
    X = study.features()
    job = study.plan(candidate).for_few_fits()
    labels = study.reference(candidate)
    if labels.max() < 1:
        return Score(1.0)
    generator = stream(job, "critical", study.n_clusters(candidate))
    added = critical_rows(X, labels, max(1, round(_ADDED_SHARE * len(X))), generator)

    def refit(_: int) -> np.ndarray:
        return on_other_data(job, np.r_[X, added], generator).reference()

    n_bytes = job.thread_bytes(on_other_data=True)
    (again,) = study.map(f"critical-{candidate.slug}", refit, 1, n_bytes)
    agreement = compare(np.array([labels, again[: len(X)]]), np.array([[0, 1]]))
    return Score(float(agreement.jaccard_distance()[0]))


def critical_rows(
    X: np.ndarray, labels: np.ndarray, n_rows: int, generator: np.random.Generator
) -> np.ndarray:
    """Gaussian rows about each two centres' midpoint, and the two turned 90 degrees about it."""
    centres = []
    scatters = []
    for centre, rows in centred_clusters(X, labels):
        centres.append(centre)
        scatters.append(rows.T @ rows)
    spread = np.sqrt(sum(map(np.trace, scatters)) / (np.count_nonzero(labels >= 0) * X.shape[1]))

    @cache
    def arm(first: int, second: int) -> np.ndarray:
        half = (centres[second] - centres[first]) / 2
        return np.linalg.norm(half) * _widest_across(half, scatters[first] + scatters[second])

    places = [(*pair, side) for pair in combinations(range(len(centres)), 2) for side in (0, 1, -1)]
    chosen = np.resize(generator.permutation(places), (n_rows, 3)).tolist()
    points = [
        (centres[one] + centres[other]) / 2 + side * arm(one, other) for one, other, side in chosen
    ]
    return generator.normal(points, spread)


def _widest_across(line: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """The leading principal direction among those orthogonal to ``line``."""
    if len(line) == 1 or not line.any():
        return np.zeros(len(line))
    unit = line / np.linalg.norm(line)
    along = scatter @ unit
    # Project the line out, and then rank it last even if nothing varies across it.
    across = scatter - np.outer(unit, along) - np.outer(along, unit)
    across += (unit @ along - (np.trace(scatter) or 1)) * np.outer(unit, unit)
    direction = eigh(across, subset_by_index=[len(line) - 1] * 2)[1][:, 0]
    return direction * np.sign(direction[abs(direction).argmax()])
