"""InformationScores a table of votes by Oehlschlägel's cluster information criterion."""

from typing import NamedTuple

import numpy as np

from gpustab._jit.decorators import kernel


class InformationScores(NamedTuple):
    information: float
    uncertainty: float
    cic: float


class _Cells(NamedTuple):
    """Those cells of the n x k table that hold votes. The rest, often most, score 0."""

    probabilities: np.ndarray
    clusters: np.ndarray
    repeats: np.ndarray | int  # How many equal cells each one stands for.


def scores_of(counts: np.ndarray) -> InformationScores:
    totals = np.einsum("ij->i", counts)
    cells = _distinct_cells(counts, totals) or _every_cell(counts, totals)[1]
    sums = [(terms * cells.repeats).sum() for terms in _terms(cells, totals)]
    information, uncertainty = (float(total / _n_voted(totals)) for total in sums)
    return InformationScores(information, uncertainty, information - uncertainty)


def terms_of(counts: np.ndarray) -> np.ndarray:
    """Every cell's part of the CIC."""
    totals = np.einsum("ij->i", counts)
    places, cells = _every_cell(counts, totals)
    parts, lost = _terms(cells, totals)
    parts -= lost
    del cells, lost
    terms = np.zeros(counts.shape)
    terms.put(places, parts)
    return terms


def _n_voted(totals: np.ndarray) -> int:
    return max(int(np.count_nonzero(totals)), 1)


def _every_cell(counts: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, _Cells]:
    """With their places in the flattened table."""
    places = np.flatnonzero(counts > 0)
    width = counts.shape[1]
    return places, _Cells(counts.take(places) / totals.take(places // width), places % width, 1)


def _distinct_cells(counts: np.ndarray, totals: np.ndarray) -> _Cells | None:
    """Cells of one cluster with the same count and total, merged; None if too few are alike."""
    least, most = int(totals.min()), int(totals.max())
    if (most - least + 1) * (most + 1) > len(counts):
        return None
    repeats = np.zeros((most - least + 1, most + 1, counts.shape[1]), np.int64)
    _count_repeats(counts, totals - least, repeats)
    repeats[:, 0] = 0
    places = np.flatnonzero(repeats > 0)
    excess, votes, clusters = np.unravel_index(places, repeats.shape)
    return _Cells(votes / (least + excess), clusters, repeats.take(places))


@kernel
def _count_repeats(counts: np.ndarray, excesses: np.ndarray, repeats: np.ndarray) -> None:
    for item, excess in enumerate(excesses):
        for cluster in range(counts.shape[1]):
            repeats[np.uint32(excess), np.uint32(counts[item, cluster]), cluster] += 1


def _entropy_terms(shares: np.ndarray) -> np.ndarray:
    terms = np.log2(shares)
    terms *= shares
    return np.negative(terms, out=terms)


def _terms(cells: _Cells, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of information and uncertainty: equations 5 to 8, with the misprint in 7 corrected."""
    probabilities, clusters, repeats = cells
    n_voted = _n_voted(totals)
    sizes = np.bincount(clusters, probabilities * repeats) / n_voted
    complexity = (2 ** _entropy_terms(sizes[sizes > 0]).sum() - 1) / max(n_voted - 1, 1)
    # In place, as these arrays set the peak of voting's memory.
    information = 1 - abs(probabilities - sizes.take(clusters))
    np.log2(information, out=information)
    information *= probabilities
    information *= min(complexity, 1) - 1
    return information, _entropy_terms(probabilities)
