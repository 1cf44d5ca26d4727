"""Formats that pandas or NumPy read in one call."""

import io
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data import table as tables
from gpustab._data.table import Table
from gpustab._files.formats.errors import reading_as
from gpustab._utils.extras import require_extra


def read_parquet(file: str | io.BytesIO) -> Table:
    require_extra("pyarrow", "parquet", "Reading Parquet")
    from pyarrow.parquet import read_schema

    with reading_as("Parquet"):
        frame = pd.read_parquet(file, engine="pyarrow")
        details = tables.details_of_frame(frame)
        # Numbered categories are read as plain numbers.
        columns = (read_schema(file).pandas_metadata or {}).get("columns", [])
        declared = {
            str(column["name"]) for column in columns if column["pandas_type"] == "categorical"
        }
    details["categorical"] |= declared
    return _table_of(frame, details)


def read_feather(content: bytes) -> Table:
    require_extra("pyarrow", "parquet", "Reading Feather")
    with reading_as("Feather"):
        frame = pd.read_feather(io.BytesIO(content))
        return _table_of(frame, tables.details_of_frame(frame))


def read_stata(content: bytes) -> Table:
    with reading_as("Stata's .dta"):
        frame = pd.read_stata(io.BytesIO(content))
    return _table_of(frame, tables.details_of_frame(frame))


def read_json(content: bytes) -> Table:
    """An object for each item: one to a line, or all in a list."""
    options: dict[str, Any] = {"dtype": False, "convert_dates": False, "convert_axes": False}
    with reading_as("JSON Lines"):
        is_list = content.lstrip().startswith(b"[")
        frame = pd.read_json(io.BytesIO(content), lines=not is_list, precise_float=True, **options)
        return tables.numbered(**tables.details_of_frame(frame))


def _table_of(frame: pd.DataFrame, details: dict[str, Any]) -> Table:
    if frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
        return tables.numbered(**details)
    # The index's first level names the rows, and the others describe them.
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    cells = details.pop("cells").drop(columns=[level.name for level in levels], errors="ignore")
    for at, level in enumerate(levels):
        cells.insert(at and cells.shape[1], level.name or "", level, allow_duplicates=True)
    return tables.numbered(cells, has_ids=True, n_annotations=len(levels) - 1, **details)


def read_npy(file: str | io.BytesIO) -> Table:
    with reading_as("an .npy array of numbers"):
        array = np.asarray(
            np.load(file, "r" if isinstance(file, str) else None, allow_pickle=False)
        )
    if array.ndim not in (1, 2):
        raise ValueError(f"The array has shape {array.shape}. It needs a row for each item.")
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.names:
        return tables.numbered(pd.DataFrame(array))
    return tables.matrix_table(array if array.ndim == 2 else array[:, None])
