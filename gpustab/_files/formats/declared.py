"""Text formats that declare their layout above the table: GCT, GEO's series matrix, ARFF and word2vec."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from gpustab._data.numbers import MISSING, safe_precision
from gpustab._data.table import Table, numbered
from gpustab._files.formats.errors import reading_as

_GEO_TABLE = re.compile(rb'^"?!series_matrix_table_begin.*\n', re.MULTILINE)
_ARFF_START = re.compile(rb"(?:[ \t]*+(?:%[^\n]*+)?\n)*+[ \t]*@relation\s", re.IGNORECASE)
_ATTRIBUTE = re.compile(
    r"""^\s*@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)\s*(\S+)""", re.IGNORECASE | re.MULTILINE
)
# A quoted value; a comment, a row's weight or spaces at either end of a line; or spaces between values.
_ARFF_PART = re.compile(
    r"""('(?:\\.|[^'\\\n])*'|"(?:\\.|[^"\\\n])*")|[ \t]*%.*|,?[ \t]*\{[\d.]+\}|^[ \t]+|[ \t]+$"""
    r"|([ \t]+,?[ \t]*|,[ \t]+)",
    re.MULTILINE,
)


def is_arff(content: bytes) -> bool:
    return _ARFF_START.match(content) is not None


def reader_of_samples(content: bytes) -> Callable[[bytes, str], Table] | None:
    if re.match(rb"#1\.[23]\s*\n\d+\t\d+", content):
        return _read_gct
    return _read_series_matrix if content.startswith((b"!Series_", b'"!Series_')) else None


def _samples_in_columns(
    content: bytes, decimal: str, n_above: int, left_out: range = range(0), **options: Any
) -> Table:
    options |= {
        "keep_default_na": False,
        "na_values": list(MISSING),
        "converters": {0: str},
    }
    options |= {"float_precision": safe_precision(content), "decimal": decimal}
    cells = pd.read_csv(io.BytesIO(content), sep="\t", index_col=False, low_memory=False, **options)
    cells = cells.drop(columns=cells.columns[left_out])
    cells.index += n_above + 2
    return Table(cells, decimal, has_ids=True, items_in_columns=True)


def _read_gct(content: bytes, decimal: str) -> Table:
    """Version 1.3 says how many columns describe the genes, and how many rows the samples."""
    with reading_as("GCT"):
        _, sizes, rest = content.split(b"\n", 2)
        n_genes, n_samples, n_columns, n_rows = [*map(int, sizes.split()), 1, 0][:4]
        # The format has no quoting, but a spreadsheet may have quoted whole cells.
        rest = re.sub(rb'(?m)(^|\t)"([^\t\n]*)"(?=\t|$)', rb"\1\2", rest) if b'"' in rest else rest
        rest = re.sub(rb"\n\s*\Z", b"\n", rest)
        table = _samples_in_columns(
            rest, decimal, 2, range(1, 1 + n_columns), quoting=csv.QUOTE_NONE
        )
        if table.cells.shape != (n_genes + n_rows, n_samples + 1):
            raise ValueError(f"it should have {n_genes:,} genes and {n_samples:,} samples")
    cells = (
        pd.concat([table.cells.iloc[n_rows:], table.cells.iloc[:n_rows]]) if n_rows else table.cells
    )
    return replace(table, cells=cells, n_annotations=n_rows)


def _read_series_matrix(content: bytes, decimal: str) -> Table:
    with reading_as("a GEO series matrix"):
        if (
            not (begin := _GEO_TABLE.search(content))
            or (end := content.rfind(b"!series_matrix_table_end")) < 0
        ):
            raise ValueError("its table does not both begin and end")
        table = _samples_in_columns(
            content[begin.end() : end].rstrip(b'"'), decimal, content.count(b"\n", 0, begin.end())
        )
    if table.cells.empty:
        raise ValueError("This series matrix holds no values. Use the series' supplementary files.")
    return table


def is_word2vec(content: bytes) -> bool:
    """Its first line counts the vectors and their coordinates."""
    found = re.match(rb"(\d+) (\d+) *\n([^\n]+)", content)
    return found is not None and 1 < int(found[2]) == len(found[3].split()) - 1


def read_word2vec(content: bytes) -> Table:
    n_vectors, length = map(int, content[: content.index(b"\n")].split())
    with reading_as("word2vec's text"):
        cells = pd.read_csv(
            io.BytesIO(content),
            sep=" ",
            skiprows=1,
            header=None,
            usecols=range(length + 1),
            dtype={0: object},
            na_filter=False,
            quoting=csv.QUOTE_NONE,
            float_precision=safe_precision(content),
        )
        if len(cells) != n_vectors:
            raise ValueError(f"it declares {n_vectors:,} vectors, and has {len(cells):,}")
    return numbered(
        cells.rename(columns={0: "word"}), has_ids=True, is_matrix=True, ends=[str(length)]
    )


def _plain_arff(part: re.Match[str]) -> str:
    return part[1] or ("," if part[2] else "")


def read_arff(content: bytes) -> Table:
    """SciPy's reader refuses text attributes, which is how ids are stored."""
    with reading_as("ARFF"):
        head, body = re.split(r"(?im)^[ \t]*@data\b.*\n", content.decode(), maxsplit=1)
        attributes = [(name.strip("'\""), kind.lower()) for name, kind in _ATTRIBUTE.findall(head)]
        if re.search(r"(?m)^[ \t]*\{", body):
            raise ValueError("its rows are in the sparse form")
        words = [
            at
            for at, (_, kind) in enumerate(attributes)
            if not kind.startswith(("numeric", "real", "integer"))
        ]
        cells = pd.read_csv(
            io.StringIO(_ARFF_PART.sub(_plain_arff, body)),
            header=None,
            quotechar="'" if re.search(r"(?m)(^|[, \t])'", body) else '"',
            escapechar="\\",
            skipinitialspace=True,
            dtype=dict.fromkeys(words, object),
            keep_default_na=False,
            na_values="?",
            float_precision=safe_precision(content),
        )
        if cells.shape[1] != len(attributes):
            raise ValueError(f"it declares {len(attributes)} attributes, and has {cells.shape[1]}")
    cells.columns = pd.Index([name for name, _ in attributes])
    return numbered(cells, categorical={attributes[at][0] for at in words})
