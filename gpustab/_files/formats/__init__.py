"""Tells a file's format from its first bytes, and reads it as a table."""

import io
import sys
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.conversion import as_floats, is_sparse, representation
from gpustab._data.scanpy import Scanpy
from gpustab._ensemble.archive import is_archive
from gpustab._files.decoding import to_utf8, unzipped
from gpustab._files.formats import declared, sparse
from gpustab._files.formats.errors import reading
from gpustab._files.formats.workbook import sheet_as_text
from gpustab._files.table import Table, numbered
from gpustab._files.text import Dialect, read_text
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
    if source != "-" and Path(source).is_dir():
        return sparse.read_10x_folder(Path(source), notes)
    # Only part of an .h5ad is needed, and it may be larger than memory.
    is_hdf5 = first_bytes(source).startswith(_HDF5)
    content = b"" if is_hdf5 else unzipped(_content(source))
    if is_archive(content[:64]):
        raise ValueError("A saved ensemble must be given by its path, and not gzipped.")
    if content.startswith(_HDF5):
        raise ValueError("An .h5 or .h5ad file must be given by its path, and not gzipped.")
    is_zip = content.startswith(b"PK\x03\x04")
    is_workbook = is_zip and not sparse.is_sparse_npz(content)
    if (part.sheet and not is_workbook) or (part.obsm and not is_hdf5):
        raise ValueError("--sheet is for .xlsx files only, and --obsm for .h5ad files.")
    if is_hdf5:
        return _read_hdf5(Path(source), part.obsm, notes)
    if is_workbook:
        text = sheet_as_text(content, part.sheet, dialect.decimal or ".", notes)
        dialect = replace(dialect, delimiter="\t")
        table = read_text(text, dialect, text_columns, notes, n_threads)
        return replace(table, row_word="sheet row")
    if is_zip:
        return sparse.read_sparse_npz(content)
    if content[:14].lower() == b"%%matrixmarket":
        return sparse.sparse_table(sparse.matrix_market(content), None)
    if content.startswith(b"PAR1") and b"\0" in content[:4096]:
        return _read_parquet(content)
    if content.startswith(b"\x93NUMPY"):
        return _read_npy(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old or encrypted Excel file. Save it as plain .xlsx or CSV.")
    content = to_utf8(content, dialect.encoding, notes)
    if read := declared.reader_of(content):
        return read(content)
    return read_text(content, dialect, text_columns, notes, n_threads)


def first_bytes(source: str) -> bytes:
    """Empty for standard input and pipes, which can be read only once."""
    if source == "-" or not Path(source).is_file():
        return b""
    with open(source, "rb") as file:
        return file.read(64)


def _content(source: str) -> bytes:
    return sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()


def _read_parquet(content: bytes) -> Table:
    require_extra("pyarrow", "parquet", "Reading Parquet")
    from pyarrow.parquet import read_schema

    with reading("Parquet"):
        frame = pd.read_parquet(io.BytesIO(content), engine="pyarrow")
        cells = pd.concat([_flattened(str(name), column) for name, column in frame.items()], axis=1)
        # Numbered categories are read as plain numbers.
        described = (read_schema(io.BytesIO(content)).pandas_metadata or {}).get("columns", [])
        categorical = {str(own["name"]) for own in described if own["pandas_type"] == "categorical"}
    index = frame.index
    details = {"categorical": categorical, "is_matrix": cells.shape[1] > 2 * frame.shape[1]}
    if index.name is None and index.equals(pd.RangeIndex(len(frame))):
        return numbered(cells, **details)
    # The index's first level names the rows, and the others describe them.
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    cells = cells.drop(columns=[str(level.name) for level in levels], errors="ignore")
    for at, level in enumerate(levels):
        cells.insert(at and cells.shape[1], level.name or "", level, allow_duplicates=True)
    return numbered(cells, has_ids=True, n_annotations=len(levels) - 1, **details)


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
    with reading("an .npy array of numbers"):
        array = np.load(io.BytesIO(content), allow_pickle=False)
    if array.ndim not in (1, 2):
        raise ValueError(f"The array has shape {array.shape}. It needs a row for each item.")
    cells = pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
    if array.dtype.names:
        return numbered(cells)
    return numbered(cells.rename(columns=lambda at: at + 1), is_matrix=True)


def _read_hdf5(path: Path, obsm: str | None, notes: list[str]) -> Table:
    h5py = require_extra("h5py", "anndata", "Reading .h5ad and .h5")
    with reading("an .h5ad or 10x .h5 file"):
        file = h5py.File(path)
    with file:
        if "obs" not in file:
            return sparse.read_10x_h5(file, notes)
    return _read_h5ad(path, obsm, notes)


def _read_h5ad(path: Path, obsm: str | None, notes: list[str]) -> Table:
    anndata = require_extra("anndata", "anndata", "Reading .h5ad")
    with reading("an .h5ad file"):
        data = anndata.read_h5ad(path, backed="r")
    try:
        (key, values), scanpy = representation(data, obsm), Scanpy.of(data, obsm)
        matrix = values if is_sparse(values) else as_floats(values)
    finally:
        data.file.close()
    notes.append(f"Read the features from {key}; --obsm chooses another.")
    names = data.var_names if key == "X" else [f"{key}_{at + 1}" for at in range(matrix.shape[1])]
    ids, annotations = pd.DataFrame({"obs_names": data.obs_names}), data.obs.reset_index(drop=True)
    if is_sparse(matrix):
        return replace(
            sparse.sparse_table(matrix, names, pd.concat([ids, annotations], axis=1)), scanpy=scanpy
        )
    cells = pd.concat([ids, pd.DataFrame(matrix, columns=names, copy=False), annotations], axis=1)
    return numbered(
        cells, has_ids=True, n_annotations=data.obs.shape[1], is_matrix=True, scanpy=scanpy
    )


def read_genes(path: Path, cells: np.ndarray) -> tuple[Any, pd.Index] | None:
    """Some rows of an .h5ad's ``raw`` or else ``X``, and the genes' names. None if it has no genes."""
    anndata = require_extra("anndata", "anndata", "Reading .h5ad")
    with reading("an .h5ad file"):
        data = anndata.read_h5ad(path, backed="r")
        try:
            genes = data if data.raw is None else data.raw
            has_genes = len(genes.var_names) and (genes is not data or "X" in data.file)
            return (genes.X[cells], genes.var_names) if has_genes else None
        finally:
            data.file.close()
