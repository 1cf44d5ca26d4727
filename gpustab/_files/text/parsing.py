"""Reads a table of delimited text."""

import io
import re
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.numbers import MISSING, find_decimal_mark, looks_numeric, safe_precision
from gpustab._data.preparation.guesses import is_id_name
from gpustab._data.table import Reading, Table, details_of_frame, void_rows
from gpustab._data.text_vectors import is_vector, with_vectors
from gpustab._files.text.layout import JUDGED_CELLS, SPACES, Layout, find_layout
from gpustab._utils.errors import OptionError
from gpustab._utils.threads import map_threads
from gpustab._utils.wording import option

_SAMPLE_LINES = 200
_SAMPLE_BYTES = 2**18
_PIECE_BYTES = 2**22
_WIDE = 500
_DELIMITER_NAMES: dict[str | None, str] = {"tab": "\t", "\\t": "\t", "space": " "}
_LETTER = re.compile(rb"[A-Za-z]")


def read_text(
    content: bytes,
    reading: Reading,
    text_columns: Collection[str],
    notes: list[str],
    n_threads: int,
) -> Table:
    """``content`` is UTF-8. ``text_columns`` are kept as written, even where they look like numbers."""
    lines: list[str] = []
    stream = io.BytesIO(content)
    while len(lines) < _SAMPLE_LINES and (len(lines) < 20 or stream.tell() < _SAMPLE_BYTES):
        if not (line := stream.readline()):
            break
        lines.append(line.decode().rstrip("\r\n"))
    delimiter = _DELIMITER_NAMES.get(reading.delimiter, reading.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or not delimiter.isascii()):
        raise OptionError(f"{option('delimiter')} must be one ASCII character, 'tab' or 'space'.")
    is_whole = stream.tell() == len(content)
    layout = find_layout(lines, delimiter, reading.header, text_columns, is_whole)
    if layout.n_further_headers:
        notes.append(f"Skipped {layout.n_further_headers} further row(s) of header.")
    if layout.title_lines:
        notes.append(f"Skipped {layout.title_lines} line(s) of title above the table.")
    if layout.header is None:
        notes.append(
            f"The first row is data, so columns are named 1, 2, ...; {option('header', True)} overrides."
        )
    names = layout.header or [str(number + 1) for number in range(layout.width)]
    sample = (cell for _, cells in layout.body for cell in cells[:JUDGED_CELLS])
    decimal = reading.decimal or find_decimal_mark(sample, layout.delimiter, reading.first_decimal)
    stream.seek(0)
    for _ in range(layout.first_line - 1):
        stream.readline()
    as_text = _text_positions(layout, names, text_columns)
    cells = _parse(content, stream.tell(), layout, decimal, as_text, n_threads)
    _check_quotes(cells, content, layout)
    cells = _without_blank_rows(cells, content, stream.tell(), notes)
    cells.columns = pd.Index(names)
    details: dict[str, Any] = {"cells": cells, "ends": [] if layout.header else names[-1:]}
    if (parsed := with_vectors(cells)) is not cells:
        details = details_of_frame(parsed) | {"categorical": ()}
    return Table(**details, decimal=decimal, has_header=bool(layout.header))


def _text_positions(layout: Layout, names: list[str], text_columns: Collection[str]) -> set[int]:
    wanted = {name.strip().casefold() for name in text_columns}
    positions = {
        at
        for at, name in enumerate(names)
        if name.casefold() in wanted or (is_id_name(name) and (name or not at))
    }
    # The first column may turn out to be ids, whose leading zeros and last digits matter.
    firsts = [cells[0] for _, cells in layout.body]
    if any(re.match(r"0\d|\d{16}", cell) for cell in firsts) or not any(map(looks_numeric, firsts)):
        positions.add(0)
    return positions


def _parse(
    content: bytes, start: int, layout: Layout, decimal: str, as_text: set[int], n_threads: int
) -> pd.DataFrame:
    width = layout.width
    for line, cells in layout.body:
        if len(cells) > width and any(cells[width:]):
            raise _ragged(line, len(cells), width)
        if len(cells) < len(layout.header or ()) - (layout.header or [""])[::-1].count(""):
            raise _ragged(line, len(cells), width)
    widest = max(width, *(len(cells) for _, cells in layout.body))
    read = partial(
        pd.read_csv,
        sep=r"\s+" if layout.delimiter == SPACES else layout.delimiter,
        decimal="." if decimal == layout.delimiter else decimal,
        names=range(widest),
        index_col=False,
        keep_default_na=False,
        float_precision=safe_precision(content),
        **_column_types(layout, widest, as_text),
        skipinitialspace=content.find(b" ", start) >= 0,  # It slows the parser.
        skip_blank_lines=False,  # So that positions stay line numbers.
    )
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            if widest > _WIDE:  # Each piece would pay for every column again.
                table = read(io.BytesIO(content[start:]), low_memory=False)
            else:
                table = _read_in_pieces(read, content, start, n_threads)
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise _ragged(layout.first_line + int(found[1]) - 1, int(found[2]), width) from None
        raise ValueError(f"The file cannot be parsed; check its quotes ({error})") from None
    table.index += layout.first_line
    return table.iloc[:, :width]


def _column_types(layout: Layout, width: int, as_text: set[int]) -> dict[str, Any]:
    """In text, only an empty cell is missing. pandas is slow with a setting for each of many columns."""
    if width > _WIDE:
        # Text is stripped when it is used. The space keeps an id such as NA from reading as missing.
        return {
            "na_values": list(MISSING),
            "converters": dict.fromkeys(as_text, lambda cell: f"{cell} " if cell else None),
        }
    return {
        "dtype": {at: "category" if _repeats(layout, at) else object for at in as_text},
        "na_values": {at: [""] if at in as_text else list(MISSING) for at in range(width)},
    }


def _check_quotes(cells: pd.DataFrame, content: bytes, layout: Layout) -> None:
    """A lone quote, as for ditto or inches, opens a cell that swallows the rows up to the next."""
    n_line_ends = len(cells) + layout.first_line - 1 - (content[-1:] != b"\n")
    if b'"' not in content or content.count(b"\n") <= n_line_ends:
        return
    for _, column in cells.select_dtypes(exclude=["number", "bool"]).items():
        for line, cell in column[column.astype(str).str.contains("\n")].items():
            parts = re.split(f"[\n{re.escape(layout.delimiter)}]", cell)
            # Swallowed rows have all their cells, or else this row is left short.
            is_of_rows = len(parts) == 1 + layout.width * cell.count("\n") or pd.isna(
                cells.iloc[:, -1][line]
            )
            has_numbers = 3 * sum(map(looks_numeric, parts)) >= layout.width < len(parts)
            if is_of_rows and has_numbers and not is_vector(cell):
                raise ValueError(
                    f"A quote on line {line} is not closed there, so its cell swallows the next "
                    "row(s). Remove the quote, or write it twice inside a quoted cell."
                )


def _without_blank_rows(
    table: pd.DataFrame, content: bytes, start: int, notes: list[str]
) -> pd.DataFrame:
    """A row that spells out NA or NaN is an item, and stays."""
    blank = void_rows(table)
    if not blank.any():
        return table
    characters = np.frombuffer(content, np.uint8, offset=start)
    ends = np.flatnonzero(characters == ord("\n"))
    n_ended = len(table) - (content[-1:] != b"\n")
    if len(ends) > n_ended:  # Some quoted cell spans lines.
        ends = ends[np.searchsorted(np.flatnonzero(characters == ord('"')), ends) % 2 == 0]
    edges = np.r_[start, start + ends, len(content)]
    if len(ends) == n_ended:
        for row in np.flatnonzero(blank):
            blank[row] = not _LETTER.search(content, edges[row], edges[row + 1])
    if n_inside := np.count_nonzero(np.trim_zeros(~blank) == 0):
        notes.append(f"Skipped {n_inside:,} empty row(s) inside the table; they get no row number.")
    return table[~blank]


def _repeats(layout: Layout, position: int) -> bool:
    """Whether a column has so few values that codes are quicker to read than strings."""
    values = {cells[position] for _, cells in layout.body if position < len(cells)}
    return len(values) < len(layout.body) / 4


def _read_in_pieces(
    read: Callable[..., Any], content: bytes, start: int, n_threads: int
) -> pd.DataFrame:
    """Parse in parallel. If a cut falls inside quotes, or a line is wrong, parse it whole."""
    cuts = [start]
    while 0 < (cut := content.find(b"\n", cuts[-1] + _PIECE_BYTES) + 1) < len(content):
        cuts.append(cut)
    if len(cuts) > 1:
        pieces: list[pd.DataFrame] = []
        texts = (io.BytesIO(content[a:b]) for a, b in pairwise([*cuts, len(content)]))
        with suppress(ValueError, pd.errors.ParserWarning), warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", FutureWarning)
            map_threads(partial(read, low_memory=False), texts, n_threads, pieces.append)
            return pd.concat(pieces, ignore_index=True)
    return read(io.BytesIO(content[start:]))


def _ragged(line: int, found: int, width: int) -> ValueError:
    return ValueError(
        f"Line {line} has {found} cells, but the table has {width} columns. "
        f"Mend that line, or set {option('delimiter')}."
    )
