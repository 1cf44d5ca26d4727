"""Numbers as people write them in cells."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from gpustab._utils.wording import option

MISSING = frozenset(
    {"NA", "N/A", "n/a", "na", "#N/A", "<NA>", "NaN", "nan", "NAN"}
    | {"NULL", "null", "None", "", "?", "-", "."}
)
_TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0"}
_LETTERS = ({"y": 1, "n": 0}, {"t": 1, "f": 0})
_MINUS = "\N{MINUS SIGN}"
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"

_NUMBER = re.compile(
    rf"[-+{_MINUS}]?((\d[\d.,]*([{_SPACES}]\d{{3}}(?!\d)[\d.,]*)*|[.,]\d+)(e[-+]?\d+)?|inf(inity)?)",
    re.IGNORECASE,
)
_MAY_BE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def looks_numeric(cell: str) -> bool:
    """Whether a cell could be a number, under either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None or cell.lower() in _TRUTH


def find_decimal_mark(cells: Iterable[str], delimiter: str, usual: str | None) -> str:
    """Tell the decimal mark from a sample of cells. Failing that it is ``usual``, or refused."""
    votes = {".": 0, ",": 0}
    unclear = None
    for cell in filter(_NUMBER.fullmatch, cells):
        marks = re.findall("[.,]", cell)
        if _MAY_BE_GROUPED.fullmatch(cell):
            # Semicolons part the cells where a comma marks the decimals.
            unclear = cell if "," in cell or delimiter == ";" else unclear
        elif marks and marks.count(marks[-1]) == 1:
            votes[marks[-1]] += 1
        elif marks:  # Only a thousands separator repeats.
            votes["." if marks[-1] == "," else ","] += 1
    if any(votes.values()):
        return "," if votes[","] > votes["."] else "."
    if unclear and not usual:
        mark, other = ",." if "," in unclear else ".,"
        raise ValueError(
            f"The {'comma' if mark == ',' else 'point'} in {unclear!r} could mark decimals or thousands. "
            f"Pass {option('decimal', mark)} for the first or {option('decimal', other)} for the second."
        )
    return usual or "."


def parse_column(
    column: pd.Series, decimal: str, is_numeric: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's values, with NaN for missing cells and words, and which were words.

    Y or T alone is a word, unless the column is known to be numeric.
    """
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan), np.zeros(len(column), bool)
    codes, distinct = pd.factorize(hashable(column))
    if len(distinct) == 2 or (is_numeric and len(distinct) == 1):
        pair = [str(cell).strip().lower() for cell in distinct.tolist()]
        for letters in _LETTERS:
            if set(pair) <= set(letters) and len(set(pair)) == len(pair):
                values = np.array([*map(letters.get, pair), np.nan])
                return values[codes], np.zeros(len(codes), bool)
    separators = re.escape(_SPACES + ("," if decimal == "." else "."))
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{separators}]\d{{3}})+({re.escape(decimal)}\d*)?")
    values = np.full(len(distinct) + 1, np.nan)
    is_word = np.zeros(len(values), bool)
    for index, cell in enumerate(distinct.tolist()):
        if isinstance(cell, int | float):
            values[index] = cell
            continue
        text = str(cell).strip().replace(_MINUS, "-")
        if text in MISSING:
            continue
        if grouped.fullmatch(text):
            text = re.sub(f"[{separators}]", "", text)
        is_word[index] = not looks_numeric(text) or (decimal == "," and "." in text)
        if not is_word[index]:
            try:
                values[index] = float(_TRUTH.get(text.lower(), text).replace(decimal, "."))
            except ValueError:
                is_word[index] = True
    return values[codes], is_word[codes]


def hashable(column: pd.Series) -> pd.Series:
    """With lists and dicts as their text."""
    first = next((cell for cell in column if pd.isna(cell) is not True), None)
    return column if isinstance(first, Hashable) else column.map(str, na_action="ignore")


def has_other_decimal_mark(cell: str, decimal: str) -> bool:
    return re.fullmatch(rf"[-+]?\d+{'[.]' if decimal == ',' else ','}\d+", cell.strip()) is not None


def safe_precision(content: bytes) -> Any:
    """pandas' quick parser can crash on an exponent of ten digits, as in the hash 81e3104049863b72."""
    # A pattern that begins with one fixed letter is found many times faster.
    has_long = any(re.search(letter + rb"[-+]?\d{9}", content) for letter in (b"e", b"E"))
    return "round_trip" if has_long else None
