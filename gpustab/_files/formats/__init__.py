"""Tells a file's format from its first bytes, and reads it as a table."""

import io
import sys
from collections.abc import Collection
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data import table as tables
from gpustab._data.table import Reading, Table
from gpustab._ensemble.archive import is_archive
from gpustab._files.formats import declared, sparse
from gpustab._files.formats.errors import reading_as
from gpustab._files.formats.workbook import sheet_as_text
from gpustab._files.text.decoding import to_utf8, unzipped
from gpustab._files.text.parsing import read_text
from gpustab._utils.errors import OptionError
from gpustab._utils.extras import require_extra
from gpustab._utils.wording import option

HDF5 = b"\x89HDF"
ZIP = b"PK\x03\x04"
_NPY = b"\x93NUMPY"
_OF_FORMATS = ("sheet", "obsm", "encoding", "delimiter", "decimal", "header")


def read_cells(
    source: str,
    reading: Reading,
    as_written: Collection[str],
    n_threads: int,
    given: Collection[str] = _OF_FORMATS,
) -> Table:
    """Read a file, or standard input for "-". The columns ``as_written`` stay text.

    Those fields of ``reading`` that the user has ``given`` must apply to the file's format.
    """
    notes: list[str] = []
    table, heeded = _read(source, reading, as_written, notes, n_threads)
    for name in _OF_FORMATS:
        if name in given and name not in heeded and getattr(reading, name) is not None:
            raise OptionError(f"{option(name)} does not apply to a file of this format.")
    return replace(table, notes=notes)


def _read(
    source: str, reading: Reading, as_written: Collection[str], notes: list[str], n_threads: int
) -> tuple[Table, Collection[str]]:
    """Also the fields of ``reading`` that the format heeds. ``notes`` gains a line for each choice."""
    if source != "-" and Path(source).is_dir():
        return sparse.read_10x_folder(Path(source), notes), ()
    # These may be larger than memory.
    if first_bytes(source).startswith(_NPY):
        return _read_npy(source), ()
    if first_bytes(source).startswith(b"PAR1") and b"\0" in first_bytes(source):
        return _read_parquet(source), ()
    if first_bytes(source).startswith(HDF5):
        table = _read_hdf5(source, reading, notes)
        return table, ("obsm",) if table.scanpy else ()
    content = unzipped(_content(source))
    if is_archive(content[:64]):
        raise ValueError(
            "This is a saved ensemble or model. Give it to the command by its path and not gzipped, "
            "or open it with Ensemble.load or load_model."
        )
    if content.startswith(HDF5):
        raise ValueError("An .h5 or .h5ad file must be given by its path, and not gzipped.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old or encrypted Excel file. Save it as plain .xlsx or CSV.")
    if content.startswith(ZIP) and not sparse.is_sparse_npz(content):
        text = sheet_as_text(content, reading.sheet, reading.decimal or ".", notes)
        as_text = replace(reading, delimiter="\t", first_decimal=None)
        table = read_text(text, as_text, as_written, notes, n_threads)
        return replace(table, row_word="sheet row"), ("sheet", "decimal", "header")
    if content.startswith(ZIP):
        return sparse.read_sparse_npz(content), ()
    if content[:14].lower() == b"%%matrixmarket":
        return sparse.unnamed_table(sparse.matrix_market(content)), ()
    if content.startswith(b"PAR1") and b"\0" in content[:4096]:
        return _read_parquet(io.BytesIO(content)), ()
    if content.startswith(_NPY):
        return _read_npy(io.BytesIO(content)), ()
    content = to_utf8(content, reading.encoding, notes)
    if declared.is_arff(content):
        return declared.read_arff(content), ("encoding",)
    if read := declared.reader_of_samples(content):
        return read(content, reading.decimal or "."), ("encoding", "decimal")
    table = read_text(content, reading, as_written, notes, n_threads)
    return table, ("encoding", "delimiter", "decimal", "header")


def first_bytes(source: str) -> bytes:
    """Empty for standard input and pipes, which can be read only once."""
    if source == "-" or not Path(source).is_file():
        return b""
    with open(source, "rb") as file:
        return file.read(64)


def _content(source: str) -> bytes:
    return sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()


def _read_parquet(file: str | io.BytesIO) -> Table:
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
    if frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame))):
        return tables.numbered(**details)
    # The index's first level names the rows, and the others describe them.
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    cells = details.pop("cells").drop(columns=[level.name for level in levels], errors="ignore")
    for at, level in enumerate(levels):
        cells.insert(at and cells.shape[1], level.name or "", level, allow_duplicates=True)
    return tables.numbered(cells, has_ids=True, n_annotations=len(levels) - 1, **details)


def _read_npy(file: str | io.BytesIO) -> Table:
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


def _open_hdf5(source: str) -> Any:
    h5py = require_extra("h5py", "anndata", "Reading .h5ad and .h5")
    with reading_as("an .h5ad or 10x .h5 file"):
        return h5py.File(source)


def _open_h5ad(source: str | Path, backed: str | None) -> Any:
    anndata = require_extra("anndata", "anndata", "Reading .h5ad")
    with reading_as("an .h5ad file"):
        return anndata.read_h5ad(source, backed=backed)


def _read_hdf5(source: str, reading: Reading, notes: list[str]) -> Table:
    with _open_hdf5(source) as file:
        if "obs" not in file:
            return sparse.read_10x_h5(file, notes)
    adata = _open_h5ad(source, "r")
    with closing(adata.file):
        table = tables.table_of_cells(adata, reading.obsm, reading.first_obsm)
    notes.append(
        f"Read the features from {table.scanpy and table.scanpy.key}; --obsm chooses another."
    )
    return table


def read_anndata(source: str, reading: Reading) -> Any:
    """A whole .h5ad file; or None, for any other."""
    if not first_bytes(source).startswith(HDF5):
        return None
    with _open_hdf5(source) as file:
        if "obs" not in file:
            return None
    if given := [name for name, value in vars(reading).items() if value]:
        raise ValueError(f"{given[0]}= does not apply to an .h5ad file, which is read whole.")
    return _open_h5ad(source, None)


def read_genes(path: Path, cells: np.ndarray) -> tuple[Any, pd.Index] | None:
    """Some rows of an .h5ad's ``raw`` or else ``X``, and the genes' names. None if it has no genes."""
    adata = _open_h5ad(path, "r")
    with closing(adata.file), reading_as("an .h5ad file"):
        genes = adata if adata.raw is None else adata.raw
        has_genes = len(genes.var_names) and (genes is not adata or "X" in adata.file)
        return (genes.X[cells], genes.var_names) if has_genes else None
