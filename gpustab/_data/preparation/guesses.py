"""Recognises columns that are numbers, but no measurements of the items."""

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
_MIN_ROWS = 10
_MAX_CLASSES = 50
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
    is_serial = _SERIAL.fullmatch(name)
    is_class = is_class_name(name)
    if not (is_serial or is_class or may_be_unnamed_class):
        return None
    known = values[np.isfinite(values)]
    if not len(known) or (known != np.floor(known)).any():
        return None
    n_distinct = len(np.unique(known))
    if is_serial and n_distinct > 0.9 * len(known) >= _MIN_ROWS and known.min() >= _SERIAL_SIZE:
        return "an id"
    n_changes = np.count_nonzero(np.diff(known))
    is_sorted = n_changes == n_distinct - 1 > 0 and len(known) >= 5 * n_distinct
    if n_distinct <= _MAX_CLASSES and (is_class or (may_be_unnamed_class and is_sorted)):
        return "a class"
    return None
