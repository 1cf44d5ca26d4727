"""From a file to a table with a row for each item, its ids found and its numbers read."""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.numbers import looks_numeric, parse_column
from gpustab._data.preparation.features import missing_codes
from gpustab._data.preparation.guesses import is_id_name
from gpustab._data.preparation.steps import NO_CODES, texts_of
from gpustab._data.table import IS_OF_CELLS, Reading, Table
from gpustab._files.formats import read_anndata, read_cells
from gpustab._files.orientation import check_rows_are_items, format_with_samples_in_columns
from gpustab._files.totals import total_rows
from gpustab._files.transposing import transposed
from gpustab._utils.checks import check_choice
from gpustab._utils.errors import OptionError, warn
from gpustab._utils.extras import require_extra
from gpustab._utils.threads import count_threads
from gpustab._utils.wording import listed, option


def read_table(
    path: str | os.PathLike,
    *,
    id: str | None = None,
    columns: Any = None,
    exclude: Any = None,
    na_values: Any = None,
    transpose: bool | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    n_jobs: int | None = -1,
) -> Any:
    """Read any file that the command reads, and as it does. The arguments are its flags.

    Parameters
    ----------
    id : str, optional
        The column that names the rows. By default, one that looks like ids.
    columns, exclude : list of str, optional
        Keep only these columns, or leave these out. In a name, * stands for any text.
    na_values : list, optional
        These mean missing too.
    transpose : bool, optional
        Whether the file has a column for each item. A table of genes by samples needs an answer.
    sheet, encoding, delimiter, decimal, header : optional
        By default they are detected.

    Returns
    -------
    DataFrame or AnnData
        A row for each item, with the ids as the index. Columns of words are kept, and `Preparation`
        chooses the features. An .h5ad file, 10x data and a sparse matrix give an AnnData.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    lists: Any = map(texts_of, (columns, exclude, na_values))
    reading = Reading(sheet, None, encoding, delimiter, decimal, header, transpose, id, *lists)
    if (adata := read_anndata(os.fspath(path), reading)) is not None:
        return adata
    table = read_cells(os.fspath(path), reading, texts_of(id), count_threads(n_jobs))
    table, reading = arranged(table, reading, (), ())
    excluded = {table.id_at, *table.locate_all(reading.exclude, "exclude")}
    asked = table.locate_all(reading.columns, "columns")
    positions = [at for at in asked or range(len(table.names)) if at not in excluded]
    if table.sparse is not None:
        genes = np.array(positions) - table.cells.shape[1]
        return _as_anndata(table, genes[genes >= 0])
    frame = replace(table, is_chosen=bool(asked)).as_frame(positions)
    if table.totals:
        warn(table.notes[-1])
        frame = frame.iloc[np.delete(np.arange(len(frame)), table.totals)]
    marks = [*({*reading.na_values} - {NO_CODES}), *missing_codes(reading.na_values)]
    return frame.mask(frame.isin(marks)) if marks else frame


def _as_anndata(table: Table, genes: np.ndarray) -> Any:
    anndata = require_extra("anndata", "anndata", "Reading a sparse matrix in Python")
    adata = anndata.AnnData(table.sparse[:, genes])
    adata.var_names = pd.Index(table.sparse_names, object)[genes]
    if table.item_names is not None:
        adata.obs_names = table.item_names.astype(object)
    adata.uns[IS_OF_CELLS] = table.is_of_cells
    for at in table.annotations:
        adata.obs[table.names[at]] = table.cells.iloc[:, at].array
    return adata


def arranged(
    table: Table, reading: Reading, described: Collection[str], features: Collection[str]
) -> tuple[Table, Reading]:
    """Also the ``reading`` with just those ``columns`` and ``exclude`` that are left to choose.

    Neither the columns that are ``described`` nor those that a model knows as ``features`` are ids.
    """
    reading = replace(
        reading, columns=_split(reading.columns, table), exclude=_split(reading.exclude, table)
    )
    notes = list(table.notes)
    is_settled = table.items_in_columns or {*described, *features} & {*table.names[1:]}
    is_open = reading.transpose is None and not is_settled
    if is_open and (name := format_with_samples_in_columns(table)):
        notes.append(f"A table of {name} has its samples in columns, so those are the items.")
    elif is_open:
        check_rows_are_items(table)
    # New data that follow a model are read alike, but the model chooses their features.
    followed = replace(reading, header=table.has_header, first_decimal=table.decimal)
    if reading.transpose:
        followed = replace(followed, columns=[*filter(table.matching, reading.columns)])
    else:
        followed = replace(followed, columns=(), exclude=())
    if is_open and name:
        reading = replace(reading, transpose=True)
    if table.is_10x:
        reading = replace(reading, transpose=None)
    has_rows_of_items = table.has_ids if table.sparse is not None else table.n_annotations
    if reading.transpose and has_rows_of_items and not table.items_in_columns:
        raise OptionError(
            f"{option('transpose')} does not apply: this file says which are its items."
        )
    if reading.transpose or table.items_in_columns:
        is_counted = format_with_samples_in_columns(table) == "salmon"
        table, reading = transposed(table, reading, notes)
        table = replace(table, is_counted=is_counted)
    taken = {name.strip().casefold() for name in (*described, *features, *reading.columns)}
    id_at = _find_ids(table, taken) if reading.id is None else table.locate(reading.id, "id")
    table = with_numbers(replace(table, id_at=id_at), described, reading.na_values)
    if totals := total_rows(table):
        places = listed(table.cells.index[totals].tolist())
        notes.append(f"Left out as a total or mean of other rows: {table.row_word} {places}")
    return replace(table, totals=totals, reading=followed, notes=notes), reading


def _split(values: Sequence[str], table: Table) -> list[str]:
    """Split lists at commas, except in a value that is itself a column's name."""
    lists = ([value] if value in table.cells else value.split(",") for value in values)
    return [name for names in lists for name in names]


def _find_ids(table: Table, taken: Collection[str]) -> int | None:
    """The first column if it is named as ids are or all different words or codes; else another so named."""
    cells = table.cells
    free = [at for at, name in enumerate(cells.columns) if name.casefold() not in taken]
    if table.has_ids or cells.shape[1] < 2:
        return 0 if table.has_ids and 0 in free else None
    first = cells.iloc[:, 0]
    if 0 in free and not first.isna().all():
        is_words = parse_column(first.iloc[:1000], table.decimal)[1].mean() > 0.5
        is_padded = first.iloc[:1000].astype(str).str.fullmatch(r"0\d{2,}\s*").any()
        if is_id_name(table.names[0]) or ((is_words or is_padded) and first.is_unique):
            return 0
    named = (at for at in free if table.names[at] and is_id_name(table.names[at]))
    return next((at for at in named if cells.iloc[:, at].is_unique), None)


def with_numbers(table: Table, described: Collection[str], na_values: Sequence[str]) -> Table:
    """Where a whole column is of numbers that pandas could not read, such as 1,200."""
    cells = table.cells.copy(deep=False)
    as_written = {name.strip().casefold() for name in (*described, *table.categorical)}
    for at in np.flatnonzero([kind.kind == "O" for kind in cells.dtypes]).tolist():
        name = table.names[at]
        if at == table.id_at or is_id_name(name) or name.casefold() in as_written:
            continue
        firsts = cells.iloc[:100, at].dropna().astype(str)
        if any(looks_numeric(cell) and not cell.isalpha() for cell in firsts):
            column = cells.iloc[:, at]
            values, is_word = parse_column(column.mask(column.isin(na_values)), table.decimal)
            if not is_word.any():
                cells.isetitem(at, values)
    return replace(table, cells=cells)
