"""Works out from a text table's first lines how it is laid out."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from gpustab._data.numbers import MISSING, looks_numeric
from gpustab._utils.wording import option

SPACES = " "
_DELIMITERS = ("\t", ";", ",", "|", SPACES)
_PLAIN_NUMBER = re.compile(r"-?\d+([.,]\d+)?")
_CODE = re.compile(r"0\d{2,}")
_MEASURED = re.compile(r"[<>≤≥]|(ND|LO[DQ]|BDL)$")
_ROWS_FOR_A_RANGE = 10
_MAX_FURTHER_HEADERS = 4
_YEARS = range(1800, 2101)
JUDGED_CELLS = 200
"""Of each row. A wide file's further cells tell nothing new."""

Row = tuple[int, list[str]]
"""A line's number, from 1, and its cells."""


class Layout(NamedTuple):
    delimiter: str
    header: list[str] | None
    """Has an empty first name where the file, as R writes it, has none."""
    body: list[Row]
    first_line: int
    """The number of the first line after the title and header."""
    title_lines: int
    n_further_headers: int = 0

    @property
    def width(self) -> int:
        return len(self.header) if self.header else _usual_width(self.body)


def find_layout(
    lines: list[str],
    delimiter: str | None,
    header: bool | None,
    names: Collection[str],
    is_whole: bool,
) -> Layout:
    """``names`` are columns that the user named, which only a header can hold."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0])):  # Excel's own hint
        delimiter = delimiter or declared[1]
        lines = ["", *lines[1:]]
    delimiter = delimiter or _find_delimiter(lines)
    rows = _split(lines, delimiter)
    if not is_whole and len(rows) > 2 and any('"' in line for line in lines):
        rows.pop()  # The lines may end inside one of its cells.
    if not rows:
        raise ValueError("The file is empty. It needs a row for each item.")
    start = _end_of_title(rows)
    line, first = rows[start]
    rest = rows[start + 1 :]
    if not (_is_header(first, rest, names) if header is None else header):
        return Layout(delimiter, None, rows[start:], line, start)
    if not rest:
        raise ValueError("The file has a header but no data. It needs a row for each item.")
    if _usual_width(rest) == len(first) + 1:
        trailing_delimiter = not any(cells[-1] for _, cells in rest)
        first = [*first, ""] if trailing_delimiter else ["", *first]
        if not trailing_delimiter and len({cells[0] for _, cells in rest}) < len(rest):
            raise ValueError(
                f"The header has {len(first) - 1} cells but line {rest[0][0]} has {len(first)}. "
                f"Name every column, or set {option('delimiter')} and {option('decimal')}."
            )
    n_further = _count_further_headers(rest)
    return Layout(delimiter, first, rest[n_further:], rest[n_further][0], start, n_further)


def _count_further_headers(rows: list[Row]) -> int:
    """Rows of questions or units: words above every column of numbers, or one word above all answers."""
    below = (cells[:JUDGED_CELLS] for _, cells in rows[_MAX_FURTHER_HEADERS:])
    columns = [[*filter(None, column)] for column in itertools.zip_longest(*below, fillvalue="")]
    is_numeric = [sum(map(looks_numeric, column)) > len(column) / 2 for column in columns]
    for index, (_, cells) in enumerate(rows[:_MAX_FURTHER_HEADERS]):
        over_numbers = [
            cell for cell in itertools.compress(cells, is_numeric) if cell not in MISSING
        ]
        strangers = Counter(
            cell
            for cell, column in zip(cells, columns, strict=False)
            if cell not in MISSING and cell not in column and 3 * len({*column}) <= len(column)
        )
        # An item may have one word throughout too, such as ND or Other, but it has an id or numbers.
        is_one_word = max(strangers.values(), default=0) > max(1, len(cells) / 2)
        is_one_word |= len(over_numbers) > 1
        is_header = len({*over_numbers}) > 1 or (is_one_word and cells[0] in ("", "Response"))
        if not is_header or any(
            _MEASURED.match(cell) or looks_numeric(cell) for cell in over_numbers
        ):
            return index
    return 0


def _split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == SPACES:
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    line = 1
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                rows.append((line, stripped))
            line = reader.line_num + 1
    except csv.Error:  # A cell of absurd length: this is not the delimiter, or a quote is open.
        pass
    return rows


def _usual_width(rows: list[Row]) -> int:
    return max((n, width) for width, n in Counter(len(cells) for _, cells in rows).items())[1]


def _find_delimiter(lines: list[str]) -> str:
    splits = {mark: _split(lines, mark) for mark in _DELIMITERS}
    fits = {mark: _fit(rows) for mark, rows in splits.items()}
    # Names such as "Plot 7" hold spaces too. Spaces are the delimiter only if they part numbers.
    for mark in ("\t", ";", "|"):
        cells = (cell for _, row in splits[mark][-20:] for cell in row[:JUDGED_CELLS])
        if fits[mark][0] and not any(map(_holds_several_numbers, cells)):
            fits.pop(SPACES, None)
    if any(re.search(r',"[^"]* ', line) for line in lines) and fits[","][0]:
        fits.pop(SPACES, None)  # Those are inside quotes.
    best = max(fits, key=fits.__getitem__)
    return SPACES if best == "\t" and _has_doubled_tabs(splits) else best


def _has_doubled_tabs(splits: dict[str, list[Row]]) -> bool:
    """Whether only the rows' empty cells make them differ in length."""
    widths = {len(cells) for _, cells in splits["\t"]}
    filled = {sum(map(bool, cells)) for _, cells in splits["\t"]}
    return len(widths) > 1 == len(filled) and filled == {len(row) for _, row in splits[SPACES]}


def _holds_several_numbers(cell: str) -> bool:
    return " " in cell and all(map(looks_numeric, cell.split())) and not looks_numeric(cell)


def _fit(rows: list[Row]) -> tuple[bool, float, int]:
    """How well a delimiter cuts the lines: into equally many cells, and those into numbers."""
    if not rows:
        return False, 0, 0
    width = _usual_width(rows)
    regular = [cells[:JUDGED_CELLS] for _, cells in rows if len(cells) == width]
    n_numbers = sum(looks_numeric(cell) for cells in regular for cell in cells)
    # Any two numbers joined by a comma look like one, so a single column is the last resort.
    return width > 1 and n_numbers > 0, n_numbers / len(regular[0]), len(regular) * (width > 1)


def _end_of_title(rows: list[Row]) -> int:
    width = _usual_width(rows)
    filled = max(sum(map(bool, cells)) for _, cells in rows[len(rows) // 2 :])
    for index, (_, cells) in enumerate(rows[:-1]):
        following = rows[index + 1][1]
        # A title is words, and so is the header after it; a short row of numbers is an error.
        above_header = not any(map(looks_numeric, following))
        is_short = len(cells) < width - 1 or sum(map(bool, cells)) <= min(1, filled - 2)
        has_numbers = sum(map(looks_numeric, cells)) > len(cells) / 2
        is_remark = cells[0].startswith("#") and len(cells) != width
        is_partial = sum(map(bool, cells)) < sum(map(bool, following)) or len(cells) > width
        if has_numbers or not (
            is_short or is_remark or (above_header and (is_partial or width == 1))
        ):
            return index
    return len(rows) - 1 if any(map(looks_numeric, rows[-1][1])) and len(rows) <= 2 else 0


def _is_header(first: list[str], rest: list[Row], names: Collection[str]) -> bool:
    if not rest:
        return not any(map(looks_numeric, first))
    if _usual_width(rest) == len(first) + 1:
        return True
    columns = list(
        zip(*(cells[:JUDGED_CELLS] for _, cells in rest if len(cells) == len(first)), strict=True)
    )
    numeric = [
        (cell, column)
        for cell, column in zip(first, columns, strict=False)
        if sum(map(looks_numeric, column)) > len(column) / 2
    ]
    n_words = sum(not looks_numeric(cell) and cell not in MISSING for cell, _ in numeric)
    numbers = [cell for cell, _ in numeric if looks_numeric(cell)]
    is_named = {cell.casefold() for cell in first if not looks_numeric(cell)} & {
        name.casefold() for name in names
    }
    if not is_named and len(numeric) > 1 and all(cell in MISSING - {""} for cell, _ in numeric):
        return False
    if is_named or not numbers or n_words >= len(numbers):
        return True
    # Codes such as 01005, above measurements.
    if any(_CODE.fullmatch(cell) and not any(map(str.isdecimal, below)) for cell, below in numeric):
        return True
    # pandas and R leave the name of the index empty.
    if not n_words and not first[0] and (_counts_up(numbers) or _is_index(columns[0])):
        return True
    if _are_years(numbers) and not any(_are_years(cells[-len(numbers) :]) for _, cells in rest):
        return True
    if not (n_words or _counts_up(numbers) or _lies_apart(numeric) or _alone_are_whole(numeric)):
        return False
    if not n_words and any(_counts_up(list(filter(looks_numeric, cells))) for _, cells in rest):
        return False
    raise ValueError(
        f"The first row ({', '.join(first[:5])}) could be column names or data. "
        f"Pass {option('header', True)} or {option('header', False)}."
    )


def _are_years(cells: Sequence[str]) -> bool:
    years = [int(cell) for cell in cells if len(cell) == 4 and cell.isdecimal()]
    is_ordered = sorted(set(years)) in (years, years[::-1])
    return 1 < len(years) == len(cells) and is_ordered and all(year in _YEARS for year in years)


def _alone_are_whole(columns: Sequence[tuple[str, Sequence[str]]]) -> bool:
    """Whether first cells are rising whole numbers, above columns of decimals."""
    firsts = _plain_numbers(cell for cell, _ in columns if cell.isdecimal())
    return (
        2 < len(firsts) == len(columns)
        and firsts == sorted(set(firsts))
        and all(
            len(rest) >= _ROWS_FOR_A_RANGE and not any(map(str.isdecimal, rest))
            for _, rest in columns
        )
    )


def _is_index(column: Sequence[str]) -> bool:
    names = {cell for cell in column if cell.isdecimal() or not looks_numeric(cell)} - MISSING
    return len(names) == len(column) > 2


def _lies_apart(columns: Sequence[tuple[str, Sequence[str]]]) -> bool:
    """Whether first cells rise, as wavelengths do, and each is far from the rest of its column."""
    firsts = _plain_numbers(cell for cell, _ in columns)
    if not 2 < len(firsts) == len(columns) or firsts != sorted(set(firsts)):
        return False
    others = [_plain_numbers(column) for _, column in columns]
    return all(
        len(rest) >= _ROWS_FOR_A_RANGE and first - max(rest) > max(rest) - min(rest)
        for first, rest in zip(firsts, others, strict=True)
    )


def _plain_numbers(cells: Iterable[str]) -> list[float]:
    return [float(cell.replace(",", ".")) for cell in cells if _PLAIN_NUMBER.fullmatch(cell)]


def _counts_up(cells: list[str]) -> bool:
    """Whether cells are evenly rising whole numbers, as column numbers and years are."""
    if len(cells) < 2 or not all(cell.isdecimal() for cell in cells):
        return False
    steps = {int(right) - int(left) for left, right in itertools.pairwise(cells)}
    return len(steps) == 1 and min(steps) > 0 and (len(cells) > 2 or cells == ["0", "1"])
