"""Decides which columns of a table are features, ids, classes and groups, and says so."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.dataset import Dataset
from gpustab._files.distances import check_both_triangles, check_columns_match_rows
from gpustab._files.numbers import parse_column
from gpustab._files.text import Table, void_rows
from gpustab._utils.threads import spans

_BLOCK_ROWS = 2**13
ID_NAMES = re.compile(r"|unnamed: 0|id", re.IGNORECASE)
# Fewer than in features, since "None", "-" or "?" is often a class of its own.
_MISSING_MARKS = ("NA", "N/A", "#N/A", "NaN", "nan", "<NA>")
_CLASS_NAMES = re.compile(r"(label|class|cluster|target|group|category)s?", re.IGNORECASE)


@dataclass(frozen=True)
class Roles:
    """The user's choice of columns."""

    label: str | None = None
    id: str | None = None
    groups: str | None = None
    reference: str | None = None
    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    drop_missing: bool = False
    holds_distances: bool = False

    @property
    def text_columns(self) -> list[str]:
        return [
            name for name in (self.label, self.id, self.groups, self.reference) if name is not None
        ]


@dataclass
class FileData:
    """A `Dataset` to be, with what the output files need to know of its rows and columns."""

    features: np.ndarray
    """The rows that are clustered."""
    feature_names: list[str]
    kept: np.ndarray
    """For each row of the file, whether it is among them."""
    ids: np.ndarray | None = None
    """One for each row of the file."""
    id_name: str | None = None
    classes: np.ndarray | None = None
    groups: np.ndarray | None = None
    reference: np.ndarray | None = None
    left_out: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def dataset(self) -> Dataset:
        return Dataset.of(self.features, self.classes, self.groups, self.reference)


class _Texts(NamedTuple):
    distinct: np.ndarray
    codes: np.ndarray

    @property
    def is_given(self) -> np.ndarray:
        return (self.distinct != "")[self.codes]

    def of(self, rows: np.ndarray | slice) -> np.ndarray:
        return self.distinct[self.codes[rows]]


def assign_roles(table: Table, roles: Roles) -> FileData:
    cells = table.cells
    names = [str(name) for name in cells.columns]
    label, id_, groups, reference = (
        None if getattr(roles, flag) is None else _locate(getattr(roles, flag), names, f"--{flag}")
        for flag in ("label", "id", "groups", "reference")
    )
    asked = dict.fromkeys(_locate(name, names, "--columns") for name in roles.columns)
    excluded = {_locate(name, names, "--exclude") for name in roles.exclude}
    excluded |= set(range(len(names) - table.n_annotations, len(names))) - set(asked)
    if id_ is None and 0 not in {label, groups, reference, *asked} and _holds_ids(table):
        id_ = 0
    elif table.has_ids and 0 not in asked:
        excluded.add(0)
    features, left_out = {}, []
    for position in asked or range(len(names)):
        if position in (label, id_, groups, reference):
            continue
        values = None if position in excluded else _as_feature(table, position, position in asked)
        if values is not None:
            features[position] = values
    for position, name in enumerate(names):
        is_filler = not name and cells.iloc[:, position].isna().all()
        if (
            position not in features
            and position not in (label, id_, groups, reference)
            and not is_filler
        ):
            left_out.append(name)
    if not features:
        raise ValueError(
            f"No numeric column is left among {_listed(names)}. Check --delimiter and --decimal."
        )
    matrix = _side_by_side(list(features.values()))
    texts = {at: _as_text(cells.iloc[:, at]) for at in (label, groups, reference) if at is not None}
    usable = [*map(np.isfinite, features.values()), *(text.is_given for text in texts.values())]
    if roles.holds_distances:
        check_both_triangles(matrix)
    kept = _complete_rows(
        table, np.array(usable).T, [*features, *texts], reference, roles.drop_missing
    )
    dataset = FileData(
        features=matrix if kept.all() else matrix[kept],
        feature_names=[names[position] for position in features],
        kept=kept,
        ids=None if id_ is None else _as_text(cells.iloc[:, id_]).of(slice(None)),
        id_name=None if id_ is None else names[id_],
        classes=None if label is None else texts[label].of(kept),
        groups=None if groups is None else texts[groups].of(kept),
        reference=None if reference is None else texts[reference].of(kept),
        left_out=left_out,
        warnings=list(table.warnings),
    )
    if roles.holds_distances and dataset.ids is not None:
        check_columns_match_rows(matrix, dataset.feature_names, dataset.ids.tolist(), kept)
    is_whole_matrix = roles.holds_distances and len(features) == len(cells)
    if is_whole_matrix:  # A dropped item takes its column with it.
        dataset.features = dataset.features[:, kept]
    for name, values in zip(dataset.feature_names, features.values(), strict=True):
        # Distances along a line may count up too, and a square matrix has no column to spare.
        if not is_whole_matrix and _counts_up(values):
            dataset.warnings.append(f"{name!r} looks like a row number. Try --id or --exclude.")
        elif not asked and (_CLASS_NAMES.fullmatch(name) or name in table.categorical):
            dataset.warnings.append(
                f"{name!r} is used as a feature. If it is a class, pass --label."
            )
    if not (roles.drop_missing or kept.all()):
        dataset.warnings.append(
            f"{np.count_nonzero(~kept):,} row(s) have no value at all, and are left out."
        )
    for position, text in texts.items():
        if marks := [mark for mark in _MISSING_MARKS if mark in text.distinct]:
            dataset.warnings.append(
                f"{names[position]!r} holds {marks[0]!r}, which counts as a value. If it means "
                "missing, leave those cells empty."
            )
        if twins := _near_twins(text.distinct):
            dataset.warnings.append(
                f"{names[position]!r} holds both {twins}, which count as different."
            )
    return dataset


def _counts_up(values: np.ndarray) -> bool:
    return bool(
        len(values) >= 10 and values[1] - values[0] == 1 and np.mean(np.diff(values) == 1) > 0.9
    )


def _near_twins(texts: np.ndarray) -> str | None:
    """Two values that differ only in letter case, Unicode form or a final full stop."""
    seen: dict[str, str] = {}
    for text in texts:
        plain = unicodedata.normalize("NFKC", text).casefold().rstrip(".")
        if seen.setdefault(plain, text) != text:
            return f"{seen[plain]!r} and {text!r}"
    return None


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:8])) + (", ..." if len(names) > 8 else "")


def _locate(name: str, names: list[str], flag: str) -> int:
    found = [at for at, other in enumerate(names) if other == name] or [
        at for at, other in enumerate(names) if other.casefold() == name.strip().casefold()
    ]
    if len(found) > 1:
        raise ValueError(f"{flag} {name!r} matches {len(found)} columns. Rename all but one.")
    if not found:
        close = difflib.get_close_matches(name, names, 1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {_listed(names)}."
        raise ValueError(f"{flag}: there is no column {name!r}. {hint}")
    return found[0]


def _holds_ids(table: Table) -> bool:
    """Whether the first column is named as ids are, or holds a different word in every row."""
    first = table.cells.iloc[:, 0]
    if table.cells.shape[1] == 1 or first.isna().all():
        return False
    if table.has_ids or ID_NAMES.fullmatch(str(table.cells.columns[0])):
        return True
    return parse_column(first.iloc[:1000], table.decimal)[1].mean() > 0.5 and first.is_unique


def _side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    """As ``column_stack``, but in blocks that stay in cache."""
    matrix = np.empty((len(columns[0]), len(columns)))
    for span in spans(len(matrix), _BLOCK_ROWS):
        rows = slice(span.start, span.stop)
        matrix[rows] = np.array([column[rows] for column in columns]).T
    return matrix


def _as_text(column: pd.Series) -> _Texts:
    values = column.to_numpy() if column.dtype == object else column
    codes, distinct = pd.factorize(values, size_hint=_BLOCK_ROWS)  # Or it allows for n values.
    if distinct.dtype.kind == "f" and (distinct == np.floor(distinct)).all():
        distinct = distinct.astype(np.int64)  # Blank lines make floats of whole numbers.
    return _Texts(
        np.array([*(str(value).strip() for value in distinct.tolist()), ""], object), codes
    )


def _as_feature(table: Table, position: int, was_asked: bool) -> np.ndarray | None:
    """A column's numbers, or None if it is empty or mostly words."""
    column = table.cells.iloc[:, position]
    values, is_word = parse_column(column, table.decimal)
    if not was_asked and is_word.any() and is_word.sum() >= 4 * np.isfinite(values).sum():
        return None
    if is_word.any():
        row = int(is_word.argmax())
        raise ValueError(
            f"{_cell(table, row, position)} holds {str(column.iloc[row])!r}, which is not a number. "
            "Mend it, or leave the column out with --exclude."
        )
    return None if np.isnan(values).all() and not was_asked else values


def _complete_rows(
    table: Table, usable: np.ndarray, positions: list[int], reference: int | None, drop: bool
) -> np.ndarray:
    if usable.all():
        return np.ones(len(usable), bool)
    complete = np.asarray(usable.all(axis=1))
    if not drop and (partial := ~complete & ~void_rows(table.cells)).any():
        row = int(partial.argmax())
        position = positions[usable[row].argmin()]
        raise ValueError(
            f"{_cell(table, row, position)} is missing or infinite. Fill it in"
            f"{' (-1 is noise)' if position == reference else ''}, or pass --missing drop to "
            f"leave out the {np.count_nonzero(~complete):,} such row(s)."
        )
    if not complete.any():
        raise ValueError("Every row has a missing value. Leave sparse columns out with --exclude.")
    return complete


def _cell(table: Table, row: int, position: int) -> str:
    place = f"{table.row_word} {table.cells.index[row]}, column {table.cells.columns[position]!r}"
    return f"Row {row + 1} of the data ({place})"
