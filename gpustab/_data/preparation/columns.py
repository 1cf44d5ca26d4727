"""The columns that are features: finds them in a table, and reads them."""

import difflib
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from string import digits
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.blocks import is_finite
from gpustab._data.numbers import MISSING, parse_column
from gpustab._data.preparation.features import choose_features, missing_codes
from gpustab._data.preparation.steps import Needs, Steps
from gpustab._data.table import BLOCK_ROWS, Table, as_text
from gpustab._utils.memory import require_memory
from gpustab._utils.threads import slices
from gpustab._utils.wording import listed, option

Name = tuple[str, int, int]
"""A column's name, which of those so named it is, and how many there are."""


def names_of(columns: Sequence[object]) -> list[Name]:
    totals = Counter(map(str, columns))
    seen = Counter[str]()
    names = []
    for name in map(str, columns):
        names.append((name, seen[name], totals[name]))
        seen[name] += 1
    return names


class Columns(NamedTuple):
    names: Sequence[Name]
    levels: Mapping[int, list[str]] = {}
    """For each column of categories, by its position, what its codes stand for."""
    na_values: Sequence[str] = ()
    is_named: bool = True
    """If not, the names are numbers from 1, and columns are matched by position."""
    ends: Sequence[str] | None = ()
    """As in the first `Table`. None if that is not known."""

    @property
    def titles(self) -> list[str]:
        return [name for name, _, _ in self.names]

    @property
    def is_number(self) -> np.ndarray:
        return ~np.isin(range(len(self.names)), list(self.levels))

    def take(self, chosen: Sequence[int]) -> "Columns":
        levels = {new: self.levels[at] for new, at in enumerate(chosen) if at in self.levels}
        return self._replace(names=[self.names[at] for at in chosen], levels=levels)

    def positions(self, table: Table) -> list[int]:
        given = table.measured
        width = len(self.names)
        if not self.is_named:
            width = int(self.ends[0]) if self.ends else width
            if table.is_named and table.reading:  # A file also has ids, classes and the like.
                given = choose_features(table, Steps(), Needs(), ()).features
        elif table.is_named or (len(given) != width and all(map(str.isdecimal, self.titles))):
            return self._by_name(table)
        if len(given) == len(self.names):
            return given
        if len(given) != width:
            raise ValueError(
                f"X has {len(given):,} features, but the model expects {width:,}. Columns without "
                "names are matched by position, so give just those, in their order."
            )
        return [given[int(name) - 1] for name in self.titles]

    def absent_from(self, table: Table) -> list[int]:
        """Those that it lacks, or has another number of."""
        exact = Counter(table.names)
        folded = Counter(name.strip().casefold() for name in table.names)
        return [
            at
            for at, (name, _, total) in enumerate(self.names)
            if (exact[name] or folded[name.strip().casefold()]) != total
        ]

    def _by_name(self, table: Table) -> list[int]:
        exact = defaultdict[str, list[int]](list)
        folded = defaultdict[str, list[int]](list)
        for at, name in enumerate(table.names):
            exact[name].append(at)
            folded[name.strip().casefold()].append(at)
        wanted = {*self.titles}
        found = [
            exact.get(name)
            or [at for at in folded[name.strip().casefold()] if table.names[at] not in wanted]
            for name in self.titles
        ]
        if lost := [name for name, places in zip(self.titles, found, strict=True) if not places]:
            close = difflib.get_close_matches(lost[0], exact.keys() - wanted, 1)
            raise ValueError(
                f"The new data lack {len(lost):,} column(s) that the model needs: "
                f"{listed([*map(repr, lost)])}. "
                + (f"If {close[0]!r} is {lost[0]!r}, rename it." if close else "Add them.")
            )
        for (name, _, total), places in zip(self.names, found, strict=True):
            if len(places) != total:
                raise ValueError(
                    f"{len(places)} column(s) are named {name!r}, and in the first data {total}. Rename "
                    "or drop those that the model does not know."
                )
        stems = {name.rstrip(digits) for name in wanted if name[-1:].isdecimal()}
        for end in exact.keys() & table.ends if self.ends is not None else ():
            if end.rstrip(digits) in stems and end not in {*wanted, *(self.ends or ())}:
                raise ValueError(
                    f"The new data's numbered columns end at {end!r}, and the first data's did not. "
                    "Give a matrix or vectors with as many features as the first had."
                )
        return [places[which] for (_, which, _), places in zip(self.names, found, strict=True)]

    def read(self, table: Table, positions: Sequence[int]) -> Any:
        """Numbers, and the codes of categories. An unseen one gets the code after the last level's.

        Only where all are finite may they stay float32 or float16. Sparse ones keep their type.
        """
        if table.sparse is not None:
            return _sparse_columns(table, positions, self.na_values)
        if not (self.levels or missing_codes(self.na_values)):
            narrow = table.narrow_block(positions)
            if narrow is not None and is_finite(narrow):
                return narrow
        kinds = [kind.kind for kind in table.cells.dtypes]
        cure = "Only float32 or float16 with no missing value is used as it is."
        require_memory(
            8 * len(table.cells) * len(positions), "The table's numbers in float64", cure
        )
        is_plain = self.is_number & [kinds[at] in "biuf" for at in positions]
        plain = table.cells.iloc[:, np.compress(is_plain, positions)].to_numpy(
            float, na_value=np.nan
        )
        rows = np.empty((len(plain), len(positions)))
        for block in slices(len(rows), BLOCK_ROWS):  # They stay in cache while they are turned.
            rows[block, slice(None) if is_plain.all() else is_plain] = plain[block]
        for at in np.flatnonzero(~is_plain).tolist():
            column = table.cells.iloc[:, positions[at]]
            is_words = at in self.levels
            rows[:, at] = self._codes(column, at) if is_words else self._numbers(table, column)
        if codes := missing_codes(self.na_values):
            rows[np.isin(rows, codes) & self.is_number] = np.nan
        return rows

    def _codes(self, column: pd.Series, at: int) -> np.ndarray:
        texts = as_text(column)
        codes = dict.fromkeys([*MISSING, *self.na_values], np.nan)
        # A batch of only whole numbers is written without their ".0".
        for code, level in enumerate(self.levels[at]):
            codes[level.removesuffix(".0")] = codes[f"{level}.0"] = code
        codes |= {level: code for code, level in enumerate(self.levels[at])}
        unseen = len(self.levels[at])
        return np.array([codes.get(text, unseen) for text in texts.distinct])[texts.codes]

    def _numbers(self, table: Table, column: pd.Series) -> np.ndarray:
        if column.dtype.kind in "mM":
            return np.where(column.isna(), np.nan, column.dt.as_unit("ms").array.asi8)
        given = column.mask(column.isin(self.na_values))
        values, is_word = parse_column(given, table.decimal, is_numeric=True)
        if is_word.any():
            row = int(is_word.argmax())
            raise ValueError(
                f"{table.place_of(row, str(column.name))} holds {str(column.iloc[row])!r}, but the "
                "first data had numbers there. Mend it, or leave the cell empty."
            )
        return values

    def with_words(self, rows: Any) -> Any:
        """A frame with the levels in place of their codes, if there are any."""
        if not self.levels:
            return rows
        frame = pd.DataFrame(rows)
        for at, levels in self.levels.items():
            codes = np.where(rows[:, at] < len(levels), rows[:, at], -1).astype(int)
            frame[at] = pd.Categorical.from_codes(codes, pd.Index(levels))
        return frame


def _sparse_columns(table: Table, positions: Sequence[int], na_values: Sequence[str]) -> Any:
    chosen = np.array(positions, int) - table.cells.shape[1]
    if (chosen < 0).any():
        raise ValueError("The features of a sparse matrix cannot include its annotations.")
    if not is_finite(table.sparse.data[:, None]):
        raise ValueError("The sparse matrix holds NaN or infinity. Fill those values in.")
    is_whole = np.array_equal(chosen, range(table.sparse.shape[1]))
    rows = table.sparse if is_whole else table.sparse[:, chosen]
    if any(code == 0 or code in rows.data for code in missing_codes(na_values)):
        raise ValueError(
            f"The sparse matrix holds values that {option('na_values')} calls missing, and it cannot have "
            "missing values. Fill those in, or give it as a dense table."
        )
    return rows
