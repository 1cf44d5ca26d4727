"""Decides which columns of a table are features, ids, classes and groups, and says so."""

import difflib
import unicodedata
from collections.abc import Sequence

import numpy as np

from gpustab._files import not_data
from gpustab._files.distances import check_both_triangles, check_columns_match_rows
from gpustab._files.features import Features, dense_features, sparse_features
from gpustab._files.file_data import FileData, Roles
from gpustab._files.missing import check_for_codes, complete_rows
from gpustab._files.numbers import parse_column
from gpustab._files.table import MISSING_MARKS, Table, Texts, as_text, listed


def assign_roles(table: Table, roles: Roles, notes: list[str]) -> FileData:
    """``notes`` gains a line for each row or column that is left out unasked."""
    cells = table.cells
    names = [*map(str, cells.columns), *table.sparse_names]
    label, id_, groups, reference = (
        None
        if getattr(roles, flag) is None
        else _locate(getattr(roles, flag), names[: cells.shape[1]], f"--{flag}")
        for flag in ("label", "id", "groups", "reference")
    )
    asked = list(dict.fromkeys(_locate(name, names, "--columns") for name in roles.columns))
    if roles.known:
        asked = roles.known.positions(names)
    excluded = {_locate(name, names, "--exclude") for name in roles.exclude}
    described = [at for at in (label, groups, reference) if at is not None]
    if id_ is None:
        id_ = _find_ids(table, {*described, *asked})
    annotations = range(cells.shape[1] - table.n_annotations, cells.shape[1])
    unasked = [at for at in annotations if at not in (*excluded, *asked, *described, id_)]
    excluded |= {*annotations, *[0] * table.has_ids} - {*asked}
    free = [at for at in asked or range(len(names)) if at not in (id_, *described)]
    wanted = [at for at in free if at not in excluded]
    if roles.known and table.sparse is None:
        own = [name for name, _, _ in roles.known.names], dict(roles.known.levels)
        features = Features(roles.known.read(table, asked), *own, [])
    elif table.sparse is None:
        features = dense_features(table, wanted, bool(asked), roles, notes)
    else:
        features = sparse_features(table, wanted)
    if not features.names:
        raise ValueError(
            f"No numeric column is left among {_listed(names)}. Check --delimiter and --decimal, "
            "or for words, pass --categorical onehot."
        )
    unused = set(range(len(names))) - {*wanted, id_, *described}
    texts = {at: as_text(cells.iloc[:, at]) for at in described}
    ids = None if id_ is None else as_text(cells.iloc[:, id_]).of(slice(None))
    kept, warnings = _kept_rows(
        table, features, {names[at]: own for at, own in texts.items()}, roles, notes
    )
    left_out = set(features.left_out)
    others = (
        [label] * (label is not None) + [at for at in wanted if names[at] in left_out] + unasked
    )
    dataset = FileData(
        features=features.matrix if kept.all() else features.matrix[kept],
        feature_names=features.names,
        kept=kept,
        ids=ids,
        id_name=None if id_ is None else names[id_],
        classes=None if label is None else texts[label].of(kept),
        groups=None if groups is None else texts[groups].of(kept),
        reference=None if reference is None else texts[reference].of(kept),
        left_out=features.left_out + [names[at] for at in sorted(unused) if names[at]],
        warnings=warnings,
        levels=features.levels,
        is_matrix=table.is_matrix,
        has_header=table.has_header,
        other_columns=cells.iloc[:, others],
        scanpy=table.scanpy
        and table.scanpy.of_cells(kept).for_reference(reference and names[reference]),
    )
    if roles.holds_distances and ids is not None:
        check_columns_match_rows(features.matrix, features.names, ids.tolist(), kept)
    if roles.holds_distances and len(features.names) == len(cells):
        dataset.features = dataset.features[:, kept]  # A dropped item takes its column with it.
    for position, text in texts.items():
        if marks := [mark for mark in MISSING_MARKS if mark in text.distinct]:
            dataset.warnings.append(
                f"{names[position]!r} holds {marks[0]!r}, which counts as a value. If it means "
                "missing, leave those cells empty."
            )
        if twins := _near_twins(text.distinct):
            dataset.warnings.append(
                f"{names[position]!r} holds both {twins}, which count as different."
            )
    return dataset


def _kept_rows(
    table: Table, features: Features, texts: dict[str, Texts], roles: Roles, notes: list[str]
) -> tuple[np.ndarray, list[str]]:
    """Also the warnings, which a saved ensemble repeats."""
    warnings: list[str] = []
    matrix, n_rows = features.matrix, len(table.cells)
    totals, usable = np.zeros(n_rows, bool), np.ones((n_rows, 0), bool)
    if table.sparse is None:
        if roles.holds_distances:
            check_both_triangles(matrix)
        elif not table.is_matrix:
            totals = not_data.total_rows(matrix, _named_totals(table))
        if not (roles.holds_distances or "none" in roles.na_values):
            check_for_codes(matrix[~totals] if totals.any() else matrix, features.names)
        usable = np.isfinite(matrix)
        if roles.missing in ("error", "drop"):
            usable[:, list(features.levels)] = True
        else:
            usable = ~np.isinf(matrix) & usable.any(axis=1, keepdims=True)
    names = [*features.names[: usable.shape[1]], *texts]
    n_features = usable.shape[1]
    if texts:
        usable = np.column_stack([usable, *(text.is_given for text in texts.values())])
    usable[totals] = True
    kept = complete_rows(table, usable, names, n_features, roles.missing, roles.reference)
    if n_dropped := np.count_nonzero(~kept):
        notes.append(f"Dropped {n_dropped:,} row(s) with missing values.")
        if roles.missing == "error":
            warnings.append(f"{n_dropped:,} row(s) have no value at all, and are left out.")
    if totals.any():
        places = listed([str(number) for number in table.cells.index[totals]])
        notes.append(f"Left out as a total or mean of other rows: {table.row_word} {places}")
    return kept & ~totals, warnings


def _named_totals(table: Table) -> np.ndarray:
    """Which rows have such a word in the first two columns."""
    is_named = np.zeros(len(table.cells), bool)
    for _, column in table.cells.iloc[:, :2].items():
        if column.dtype.kind not in "biuf":
            texts = as_text(column)
            is_named |= np.array([*map(not_data.is_total_name, texts.distinct)])[texts.codes]
    return is_named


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


def _find_ids(table: Table, taken: set[int]) -> int | None:
    """The first column if it is named as ids are or all different words; else another so named."""
    cells = table.cells
    if table.has_ids or cells.shape[1] < 2:
        return 0 if table.has_ids and 0 not in taken else None
    first, names = cells.iloc[:, 0], list(map(str, cells.columns))
    if 0 not in taken and not first.isna().all():
        is_words = parse_column(first.iloc[:1000], table.decimal)[1].mean() > 0.5
        if not_data.is_id_name(names[0]) or (is_words and first.is_unique):
            return 0
    named = (
        at
        for at, name in enumerate(names)
        if name and at not in taken and not_data.is_id_name(name)
    )
    return next((at for at in named if cells.iloc[:, at].is_unique), None)
