"""Matches a replicate's clusters to the running majority's.

Oehlschlägel's two rules reward agreement beyond chance, and so may match a cluster that holds nearly
all the items to a tiny one. "overlap" keeps as many items as it can where they were.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpustab._jit.decorators import kernel
from gpustab._utils.threads import spans

_TERMS_PER_CALL = 2**24  # Ctrl-C is seen only between calls.


class _Rest(NamedTuple):
    """The rows and columns not yet struck lead these lists. Sums leave the struck ones out."""

    rows: np.ndarray
    cols: np.ndarray
    row_sums: np.ndarray
    col_sums: np.ndarray


def _signed_chi_square(table: np.ndarray) -> np.ndarray:
    expected = table.sum(axis=1, keepdims=True) * table.sum(axis=0) / max(table.sum(), 1)
    excess = table - expected
    return np.divide(excess * abs(excess), expected, out=np.zeros(table.shape), where=expected > 0)


def _heuristic(table: np.ndarray) -> np.ndarray:
    """Take the largest term, strike its row and column, and compute the terms again."""
    rest = _Rest(np.arange(len(table)), np.arange(len(table)), table.sum(axis=1), table.sum(axis=0))
    matched = np.empty(len(table), np.intp)
    for steps in spans(len(table), max(1, _TERMS_PER_CALL // table.size)):
        _take_largest(table, rest, len(table) - steps.start, len(steps), matched)
    return matched


@kernel
def _take_largest(
    table: np.ndarray, rest: _Rest, n_left: int, n_steps: int, matched: np.ndarray
) -> None:
    rows, cols, row_sums, col_sums = rest
    for size in range(n_left, n_left - n_steps, -1):
        total = 0
        for down in range(size):
            total += row_sums[rows[down]]
        # Once the rest is empty in all but one row or column, every term is 0; counts then decide.
        largest, by_term = 0.0, (0, 0)
        most, by_count = 0, (0, 0)
        for down in range(size):
            for across in range(size):
                count = table[rows[down], cols[across]]
                if count:  # The term of a zero is never positive.
                    expected = row_sums[rows[down]] * col_sums[cols[across]] / total
                    term = (count - expected) * abs(count - expected) / expected
                    if term > largest:
                        largest, by_term = term, (down, across)
                    if count > most:
                        most, by_count = count, (down, across)
        down, across = by_term if largest else by_count
        row, col = rows[down], cols[across]
        matched[row] = col
        for place in range(size - 1):
            rows[place] = rows[place + (place >= down)]
            cols[place] = cols[place + (place >= across)]
            row_sums[rows[place]] -= table[rows[place], col]
            col_sums[cols[place]] -= table[row, cols[place]]


def _truematch(table: np.ndarray) -> np.ndarray:
    terms = _signed_chi_square(table)
    return _overlap(terms if terms.any() else table)


def _overlap(table: np.ndarray) -> np.ndarray:
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(table, maximize=True)[1]


MATCHINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "overlap": _overlap,
    "heuristic": _heuristic,
    "truematch": _truematch,
}


def match(table: np.ndarray, matching: str, generator: np.random.Generator) -> np.ndarray:
    """The column for each row of a square table. Shuffling both first breaks ties at random."""
    rows, cols = generator.permutation(len(table)), generator.permutation(len(table))
    matched = np.empty(len(table), np.intp)
    matched[rows] = cols[MATCHINGS[matching](table.take(rows, axis=0).take(cols, axis=1))]
    return matched
