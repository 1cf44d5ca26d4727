"""Turns a table that has a column for each item, once the file's own columns have been chosen."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.numbers import parse_column
from gpustab._data.preparation.guesses import is_id_name
from gpustab._data.table import Reading, Table, sparse_table
from gpustab._utils.wording import listed, option

_DESCRIBES_GENES = re.compile(
    r"entrez.*|(gene.?)?(length|start|end)|chr|chromosome|position|g?weight|total|sum|mean",
    re.IGNORECASE,
)
_MIN_ROWS_TO_DOUBT = 10


def transposed(table: Table, reading: Reading, notes: list[str]) -> tuple[Table, Reading]:
    """Items become rows. The names that are none of the file's columns are left for its rows."""
    if table.sparse is not None:
        return sparse_table(table.sparse.T, None), reading
    cells = table.cells
    place = {str(name).casefold(): at for at, name in reversed(list(enumerate(cells.columns)))}
    # A name that is also a row's means the row.
    rows = {str(name).strip() for name in cells.iloc[:, 0]}

    def split(names: Sequence[str]) -> tuple[list[int], list[str]]:
        found, rest = [], []
        for name in names:
            if name.strip().casefold() in place and name not in rows:
                found.append(place[name.strip().casefold()])
            elif matches := table.matching(name):
                found += matches
            else:
                rest.append(name)
        return list(dict.fromkeys(found)), rest

    asked, columns = split(reading.columns)
    excluded, exclude = split(reading.exclude)
    naming, ids = split([reading.id] if reading.id else [])
    describing = _describing_columns(table, {*asked, *excluded, *naming})
    names_at = next(iter(naming + describing), None)
    not_items = {names_at, *excluded, *describing}
    items = asked or [at for at in range(cells.shape[1]) if at not in not_items]
    if not items:
        raise ValueError(
            f"No column is left to be an item. Check {option('delimiter')} and {option('exclude')}."
        )
    if others := [str(cells.columns[at]) for at in describing if at != names_at]:
        notes.append(f"Columns that describe the features, and are no items: {listed(others)}")
    if not asked:
        _check_first_item(table, items, 2 if names_at is None else _MIN_ROWS_TO_DOUBT)
    names = range(1, len(cells) + 1) if names_at is None else cells.iloc[:, names_at]
    turned = pd.DataFrame(cells.iloc[:, items].to_numpy().T).infer_objects()
    turned.columns = pd.Index(["" if pd.isna(name) else str(name).strip() for name in names])
    turned.insert(0, "", cells.columns[items], allow_duplicates=True)
    turned.index = pd.Index(np.array(items) + 1)
    details: dict[str, Any] = {
        "has_ids": True,
        "is_matrix": True,
        "n_annotations": table.n_annotations,
    }
    ends = [str(len(cells))] if names_at is None else []
    reading = replace(reading, id=next(iter(ids), None), columns=columns, exclude=exclude)
    return Table(turned, table.decimal, "file column", ends=ends, **details), reading


def _describing_columns(table: Table, settled: set[int]) -> list[int]:
    """Those of words, and those that are named as ids, totals or the places of genes."""
    cells = table.cells
    if table.items_in_columns:
        return [0]

    def is_words(at: int) -> bool:
        values, is_word = parse_column(cells.iloc[:, at], table.decimal)
        return bool(is_word.sum() > np.isfinite(values).sum())

    wordy = {at for at, kind in enumerate(cells.dtypes) if kind.kind not in "biuf" and is_words(at)}
    if len(wordy) == cells.shape[1]:  # The features are categories.
        wordy = {0}
    named = [
        at
        for at, name in enumerate(table.names)
        if _DESCRIBES_GENES.fullmatch(name) or is_id_name(name)
    ]
    others = cells.iloc[:, [at for at in range(cells.shape[1]) if at not in {*wordy, *named}]]
    return [
        at
        for at in range(cells.shape[1])
        if at not in settled
        and (
            at in wordy
            or (table.has_ids and not at)
            or (at in named and _is_no_item(table, at, others))
        )
    ]


def _is_no_item(table: Table, at: int, others: pd.DataFrame) -> bool:
    """Whether a column's values bear out its name."""
    name = table.names[at].casefold()
    values = parse_column(table.cells.iloc[:, at], table.decimal)[0]
    known = values[np.isfinite(values)]
    if name in ("total", "sum", "mean"):
        expected = others.select_dtypes("number").agg("mean" if name == "mean" else "sum", axis=1)
        return bool(np.allclose(values, expected, 1e-2, equal_nan=True))
    n_distinct = len(np.unique(known))
    is_id = is_id_name(table.names[at]) and not name.startswith("entrez")
    are_codes = not (known % 1).any() and (not is_id or n_distinct > 0.9 * len(known))
    return not name or are_codes or n_distinct < 2


def _check_first_item(table: Table, items: list[int], min_rows: int) -> None:
    """Refuse if its numbers are whole and all different, and the next column's are not even whole."""
    first, *others = (parse_column(table.cells.iloc[:, at], table.decimal)[0] for at in items[:2])
    known = first[np.isfinite(first)]
    are_codes = min_rows <= len(known) == len(np.unique(known)) and not (known % 1).any()
    if are_codes and others and np.any(np.nan_to_num(others[0], posinf=0, neginf=0) % 1):
        name = table.cells.columns[items[0]]
        raise ValueError(
            f"The column {name!r} holds whole numbers, unlike the next. If they name the features, "
            f"pass {option('id', name)} or {option('exclude', name)}. If it is an item, list the items "
            f"with {option('columns')}."
        )
