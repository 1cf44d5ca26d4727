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
_SIGN = re.compile(r"\s*([$€£¥₹%])\s*")
# Each word has one number whatever else its column holds, so that new rows are read alike.
_DEGREES = {"strongly ": 2, "extremely ": 2, "very ": 2, "": 1, "somewhat ": 0.5, "slightly ": 0.5}
_POLES = {"agree": "disagree", "satisfied": "dissatisfied", "likely": "unlikely"}
_IMPORTANCE = {
    "not at all": 1,
    "slightly": 2,
    "somewhat": 3,
    "moderately": 3,
    "very": 4,
    "extremely": 5,
}
_NO_ANSWERS = (
    "don't know",
    "don\u2019t know",
    "not sure",
    "no opinion",
    "not applicable",
    "prefer not to say",
)
_ANSWERS = {
    "neutral": 3.0,
    **{f"neither {high} nor {low}": 3.0 for high, low in _POLES.items()},
    **{f"{word}{high}": 3 + step for word, step in _DEGREES.items() for high in _POLES},
    **{f"{word}{low}": 3 - step for word, step in _DEGREES.items() for low in _POLES.values()},
    **{"never": 1, "rarely": 2, "seldom": 2, "sometimes": 3, "often": 4, "very often": 4.5},
    "always": 5,
    **{f"{degree} important": value for degree, value in _IMPORTANCE.items()},
    "important": 3.5,
    **dict.fromkeys(_NO_ANSWERS, np.nan),
}


def looks_numeric(cell: str) -> bool:
    """Whether a cell could be a number, under either decimal mark."""
    return _NUMBER.fullmatch(_without_sign(cell)) is not None or cell.lower() in _TRUTH


def _without_sign(cell: str) -> str:
    """Of a currency or of percent. Accountants put a negative amount in brackets."""
    bare, n_signs = _SIGN.subn("", cell)
    if n_signs != 1:
        return cell
    return f"-{bare[1:-1]}" if bare.startswith("(") and bare.endswith(")") else bare


def are_answers(cells: Iterable[Any]) -> bool:
    """Whether distinct cells are ordered answers, such as "Strongly agree", but for a slip of the pen."""
    words = {_plain(cell) for cell in cells if str(cell).strip() not in MISSING} - {*_NO_ANSWERS}
    n_answers = len(words & _ANSWERS.keys())
    return n_answers >= max(2, 0.8 * len(words))


def _plain(cell: Any) -> str:
    return " ".join(str(cell).lower().split())


def find_decimal_mark(cells: Iterable[str], delimiter: str, usual: str | None) -> str:
    """Tell the decimal mark from a sample of cells. Failing that it is ``usual``, or refused."""
    votes = {".": 0, ",": 0}
    unclear = None
    for written in cells:
        if not _NUMBER.fullmatch(cell := _without_sign(written)):
            continue
        marks = re.findall("[.,]", cell)
        if _MAY_BE_GROUPED.fullmatch(cell) and "," in cell and re.search("[$£]", written):
            votes["."] += 1
        elif _MAY_BE_GROUPED.fullmatch(cell):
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

    Y, T or an answer alone is a word, unless the column is known to be numeric. So is an amount in another
    currency than the column's first.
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
    answers = _ANSWERS if is_numeric or are_answers(distinct[:100]) else {}
    first_sign = None
    for index, cell in enumerate(distinct.tolist()):
        if isinstance(cell, int | float):
            values[index] = cell
            continue
        text = str(cell).strip().replace(_MINUS, "-")
        if text in MISSING:
            continue
        if answers and _plain(text) in answers:
            values[index] = answers[_plain(text)]
            continue
        if sign := _SIGN.search(text):
            first_sign = first_sign or sign[1]
            text = _without_sign(text) if sign[1] == first_sign else text
        if grouped.fullmatch(text):
            text = re.sub(f"[{separators}]", "", text)
        is_word[index] = not looks_numeric(text) or (decimal == "," and "." in text)
        if not is_word[index]:
            try:
                values[index] = float(_TRUTH.get(text.lower(), text).replace(decimal, "."))
            except ValueError:
                is_word[index] = True
            # A share, as a workbook holds the same cell.
            values[index] /= 100 if sign and sign[1] == "%" else 1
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
