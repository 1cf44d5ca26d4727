"""Tells a file's format from its first bytes, and reads it as a table."""

import io
import sys
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.conversion import as_floats, representation
from gpustab._ensemble.archive import is_archive
from gpustab._files.decoding import unzipped
from gpustab._files.text import Dialect, Table, read_text
from gpustab._utils.extras import require_extra

_HDF5 = b"\x89HDF"


@dataclass(frozen=True)
class Part:
    """Which table to take from a file that holds several."""

    sheet: str | None = None
    obsm: str | None = None


def read_table(
    source: str,
    dialect: Dialect,
    part: Part,
    text_columns: Collection[str],
    notes: list[str],
    n_threads: int,
) -> Table:
    """Read a file, or standard input for "-". ``notes`` gains a line for each choice made."""
    # Only part of an .h5ad is needed, and it may be larger than memory.
    is_hdf5 = first_bytes(source).startswith(_HDF5)
    content = b"" if is_hdf5 else unzipped(_content(source))
    if is_archive(content[:64]):
        raise ValueError("A saved ensemble must be given by its path, and not gzipped.")
    if content.startswith(_HDF5):
        raise ValueError("An .h5ad file must be given by its path, and not gzipped.")
    is_workbook = content.startswith(b"PK\x03\x04")
    if (part.sheet and not is_workbook) or (part.obsm and not is_hdf5):
        raise ValueError("--sheet is for .xlsx files only, and --obsm for .h5ad files.")
    if is_hdf5:
        return _read_h5ad(Path(source), part.obsm, notes)
    if is_workbook:
        _check_is_workbook(content)
        text = _sheet_as_text(content, part.sheet, dialect.decimal or ".", notes)
        dialect = replace(dialect, encoding="utf-8", delimiter="\t")
        table = read_text(text, dialect, text_columns, notes, n_threads)
        return replace(table, row_word="sheet row")
    if content.startswith(b"PAR1") and b"\0" in content[:4096]:
        return _read_parquet(content)
    if content.startswith(b"\x93NUMPY"):
        return _read_npy(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old or encrypted Excel file. Save it as plain .xlsx or CSV.")
    return read_text(content, dialect, text_columns, notes, n_threads)


def first_bytes(source: str) -> bytes:
    """Empty for standard input and pipes, which can be read only once."""
    if source == "-" or not Path(source).is_file():
        return b""
    with open(source, "rb") as file:
        return file.read(64)


def _content(source: str) -> bytes:
    return sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Each library has its own errors for a damaged file, and remarks that are not for our users."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"The file cannot be read as {kind} ({error}). Save it again, or as CSV."
        ) from None


def _numbered(cells: pd.DataFrame, **details: Any) -> Table:
    if cells.empty:
        raise ValueError("The file has no data. It needs a row for each item.")
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    cells.columns = pd.Index([str(name) for name in cells.columns])
    return Table(cells, row_word="row", **details)


def _check_is_workbook(content: bytes) -> None:
    """A workbook is a zip archive. One that is cut short has no list of members to go by."""
    if b"[Content_Types].xml" not in content and zipfile.is_zipfile(io.BytesIO(content)):
        raise ValueError(
            "This is a zip archive, but neither an .xlsx workbook nor a saved ensemble. Unpack the "
            "table first; for an .npz, save the array with numpy.save."
        )


def _sheet_as_text(content: bytes, name: str | None, decimal: str, notes: list[str]) -> bytes:
    """As text, a sheet gets the same search for its title and header as any other table."""
    openpyxl = require_extra("openpyxl", "excel", "Reading .xlsx")
    with _reading("an .xlsx workbook"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    titles = [sheet.title for sheet in book.worksheets]
    wanted = [s for s in book.worksheets if name is None or s.title.casefold() == name.casefold()]
    if not wanted:
        raise ValueError(f"--sheet: there is no sheet {name!r}. The sheets are {titles}.")
    for sheet in wanted:
        with _reading("an .xlsx workbook"):
            sheet.reset_dimensions()  # Some programs state them wrongly.
            cells = pd.DataFrame(list(sheet.iter_rows(values_only=True)), dtype=object)
        if len(filled := np.flatnonzero(cells.notna().any())):
            break
    else:
        raise ValueError("The sheet is empty. It needs a row for each item.")
    if len(titles) > 1:
        notes.append(f"Read the sheet {sheet.title!r}, of {len(titles)}; --sheet chooses another.")
    used = cells.iloc[:, filled[0] : filled[-1] + 1]
    if decimal != ".":
        used = used.map(
            lambda cell: str(cell).replace(".", decimal) if type(cell) is float else cell,
            na_action="ignore",
        )
    return used.to_csv(sep="\t", header=False, index=False).encode()


def _read_parquet(content: bytes) -> Table:
    require_extra("pyarrow", "parquet", "Reading Parquet")
    from pyarrow.parquet import read_schema

    with _reading("Parquet"):
        frame = pd.read_parquet(io.BytesIO(content), engine="pyarrow")
        cells = pd.concat([_flattened(str(name), column) for name, column in frame.items()], axis=1)
        # Numbered categories are read as plain numbers.
        described = (read_schema(io.BytesIO(content)).pandas_metadata or {}).get("columns", [])
        categorical = {str(own["name"]) for own in described if own["pandas_type"] == "categorical"}
    index = frame.index
    if index.name is None and index.equals(pd.RangeIndex(len(frame))):
        return _numbered(cells, categorical=categorical)
    # The index's first level names the rows, and the others describe them.
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    cells = cells.drop(columns=[str(level.name) for level in levels], errors="ignore")
    for at, level in enumerate(levels):
        cells.insert(at and cells.shape[1], level.name or "", level, allow_duplicates=True)
    return _numbered(cells, has_ids=True, n_annotations=len(levels) - 1, categorical=categorical)


def _flattened(name: str, column: pd.Series) -> pd.DataFrame:
    """A column of vectors, as embeddings are stored, becomes a column for each coordinate."""
    known = column.dropna() if column.dtype == object else column.iloc[:0]
    if not len(known) or not isinstance(first := known.iloc[0], np.ndarray | dict):
        return column.to_frame(name)
    if isinstance(first, dict) or first.dtype == object:
        return column.astype(str).to_frame(name)
    if known.map(len).nunique() > 1:
        raise ValueError(f"the vectors of column {name!r} differ in length")
    rows = [np.full(len(first), np.nan) if row is None else row for row in column]
    return pd.DataFrame(np.stack(rows), column.index).add_prefix(f"{name}_")


def _read_npy(content: bytes) -> Table:
    with _reading("an .npy array of numbers"):
        array = np.load(io.BytesIO(content), allow_pickle=False)
    if array.ndim not in (1, 2):
        raise ValueError(f"The array has shape {array.shape}. It needs a row for each item.")
    cells = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
    return _numbered(cells if array.dtype.names else cells.rename(columns=lambda at: at + 1))


def _read_h5ad(path: Path, obsm: str | None, notes: list[str]) -> Table:
    anndata = require_extra("anndata", "anndata", "Reading .h5ad")
    with _reading("an .h5ad file"):
        data = anndata.read_h5ad(path, backed="r")
    try:
        key, values = representation(data, obsm)
        matrix = as_floats(values)
    finally:
        data.file.close()
    notes.append(f"Read the features from {key}; --obsm chooses another.")
    names = data.var_names if key == "X" else [f"{key}_{at + 1}" for at in range(matrix.shape[1])]
    features = pd.DataFrame(matrix, columns=names, copy=False)
    ids = pd.DataFrame({"obs_names": data.obs_names})
    cells = pd.concat([ids, features, data.obs.reset_index(drop=True)], axis=1)
    return _numbered(cells, has_ids=True, n_annotations=data.obs.shape[1])
