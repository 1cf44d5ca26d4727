"""A sheet of a workbook, as text, so that its title and header are found as in any table."""

import io
import zipfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpustab._files.formats.errors import reading_as
from gpustab._utils.extras import require_extra
from gpustab._utils.limits import MAX_SHEET_CELLS, check_limit, check_unpacked
from gpustab._utils.wording import option

XLS = b"\xd0\xcf\x11\xe0"
_KIND = "an Excel workbook"


def _sheets(content: bytes) -> dict[str, Callable[[], pd.DataFrame]]:
    """For each title, what reads its cells."""
    if content.startswith(XLS):
        require_extra("xlrd", "excel", "Reading .xls")
        with reading_as(f"{_KIND}, and may be encrypted"):
            old = pd.ExcelFile(
                io.BytesIO(content), "xlrd", engine_kwargs={"logfile": io.StringIO()}
            )
        read = partial(
            pd.read_excel, old, header=None, dtype=object, keep_default_na=False, na_values=""
        )
        return {str(title): partial(read, sheet_name=title) for title in old.sheet_names}
    with reading_as(_KIND):
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    check_unpacked("The workbook", sum(member.file_size for member in members), len(content))
    openpyxl = require_extra("openpyxl", "excel", "Reading .xlsx")
    with reading_as(_KIND):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    return {sheet.title: partial(_cells_of, sheet) for sheet in book.worksheets}


def sheet_as_text(content: bytes, name: str | None, decimal: str, notes: list[str]) -> bytes:
    sheets = _sheets(content)
    titles = list(sheets)
    wanted = [title for title in titles if name is None or title.casefold() == name.casefold()]
    if not wanted:
        raise ValueError(f"There is no sheet {name!r}. The sheets are {titles}.")
    for title in wanted:
        with reading_as(_KIND):
            cells = sheets[title]()
        if len(filled := np.flatnonzero(cells.notna().any())):
            break
    else:
        raise ValueError("The sheet is empty. It needs a row for each item.")
    if len(titles) > 1:
        notes.append(
            f"Read the sheet {title!r}, of {len(titles)}; {option('sheet')} chooses another."
        )
    used = cells.iloc[:, filled[0] :]
    if decimal != ".":
        used = used.map(
            lambda cell: str(cell).replace(".", decimal) if type(cell) is float else cell,
            na_action="ignore",
        )
    return used.to_csv(sep="\t", header=False, index=False).encode()


def _cells_of(sheet: Any) -> pd.DataFrame:
    """Up to the last row and column that hold a value. Mere formatting may reach much further."""
    sheet.reset_dimensions()  # Some programs state them wrongly.
    rows = {}
    width = 0
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if n_filled := len(row) - row.count(None):
            end = n_filled + row[:n_filled].count(None)
            if end - row[:end].count(None) < n_filled:
                end = max(at for at, cell in enumerate(row, 1) if cell is not None)
            rows[number] = row[:end]
            width = max(width, end)
            check_limit(
                "The sheet's cells, up to its last value,", (number + 1) * width, MAX_SHEET_CELLS
            )
    return pd.DataFrame([rows.get(at, ()) for at in range(max(rows, default=-1) + 1)], dtype=object)
