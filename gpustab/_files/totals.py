"""Finds the rows that sum up others. A name alone never decides, since Average is also a rating."""

import re

import numpy as np

from gpustab._data.table import Table, as_text

_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|(mean|average))\b:?|.* (sub)?total:?|(sub)?total\b.*",
    re.IGNORECASE,
)
_TOLERANCE = 1e-3
_MIN_ROWS = 10


def total_rows(table: Table) -> list[int]:
    if table.is_matrix:
        return []
    kinds = [kind.kind for kind in table.cells.dtypes]
    numbers = table.cells.iloc[:, [at for at in table.measured if kinds[at] in "iuf"]]
    named = _named_rows(table)
    items = numbers.drop(numbers.index[list(named)]) if named else numbers.iloc[:-1]
    sums = items.sum().to_numpy(float)
    if not named:  # A last row that adds up the others needs no name.
        last = numbers.iloc[-1].to_numpy(float, na_value=np.nan)
        is_sum = _agree(last, sums)
        return (
            [len(items)] if len(items) >= _MIN_ROWS and is_sum.sum() > max(1, len(last) / 2) else []
        )
    matrix = numbers.to_numpy(float, na_value=np.nan)
    totals = []
    for before, row, after in zip([-1, *named], named, [*named, len(matrix)][1:], strict=False):
        is_mean, is_unique, is_bare = named[row]
        agrees = np.zeros(matrix.shape[1], bool)
        if is_unique:
            agrees |= _agree(matrix[row], items.mean().to_numpy(float), _rounding(matrix[row]))
        for rows in (matrix[before + 1 : row], matrix[row + 1 : after]):  # Those of a subtotal.
            if not is_mean and len(rows) > 1:
                agrees |= _agree(matrix[row], np.nansum(rows, axis=0))
        if not is_mean:
            agrees |= _agree(matrix[row], sums)
        is_grand = is_bare and not is_mean and _agree(matrix[row], sums).any()
        if is_grand or 2 * agrees.sum() > np.count_nonzero(np.nan_to_num(matrix[row])):
            totals.append(row)
    return totals


def _named_rows(table: Table) -> dict[int, tuple[bool, bool, bool]]:
    """Those with such a word in two first columns; whether it is a mean, occurs once, and stands alone."""
    named: dict[int, tuple[bool, bool, bool]] = {}
    for _, column in table.cells.iloc[:, :2].items():
        if column.dtype.kind not in "biuf":
            texts = as_text(column)
            for code, found in enumerate(map(_TOTAL.fullmatch, texts.distinct)):
                if found:
                    rows = np.flatnonzero(texts.codes == code).tolist()
                    named |= dict.fromkeys(rows, (bool(found[4]), len(rows) == 1, bool(found[3])))
    return dict(sorted(named.items()))


def _agree(values: np.ndarray, expected: np.ndarray, slack: np.ndarray | float = 0) -> np.ndarray:
    return np.isclose(values, expected, _TOLERANCE, slack) & (values != 0)


def _rounding(values: np.ndarray) -> np.ndarray:
    """Half a unit of the last digit that is shown."""
    is_shown = [values.round(digits) == values for digits in range(4)]
    return np.select(is_shown, [0.5, 0.05, 0.005, 0.0005], 0)
