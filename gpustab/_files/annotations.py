"""Joins a file of annotations to a table, and chooses the table's rows."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gpustab._data.annotations import (
    key_column,
    matched_in_words,
    places_of,
    rows_where,
    taken,
    texts_of_ids,
)
from gpustab._data.table import Reading, Table
from gpustab._files.formats import read_cells
from gpustab._files.reading import with_numbers
from gpustab._utils.errors import OptionError
from gpustab._utils.wording import option


def with_annotations(table: Table, path: str, described: Collection[str], n_threads: int) -> Table:
    """The ``described`` columns stay as they are written."""
    id_name = [] if table.id_at is None else [table.names[table.id_at]]
    try:
        known = read_cells(path, Reading(header=True), [*described, *id_name], n_threads, ())
    except ValueError as error:
        raise ValueError(f"In the annotations: {error}") from None
    is_ours = known.names[0] == "row" and any(map(_is_of_clusters, known.names))
    if table.item_names is not None:
        ids = texts_of_ids(table.item_names)
        key_at = (
            1
            if is_ours and known.names[1] == "id"
            else key_column(known.cells, ids, table.item_names.name)
        )
        keys = texts_of_ids(known.cells.iloc[:, key_at])
        # Ours have an apostrophe where a spreadsheet would run them.
        keys = keys.str.replace(r"^'(?=[-=+@])", "", regex=True) if is_ours else keys
    elif is_ours and len(known.cells) == len(table.cells):
        ids, key_at, keys = pd.RangeIndex(len(table.cells)), 0, pd.Index(known.cells.iloc[:, 0])
    else:
        raise ValueError(
            f"Annotations are joined by id, and the data have no ids. Name their column with {option('id')}."
        )
    places = places_of(ids, keys)
    known = with_numbers(replace(known, id_at=key_at), described, ())
    # Beside its clusters, an earlier run's items.csv says nothing of what an item is.
    wanted = [
        at
        for at, name in enumerate(known.cells)
        if at != key_at and (not is_ours or _is_of_clusters(name) or name in described)
    ]
    added = taken(known.cells.iloc[:, wanted], places).set_axis(table.cells.index)
    added = added.loc[:, [not _is_there(column, table) for _, column in added.items()]]
    return replace(
        table,
        cells=pd.concat([table.cells, added], axis=1),
        n_annotations=table.n_annotations + added.shape[1],
        notes=[*table.notes, matched_in_words(places[~table.is_passed])],
    )


def _is_of_clusters(name: str) -> bool:
    return name in ("cluster", "cluster_name") or "=" in name


def _is_there(column: pd.Series, table: Table) -> bool:
    twins = table.cells.loc[:, table.cells.columns == column.name]
    return any(texts_of_ids(twin).equals(texts_of_ids(column)) for _, twin in twins.items())


def chosen_by(table: Table, conditions: Sequence[str]) -> Table:
    """Each is COLUMN=A,B. A row must meet them all."""
    chosen = np.ones(len(table.cells), bool)
    for condition in conditions:
        # A column's name may hold the sign too, as "k=3" does.
        name, _, values = condition.rpartition("=")
        if name not in table.names:
            name, _, values = condition.partition("=")
        if not (name and values):
            raise OptionError(
                f"{option('where')} takes COLUMN=VALUE, as in cluster=3; got {condition!r}."
            )
        if (at := table.locate(name, "where")) >= table.cells.shape[1]:
            raise ValueError(f"{option('where')} cannot choose by a feature of a sparse matrix.")
        column = table.cells.iloc[:, at]
        chosen &= rows_where(column, [values] if (column == values).any() else values.split(","))
    if not chosen.any():
        raise ValueError(
            f"No row has {' and '.join(conditions)}. To take either value, write COLUMN=A,B."
        )
    note = f"Chose {chosen.sum():,} of {len(chosen):,} rows, with {' and '.join(conditions)}."
    return replace(table, chosen=chosen, notes=[*table.notes, note])
