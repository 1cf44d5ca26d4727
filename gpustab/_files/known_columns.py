"""Finds the columns of the first data in new data, and reads them as those were read."""

import difflib
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpustab._files.numbers import parse_column
from gpustab._files.table import MISSING_MARKS, Table, as_text, listed, place_of

Name = tuple[str, int, int]
"""A column's name, which of those so named it is, and how many there are."""


def names_of(columns: Sequence[object]) -> list[Name]:
    totals, seen, names = Counter(map(str, columns)), Counter[str](), []
    for name in map(str, columns):
        names.append((name, seen[name], totals[name]))
        seen[name] += 1
    return names


class KnownColumns(NamedTuple):
    names: Sequence[Name]
    levels: Mapping[int, list[str]]
    """For each column of categories, by its position, what its codes stand for."""
    na_values: Sequence[str] = ()

    def positions(self, columns: Sequence[object]) -> list[int]:
        exact, folded = defaultdict[str, list[int]](list), defaultdict[str, list[int]](list)
        for at, name in enumerate(map(str, columns)):
            exact[name].append(at)
            folded[name.strip().casefold()].append(at)
        wanted = {name for name, _, _ in self.names}
        found = [
            exact.get(name)
            or [at for at in folded[name.strip().casefold()] if str(columns[at]) not in wanted]
            for name, _, _ in self.names
        ]
        if lost := [name for (name, _, _), own in zip(self.names, found, strict=True) if not own]:
            close = difflib.get_close_matches(lost[0], exact.keys() - wanted, 1)
            raise ValueError(
                f"The new data lack {len(lost):,} column(s) that the model needs: "
                f"{listed([*map(repr, lost)])}. "
                + (f"If {close[0]!r} is {lost[0]!r}, rename it." if close else "Add them.")
            )
        for (name, _, total), own in zip(self.names, found, strict=True):
            if len(own) != total:
                raise ValueError(
                    f"{len(own)} column(s) are named {name!r}, and in the first data {total}. Rename or "
                    "drop those that the model does not know."
                )
        return [own[which] for (_, which, _), own in zip(self.names, found, strict=True)]

    def read(self, table: Table, positions: Sequence[int]) -> np.ndarray:
        """An unseen category gets the code after the last level's."""
        cells, kinds = table.cells, [kind.kind for kind in table.cells.dtypes]
        is_plain = np.array([kinds[own] in "biuf" for own in positions])
        is_plain[list(self.levels)] = False
        rows = np.empty((len(cells), len(positions)))
        plain = cells.iloc[:, np.compress(is_plain, positions)]
        rows[:, is_plain] = plain.to_numpy(float, na_value=np.nan)
        codes = pd.to_numeric(pd.Series(self.na_values, dtype=object), errors="coerce").dropna()
        for at in np.flatnonzero(~is_plain).tolist():
            column = cells.iloc[:, positions[at]]
            is_words = at in self.levels
            rows[:, at] = self._codes(column, at) if is_words else self._numbers(table, column)
        if len(codes):
            is_number = ~np.isin(range(len(positions)), list(self.levels))
            rows[np.isin(rows, codes) & is_number] = np.nan
        return rows

    def _codes(self, column: pd.Series, at: int) -> np.ndarray:
        texts, levels = as_text(column), self.levels[at]
        codes = dict.fromkeys(["", *MISSING_MARKS, *self.na_values], np.nan)
        codes |= {level: code for code, level in enumerate(levels)}
        return np.array([codes.get(text, len(levels)) for text in texts.distinct])[texts.codes]

    def _numbers(self, table: Table, column: pd.Series) -> np.ndarray:
        if column.dtype.kind in "mM":
            return np.where(column.isna(), np.nan, column.dt.as_unit("ms").array.asi8)
        given = column.mask(column.isin(self.na_values))
        values, is_word = parse_column(given, table.decimal, is_numeric=True)
        if is_word.any():
            row = int(is_word.argmax())
            raise ValueError(
                f"{place_of(table, row, str(column.name))} holds {str(column.iloc[row])!r}, but the "
                "first data had numbers there. Mend it, or leave the cell empty."
            )
        return values

    def unseen(self, rows: np.ndarray) -> dict[str, int]:
        """For each column that has any, how many rows hold a category that the first data lacked."""
        counts = {
            self.names[at][0]: int(np.count_nonzero(rows[:, at] == len(levels)))
            for at, levels in self.levels.items()
        }
        return {name: count for name, count in counts.items() if count}
