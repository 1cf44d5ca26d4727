"""Turns a table that has a column for each item."""

import numpy as np
import pandas as pd

from gpustab._files.columns import ID_NAMES
from gpustab._files.numbers import parse_column
from gpustab._files.text import Table


def is_first_column(table: Table, name: str | None) -> bool:
    """Not if ``name`` is also a row's, since that becomes a column too."""
    if name is None or name.strip().casefold() != table.cells.columns[0].casefold():
        return False
    return name not in map(str, table.cells.iloc[:, 0])


def transposed(table: Table, has_names: bool) -> Table:
    """Items become rows. With ``has_names``, or if it looks so, the first column names features."""
    cells = table.cells
    is_named = bool(
        has_names
        or table.has_ids
        or ID_NAMES.fullmatch(cells.columns[0])
        or parse_column(cells.iloc[:, 0], table.decimal)[1].mean() > 0.5
    )
    warnings = []
    if (
        not is_named
        and _holds_codes(table, 0)
        and not _holds_codes(table, min(1, cells.shape[1] - 1))
    ):
        warnings.append(
            f"The first column, {cells.columns[0]!r}, is taken for an item. If its numbers name the "
            f"features, pass --id {cells.columns[0]}."
        )
    names = cells.iloc[:, 0] if is_named else pd.Series(range(1, len(cells) + 1))
    turned = cells.iloc[:, int(is_named) :].T.infer_objects()
    turned.columns = pd.Index([str(name).strip() for name in names])
    turned.insert(0, "", turned.index, allow_duplicates=True)
    turned.index = pd.RangeIndex(1 + is_named, cells.shape[1] + 1)
    return Table(turned, table.decimal, "file column", warnings=tuple(warnings))


def _holds_codes(table: Table, position: int) -> bool:
    """Whether a column's numbers are whole and all different."""
    values = parse_column(table.cells.iloc[:, position], table.decimal)[0]
    return bool((values == np.floor(values)).all()) and len(np.unique(values)) == len(values)
