"""Tells a file's format from its first bytes, and reads it as a table."""

import io
import re
import sys
import zipfile
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpustab._data.table import Reading, Table
from gpustab._ensemble.archive import is_archive
from gpustab._files.formats import cells, declared, foreign, frames, sparse, workbook
from gpustab._files.formats.errors import reading_as
from gpustab._files.text.decoding import to_utf8, unzipped
from gpustab._files.text.parsing import read_text
from gpustab._utils.errors import OptionError
from gpustab._utils.limits import check_unpacked
from gpustab._utils.wording import listed, option

HDF5 = b"\x89HDF"
ZIP = b"PK\x03\x04"
_NPY = b"\x93NUMPY"
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00")
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*"')
_NO_TABLE = re.compile(r"(^|/)(\.|__MACOSX|readme|licen[cs]e)|/$", re.IGNORECASE)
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
    if source != "-" and (table := _read_by_path(Path(source), reading, notes)):
        return table, ("obsm",) if table.scanpy else ()
    content = unzipped(_content(source))
    if is_archive(content[:64]):
        raise ValueError(
            "This is a saved ensemble or model. Give it to the command by its path and not gzipped, "
            "or open it with Ensemble.load or load_model."
        )
    if content.startswith(ZIP):
        content = _unpacked(content)
    if content.startswith(HDF5):
        raise ValueError(
            "An .h5 or .h5ad file must be given by its path, and not gzipped or zipped."
        )
    if table := _read_binary(content):
        return table, ()
    if content.startswith((ZIP, workbook.XLS)):
        text = workbook.sheet_as_text(content, reading.sheet, reading.decimal or ".", notes)
        as_text = replace(reading, delimiter="\t", first_decimal=None)
        table = read_text(text, as_text, as_written, notes, n_threads)
        return replace(table, row_word="sheet row"), ("sheet", "decimal", "header")
    foreign.refuse(content)
    content = to_utf8(content, reading.encoding, notes)
    if declared.is_arff(content):
        return declared.read_arff(content), ("encoding",)
    if declared.is_word2vec(content):
        return declared.read_word2vec(content), ("encoding",)
    if _JSON.match(content):
        return frames.read_json(content), ("encoding",)
    if read := declared.reader_of_samples(content):
        return read(content, reading.decimal or "."), ("encoding", "decimal")
    table = read_text(content, reading, as_written, notes, n_threads)
    return table, ("encoding", "delimiter", "decimal", "header")


def _read_by_path(path: Path, reading: Reading, notes: list[str]) -> Table | None:
    """Those that are several files, or may be larger than memory."""
    start = first_bytes(str(path))
    if start.startswith(HDF5) or cells.is_zarr(path):
        return cells.read_cells(path, reading, notes)
    if path.is_dir():
        return sparse.read_10x_folder(path, notes)
    if reading.transpose is not False and sparse.is_of_10x_run(path):
        notes.append("Read with the barcodes and genes beside it, so the cells are the items.")
        return sparse.read_10x_runs([path], notes)
    if start.startswith(_NPY):
        return frames.read_npy(str(path))
    return frames.read_parquet(str(path)) if start.startswith(b"PAR1") and b"\0" in start else None


def _read_binary(content: bytes) -> Table | None:
    if content.startswith(ZIP) and sparse.is_sparse_npz(content):
        return sparse.read_sparse_npz(content)
    if content[:14].lower() == b"%%matrixmarket":
        return sparse.unnamed_table(sparse.matrix_market(content))
    if content.startswith(b"PAR1") and b"\0" in content[:4096]:
        return frames.read_parquet(io.BytesIO(content))
    if content.startswith(b"ARROW1\0"):
        return frames.read_feather(content)
    if _STATA.match(content):
        return frames.read_stata(content)
    return frames.read_npy(io.BytesIO(content)) if content.startswith(_NPY) else None


def _unpacked(content: bytes) -> bytes:
    """The one table in a zip archive. A workbook or a sparse matrix stays as it is."""
    with reading_as("an .xlsx workbook or a zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(content))
    if "[Content_Types].xml" in archive.namelist() or sparse.is_sparse_npz(content):
        return content
    members = [info for info in archive.infolist() if not _NO_TABLE.search(info.filename)]
    if len(members) != 1:
        raise ValueError(
            f"This zip archive holds {len(members)} files, and not one table: "
            f"{listed([info.filename for info in members])}. Unpack it, and give the table."
        )
    check_unpacked("The zipped file", members[0].file_size, len(content))
    with reading_as("a zip archive"):
        return archive.read(members[0])


def first_bytes(source: str) -> bytes:
    """Empty for standard input and pipes, which can be read only once."""
    if source == "-" or not Path(source).is_file():
        return b""
    with open(source, "rb") as file:
        return file.read(64)


def _content(source: str) -> bytes:
    return sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()


def read_anndata(source: str, reading: Reading) -> Any:
    """A whole AnnData; or None, for any other file."""
    path = Path(source)
    if not (
        (first_bytes(source).startswith(HDF5) or cells.is_zarr(path)) and cells.is_anndata(path)
    ):
        return None
    if given := [name for name, value in vars(reading).items() if value]:
        raise ValueError(f"{given[0]}= does not apply to an .h5ad file, which is read whole.")
    return cells.read_whole(path)
