"""Recognises columns and rows that are numbers, but no measurements of the items."""

import re

import numpy as np

_ID = re.compile(r"(?i:(.*[\W_])?(id|ids|uuid|barcode)|id[\W_].*|unnamed: 0|)|.*[a-z](Id|ID)")
_SERIAL = re.compile(r"(.*[\W_])?(no|nr|num|number|code|key|index)\.?", re.IGNORECASE)
_POSTCODE = re.compile(
    r"(.*[\W_])?(zip|zip.?code|post(al)?.?code|plz|phone|telephone)", re.IGNORECASE
)
_CLASS = re.compile(
    r"(.*[\W_])?(label|class|cluster|target|group|category|species)(e?s)?", re.IGNORECASE
)
_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|mean|average)\b:?", re.IGNORECASE
)
_MIN_ROWS, _MAX_CLASSES = 10, 50
_SERIAL_SIZE = 10_000


def is_id_name(name: str) -> bool:
    return _ID.fullmatch(name) is not None


def is_class_name(name: str) -> bool:
    return _CLASS.fullmatch(name) is not None


def why_not_by_name(name: str) -> str | None:
    if name and is_id_name(name):
        return "an id"
    return "a postcode or phone number" if _POSTCODE.fullmatch(name) else None


def why_not_data(name: str, values: np.ndarray, may_be_unnamed_class: bool) -> str | None:
    """``may_be_unnamed_class`` is for the first and last column of a file with no header."""
    may_count = len(values) >= _MIN_ROWS and 1 in (values[1] - values[0], values[3] - values[2])
    if may_count and np.mean(np.diff(values) == 1) > 0.9:
        return "a row number"
    is_serial, is_class = _SERIAL.fullmatch(name), is_class_name(name)
    if not (is_serial or is_class or may_be_unnamed_class):
        return None
    known = values[np.isfinite(values)]
    if not len(known) or (known != np.floor(known)).any():
        return None
    n_distinct = len(np.unique(known))
    if is_serial and n_distinct > 0.9 * len(known) >= _MIN_ROWS and known.min() >= _SERIAL_SIZE:
        return "an id"
    is_sorted = (
        np.count_nonzero(np.diff(known)) == n_distinct - 1 > 0 and len(known) >= 5 * n_distinct
    )
    if n_distinct <= _MAX_CLASSES and (is_class or (may_be_unnamed_class and is_sorted)):
        return "a class"
    return None


def is_total_name(text: str) -> bool:
    return _TOTAL.fullmatch(text) is not None


def total_rows(matrix: np.ndarray, is_named_total: np.ndarray) -> np.ndarray:
    """Rows named as totals, at either end or large throughout; and a last row that adds up the rest."""
    totals = np.zeros(len(matrix), bool)
    for row in np.flatnonzero(is_named_total)[: len(matrix) // 2]:
        is_at_end = not 0 < row < len(matrix) - 3
        totals[row] = is_at_end or not (abs(matrix[row]) < abs(matrix[row - 1])).any()
    if len(matrix) > _MIN_ROWS and matrix.shape[1] > 1 and matrix[-1].all():
        first = np.nansum(matrix[:-1, 0])  # Spares most tables a pass over all their values.
        if np.isclose(first, matrix[-1, 0], rtol=1e-3, atol=0):
            totals[-1] |= np.allclose(np.nansum(matrix[:-1], axis=0), matrix[-1], rtol=1e-3, atol=0)
    return totals
