"""Reads the columns that may be features, as numbers or as categories."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._files import not_data
from gpustab._files.file_data import Roles
from gpustab._files.numbers import has_other_decimal_mark, parse_column
from gpustab._files.table import BLOCK_ROWS, MISSING_MARKS, Table, as_text, listed, place_of
from gpustab._utils.threads import spans

_MAX_LEVELS = 100
_NUMBER_MARK = re.compile(r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?", re.IGNORECASE)


class Features(NamedTuple):
    matrix: Any
    names: list[str]
    levels: dict[int, list[str]]
    left_out: list[str]


def sparse_features(table: Table, wanted: list[int]) -> Features:
    chosen = np.array(wanted, int) - table.cells.shape[1]
    if (chosen < 0).any():
        raise ValueError("--columns can name only features of a sparse matrix, not annotations.")
    if not np.isfinite(table.sparse.data).all():
        raise ValueError("The sparse matrix holds NaN or infinity. Fill those values in.")
    return Features(table.sparse[:, chosen], [table.sparse_names[at] for at in chosen], {}, [])


def dense_features(
    table: Table, wanted: list[int], were_asked: bool, roles: Roles, notes: list[str]
) -> Features:
    cells, names = table.cells, list(map(str, table.cells.columns))
    kinds = [kind.kind for kind in cells.dtypes]
    # Taking each of many columns by itself would be slow.
    plain = [at for at in wanted if kinds[at] in "biuf"]
    block = cells.iloc[:, plain].to_numpy(float, na_value=np.nan).T
    numbers = dict(zip(plain, block, strict=True))
    codes = [float(mark) for mark in roles.na_values if _NUMBER_MARK.fullmatch(mark)]
    is_square = roles.holds_distances and len(wanted) == len(cells)
    is_judged = not (were_asked or is_square) and cells.shape[1] > 1
    columns: dict[int, np.ndarray] = {}
    levels: dict[int, list[str]] = {}
    reasons: dict[int, str] = {}
    for at in wanted:
        name, values = names[at], numbers.get(at)
        # A gene may be called ZIP or ID.
        if is_judged and not table.is_matrix and (why := not_data.why_not_by_name(name)):
            reasons[at] = why
            continue
        if values is None:
            values = _as_numbers(
                table, at, were_asked and not roles.keeps_categories, roles.na_values
            )
        if values is not None and codes:
            values = np.where(np.isin(values, codes), np.nan, values)
        is_declared = name in table.categorical and not (values is not None and _is_flag(values))
        if is_judged and (why := _why_not_data(table, at, name, values)):
            reasons[at] = why
        elif roles.keeps_categories and (values is None or is_declared):
            if found := as_categories(cells.iloc[:, at], roles.na_values):
                levels[len(columns)], columns[at] = found
        elif is_declared and not were_asked:
            reasons[at] = "categories"
        elif values is not None and (
            were_asked or not (np.isnan(values[0]) and np.isnan(values).all())
        ):
            columns[at] = values
    if reasons:
        told = listed([f"{names[at]} ({why})" for at, why in reasons.items()])
        notes.append(f"Not data: {told}. --columns brings any back.")
    left_out = [
        names[at]
        for at in wanted
        if at not in columns and (names[at] or cells.iloc[:, at].notna().any())
    ]
    matrix = _side_by_side(list(columns.values())) if columns else None
    return Features(matrix, [names[at] for at in columns], levels, left_out)


def _has_digits(column: pd.Series) -> bool:
    """If not, its numbers are yes and no, beside answers such as "maybe"."""
    return any(str(cell).strip()[:1].isdecimal() for cell in column.dropna().unique()[:1000])


def _is_flag(values: np.ndarray) -> bool:
    return bool(np.isin(values[~np.isnan(values)], (0, 1)).all())


def _why_not_data(table: Table, at: int, name: str, values: np.ndarray | None) -> str | None:
    if values is None:
        return "a class" if not_data.is_class_name(name) and name in table.categorical else None
    is_at_edge = not table.has_header and at in (0, table.cells.shape[1] - 1)
    return not_data.why_not_data(name, values, is_at_edge)


def as_categories(
    column: pd.Series, na_values: Sequence[str]
) -> tuple[list[str], np.ndarray] | None:
    """Levels and codes, or None for free text and names."""
    texts = pd.Series(as_text(column).of(slice(None)))
    codes, levels = pd.factorize(
        texts.mask(texts.isin(["", *MISSING_MARKS, *na_values])), sort=True
    )
    if not 1 < len(levels) <= min(_MAX_LEVELS, max(2, len(column) // 2)):
        return None
    return levels.tolist(), np.where(codes < 0, np.nan, codes)


def _as_numbers(
    table: Table, position: int, is_needed: bool, na_values: Sequence[str]
) -> np.ndarray | None:
    """A column's numbers, or None if it is mostly words."""
    column = table.cells.iloc[:, position]
    name = str(column.name)
    values, is_word = parse_column(column.mask(column.isin(na_values)), table.decimal)
    if not is_word.any():
        return values
    word = str(column.iloc[row := int(is_word.argmax())])
    if has_other_decimal_mark(word, table.decimal):
        raise ValueError(
            f"{place_of(table, row, name)} holds {word!r}, but the file's decimal mark is "
            f"{table.decimal!r}. Mend the column, or leave it out with --exclude."
        )
    n_numbers = np.isfinite(values).sum()
    if not is_needed and (
        is_word.sum() >= 4 * n_numbers or (_is_flag(values) and not _has_digits(column))
    ):
        return None
    raise ValueError(
        f"{place_of(table, row, name)} holds {word!r}, which is not a number. Mend it, name it "
        "with --na-values, or leave the column out with --exclude."
    )


def _side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    """As ``column_stack``, but in blocks that stay in cache."""
    matrix = np.empty((len(columns[0]), len(columns)))
    for span in spans(len(matrix), BLOCK_ROWS):
        rows = slice(span.start, span.stop)
        matrix[rows] = np.array([column[rows] for column in columns]).T
    return matrix
