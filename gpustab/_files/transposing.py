"""Turns a table that has a column for each item, once the file's own columns have been chosen."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gpustab._files.file_data import Roles
from gpustab._files.formats.sparse import sparse_table
from gpustab._files.not_data import is_id_name
from gpustab._files.numbers import parse_column
from gpustab._files.table import Table, listed

_DESCRIBES_GENES = re.compile(
    r"entrez.*|(gene.?)?(length|start|end)|chr|chromosome|position|g?weight|total|sum|mean",
    re.IGNORECASE,
)
_MIN_ROWS_TO_DOUBT = 10


def transposed(table: Table, roles: Roles, notes: list[str]) -> tuple[Table, Roles]:
    """Items become rows. The roles that name none of the file's columns are left for its rows."""
    if table.sparse is not None:
        return sparse_table(table.sparse.T, None), roles
    cells = table.cells
    place = {str(name).casefold(): at for at, name in reversed(list(enumerate(cells.columns)))}
    # A name that is also a row's means the row.
    rows = {str(name).strip() for name in cells.iloc[:, 0]}

    def split(names: list[str]) -> tuple[list[int], list[str]]:
        is_own = {name: name.strip().casefold() in place and name not in rows for name in names}
        own = [place[name.strip().casefold()] for name in names if is_own[name]]
        return own, [name for name in names if not is_own[name]]

    (asked, columns), (excluded, exclude) = split(list(roles.columns)), split(list(roles.exclude))
    naming, ids = split([roles.id] if roles.id else [])
    describing = _describing_columns(table, {*asked, *excluded, *naming})
    names_at = next(iter(naming + describing), None)
    not_items = {names_at, *excluded, *describing}
    items = asked or [at for at in range(cells.shape[1]) if at not in not_items]
    if not items:
        raise ValueError("No column is left to be an item. Check --delimiter and --exclude.")
    if others := [str(cells.columns[at]) for at in describing if at != names_at]:
        notes.append(f"Columns that describe the features, and are no items: {listed(others)}")
    if not asked:
        _check_first_item(table, items, 2 if names_at is None else _MIN_ROWS_TO_DOUBT)
    names = range(1, len(cells) + 1) if names_at is None else cells.iloc[:, names_at]
    turned = pd.DataFrame(cells.iloc[:, items].to_numpy().T).infer_objects()
    turned.columns = pd.Index(["" if pd.isna(name) else str(name).strip() for name in names])
    turned.insert(0, "", cells.columns[items], allow_duplicates=True)
    turned.index = pd.Index(np.array(items) + 1)
    details = {"has_ids": True, "is_matrix": True, "n_annotations": table.n_annotations}
    roles = replace(roles, id=next(iter(ids), None), columns=columns, exclude=exclude)
    return Table(turned, table.decimal, "file column", **details), roles  # type: ignore[arg-type]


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
    return [
        at
        for at, name in enumerate(map(str, cells.columns))
        if at not in settled
        and (
            at in wordy
            or is_id_name(name)
            or _DESCRIBES_GENES.fullmatch(name)
            or (table.has_ids and not at)
        )
    ]


def _check_first_item(table: Table, items: list[int], min_rows: int) -> None:
    """Refuse if its numbers are whole and all different, and the next column's are not even whole."""
    first, *others = (parse_column(table.cells.iloc[:, at], table.decimal)[0] for at in items[:2])
    known = first[np.isfinite(first)]
    are_codes = min_rows <= len(known) == len(np.unique(known)) and not (known % 1).any()
    if are_codes and others and np.any(np.nan_to_num(others[0], posinf=0, neginf=0) % 1):
        name = table.cells.columns[items[0]]
        raise ValueError(
            f"The column {name!r} holds whole numbers, unlike the next. If they name the features, "
            f"pass --id {name} or --exclude {name}. If it is an item, list the items with --columns."
        )
