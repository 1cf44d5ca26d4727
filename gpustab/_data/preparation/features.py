"""Chooses the columns of a table that are features, as numbers or as categories."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.conversion import vector_lengths
from gpustab._data.numbers import are_answers, has_other_decimal_mark, looks_numeric, parse_column
from gpustab._data.preparation import guesses
from gpustab._data.preparation.steps import NO_CODES, Needs, Steps
from gpustab._data.table import MISSING_MARKS, Table, as_text
from gpustab._data.text_vectors import EMBEDDING_LENGTH, is_vector
from gpustab._utils.wording import listed, option

_MAX_LEVELS = 100


class Choice(NamedTuple):
    """Columns, by their positions in the table."""

    features: list[int]
    levels: dict[int, list[str]]
    """Of the features that hold categories."""
    passed_over: list[int]
    """Those that were left out unasked."""
    notes: list[str]
    reasons: dict[int, str]
    """Why each column is left out."""


def choose_features(table: Table, steps: Steps, needs: Needs, described: Collection[int]) -> Choice:
    """``described`` are the columns of known classes, groups and clusters."""
    asked = table.locate_all(steps.columns, "columns")
    excluded = table.locate_all(steps.exclude, "exclude")
    taken = {table.id_at, *described, *excluded}
    wanted = [at for at in asked or table.measured if at not in taken]
    if table.sparse is not None:
        choice = Choice(wanted, {}, [], [], {})
    else:
        choice = _among_cells(table, wanted, steps, needs)
    if not (asked or table.is_chosen):
        _keep_to_embeddings(table, choice)
    if not choice.features:
        raise ValueError(
            f"No numeric column is left among {listed([*map(repr, table.names)])}. Check "
            f"{option('delimiter')} and {option('decimal')}, or for words, pass "
            f"{option('categorical', 'onehot')}."
        )
    choice.passed_over.extend(at for at in table.annotations if at not in taken and at not in asked)
    for at in {*range(len(table.names))} - {*choice.features, table.id_at, *described}:
        unasked = "not asked for" if asked else "an annotation"
        choice.reasons.setdefault(at, "excluded" if at in excluded else unasked)
    return choice


def _keep_to_embeddings(table: Table, choice: Choice) -> None:
    """Beside an embedding, one number such as a text's length would decide every distance."""
    stems = [
        stem
        for stem, _, last in (end.rpartition("_") for end in table.ends)
        if f"{stem}_0" in table.names and int(last) + 1 >= EMBEDDING_LENGTH
    ]
    coordinates = {*table.locate_all([f"{stem}_*" for stem in stems], "columns")}
    coordinates = {at for at in coordinates if table.names[at].rpartition("_")[2].isdecimal()}
    if coordinates.isdisjoint(choice.features):
        return
    others = [at for at in choice.features if at not in coordinates]
    choice.features[:] = [at for at in choice.features if at in coordinates]
    choice.passed_over.extend(others)
    choice.reasons.update(dict.fromkeys(others, "beside an embedding"))
    for at in others:
        choice.levels.pop(at, None)


def _among_cells(table: Table, wanted: list[int], steps: Steps, needs: Needs) -> Choice:
    # Taking each of many columns by itself would be slow.
    numbers: dict[int, np.ndarray] = {}
    types = list(table.cells.dtypes)
    for kind in {types[at] for at in wanted if types[at].kind in "biuf"}:
        alike = [at for at in wanted if types[at] == kind]
        if (block := table.narrow_block(alike)) is None:
            block = table.cells.iloc[:, alike].to_numpy(float, na_value=np.nan)
        numbers |= zip(alike, block.T, strict=True)
    codes = missing_codes(steps.na_values)
    were_asked = bool(steps.columns)
    keeps_categories = bool(steps.categorical or needs.takes_categories)
    is_square = needs.takes_distances and len(wanted) == len(table.cells)
    is_judged = not (were_asked or is_square or table.is_chosen) and len(table.names) > 1
    choice = Choice([], {}, [], [], {})
    reasons = choice.reasons
    for at in wanted:
        name = table.names[at]
        if (values := numbers.get(at)) is None:
            if is_judged and guesses.may_be_code(name) and _has_words(table, at):
                reasons[at] = "codes"
                continue
            values = _as_numbers(table, at, were_asked and not keeps_categories, steps.na_values)
        if values is not None and codes:
            values = np.where(np.isin(values, codes), np.nan, values)
        is_declared = name in table.categorical and (values is None or not _is_binary(values))
        is_declared = is_declared and not are_answers(
            table.cells.iloc[:, at].dropna().unique()[:100]
        )
        if is_judged and (why := _why_not_data(table, at, name, values)):
            reasons[at] = why
        elif keeps_categories and (values is None or is_declared):
            if levels := levels_of(table.cells.iloc[:, at], steps.na_values):
                choice.features.append(at)
                choice.levels[at] = levels
        elif is_declared and not were_asked:
            reasons[at] = "categories"
        elif values is not None and (were_asked or not _is_empty(values)):
            choice.features.append(at)
        else:
            reasons[at] = "words" if values is None else "empty"
    worded = [at for at in choice.features if at not in numbers and at not in choice.levels]
    if answers := [at for at in worded if are_answers(table.cells.iloc[:, at].dropna().unique())]:
        names = listed([table.names[at] for at in answers])
        choice.notes.append(f"Ordered answers are read as numbers from 1 to 5: {names}")
    for at in sorted({*wanted} - {*choice.features}):
        reasons.setdefault(at, "one level, or too many")
        if table.names[at] or table.cells.iloc[:, at].notna().any():
            choice.passed_over.append(at)
    return choice


def missing_codes(na_values: Sequence[str]) -> list[float]:
    """Those that are numbers."""
    return pd.to_numeric(pd.Series(na_values, dtype=object), errors="coerce").dropna().tolist()


def _has_words(table: Table, at: int) -> bool:
    return bool(parse_column(table.cells.iloc[:, at], table.decimal)[1].any())


def _is_empty(values: np.ndarray) -> bool:
    return bool(np.isnan(values[0]) and np.isnan(values).all())


def _has_digits(column: pd.Series) -> bool:
    """If not, its numbers are yes and no, beside answers such as "maybe"."""
    return any(str(cell).strip()[:1].isdecimal() for cell in column.dropna().unique()[:1000])


def _is_binary(values: np.ndarray) -> bool:
    return bool(np.isin(values[~np.isnan(values)], (0, 1)).all())


def _why_not_data(table: Table, at: int, name: str, values: np.ndarray | None) -> str | None:
    if values is None:
        return "a class" if guesses.is_class_name(name) and name in table.categorical else None
    is_at_edge = not table.has_header and at in (0, table.cells.shape[1] - 1)
    # A gene may be called ZIP or ID.
    return guesses.why_not_data(
        "" if table.is_matrix and guesses.may_be_code(name) else name, values, is_at_edge
    )


def levels_of(column: pd.Series, na_values: Sequence[str]) -> list[str]:
    """In order. Free text and names have none."""
    levels = {*as_text(column).distinct} - {"", *MISSING_MARKS, *({*na_values} - {NO_CODES})}
    return sorted(levels) if 1 < len(levels) <= min(_MAX_LEVELS, max(2, len(column) // 2)) else []


def _as_numbers(
    table: Table, position: int, is_needed: bool, na_values: Sequence[str]
) -> np.ndarray | None:
    """A column's numbers, or None if it is mostly words."""
    column = table.cells.iloc[:, position]
    name = str(column.name)
    if vector_lengths(column.to_frame()):  # Those of one length are spread over columns by now.
        raise ValueError(
            f"The vectors of column {name!r} differ in length. Mend them, or leave the column out "
            f"with {option('exclude', name)}."
        )
    values, is_word = parse_column(column.mask(column.isin(na_values)), table.decimal)
    if not is_word.any():
        return values
    row = int(is_word.argmax())
    word = str(column.iloc[row])
    leave_out = f"or leave the column out with {option('exclude', name)}"
    if is_vector(word) and (is_needed or "..." in word or len(word.split()) >= EMBEDDING_LENGTH):
        raise ValueError(
            f"Some vectors of column {name!r} are cut short, or are not all numbers. Save them whole, as "
            f"lists or in Parquet, {leave_out}."
        )
    if has_other_decimal_mark(word, table.decimal):
        raise ValueError(
            f"{table.place_of(row, name)} holds {word!r}, but the decimal mark is "
            f"{table.decimal!r}. Mend the column, or leave it out with {option('exclude', name)}."
        )
    is_mostly_words = is_word.sum() >= 4 * np.isfinite(values).sum()
    if not is_needed and (is_mostly_words or (_is_binary(values) and not _has_digits(column))):
        return None
    fault = "unlike the column's other numbers" if looks_numeric(word) else "not a number"
    raise ValueError(
        f"{table.place_of(row, name)} holds {word!r}, which is {fault}. Mend it, name it with "
        f"{option('na_values')}, {leave_out}."
    )
