"""Missing values: codes that may stand for them, and the rows that have them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpustab._data.blocks import extremes, is_narrow
from gpustab._data.conversion import is_sparse
from gpustab._data.preparation.columns import Columns
from gpustab._data.preparation.steps import NO_CODES
from gpustab._data.table import MISSING_MARKS, Table, Texts, as_text, void_rows
from gpustab._utils.wording import listed, option

_CODES = [sign * (10**digits - 1) for digits in range(2, 10) for sign in (1, -1)]
_CODES += [-9, 999.9, -999.9, 9999.9, -9999.9, -99.99]  # type: ignore[list-item]
_CODES += [*range(-900, 0, 100), -1000, -77, -88, -777, -888, -7777, -8888, -32768]
_FILL_VALUE = 1e30  # netCDF's is 9.97e36.
_MAX_BLAMED = 3
_MIN_ROWS_TO_JUDGE = 5


def check_for_codes(table: Table, values: Any, columns: Columns) -> None:
    """Refuse a repeated 999 or the like that lies further from the other values than they span."""
    if table.sparse is not None or NO_CODES in columns.na_values:
        return
    matrix = np.delete(values, table.totals, axis=0) if table.totals else values
    for ends in extremes(matrix):
        is_fill = np.isfinite(ends) & (abs(ends) >= _FILL_VALUE)
        for at in np.flatnonzero(np.isin(ends, _CODES) | is_fill).tolist():
            is_coded = matrix[:, at] == ends[at]
            rest = matrix[np.isfinite(matrix[:, at]) & ~is_coded, at].astype(float)
            if not len(rest) or (is_coded.sum() < 2 and not is_fill[at]):
                continue
            if abs(rest - ends[at]).min() > np.ptp(rest) * (1e6 if is_fill[at] else 1) > 0:
                code = float(ends[at]) if is_fill[at] or ends[at] % 1 else int(ends[at])
                raise ValueError(
                    f"Column {columns.titles[at]!r} holds {code} in {is_coded.sum():,} row(s), first in "
                    f"row {is_coded.argmax() + 1:,}, and else only {rest.min():g} to {rest.max():g}. If "
                    f"that means missing, pass {option('na_values', code)}. If it is real, pass "
                    f"{option('na_values', NO_CODES)}."
                )


def known_texts(table: Table, at: int, na_values: Sequence[str], is_reference: bool) -> Texts:
    """Of a column of classes, groups or clusters, where NA may also be Namibia."""
    texts = as_text(table.cells.iloc[:, at])
    marks = {*na_values} - {NO_CODES}
    unsettled = [mark for mark in MISSING_MARKS if mark in texts.distinct and mark not in marks]
    if unsettled and NO_CODES not in na_values:
        if not is_reference:
            raise ValueError(
                f"Column {table.names[at]!r} holds {unsettled[0]!r}. If that means missing, pass "
                f"{option('na_values', unsettled[0])}. If it is real, pass {option('na_values', NO_CODES)}."
            )
        marks.update(unsettled)
    return texts._replace(
        distinct=np.array(["" if text in marks else text for text in texts.distinct], object)
    )


def usable_rows(
    table: Table, values: Any, columns: Columns, rule: str, known: Mapping[str, Texts] | None
) -> np.ndarray:
    """Which rows are items. Each needs a value in the ``known`` columns, whatever the ``rule``.

    Of new rows, for which ``known`` is None, any number may be dropped.
    """
    if table.sparse is not None or is_narrow(values):
        usable = np.ones((len(table.cells), 0), bool)
    elif rule in ("error", "drop"):
        usable = np.isfinite(values)
        usable[:, list(columns.levels)] = True
    else:
        usable = ~np.isinf(values) & np.isfinite(values).any(axis=1, keepdims=True)
    n_features = usable.shape[1]
    if known:
        usable = np.column_stack([usable, *(texts.is_given for texts in known.values())])
    usable[table.is_passed] = True
    kept = ~table.is_passed
    if not usable.all():
        names = [*columns.titles[:n_features], *(known or ())]
        kept &= usable.all(axis=1)
        partial = _partial_rows(table, usable, names, n_features, rule, known is None)
        if known is not None and (partial.sum() > kept.sum() or not kept.any()):
            raise _too_few_rows(usable, names)
    return kept


def _partial_rows(
    table: Table,
    usable: np.ndarray,
    names: Sequence[str],
    n_features: int,
    rule: str,
    may_lose_most: bool,
) -> np.ndarray:
    """``usable`` has a column for each of ``names``. Those after the features describe the items."""
    complete = np.asarray(usable.all(axis=1))
    partial = ~complete
    if table.sparse is None and (table.reading or rule != "error"):
        partial &= ~void_rows(table.cells)
    if rule not in ("error", "drop") and n_features:  # Nothing is known of a row with no feature.
        partial &= usable[:, :n_features].any(axis=1)
    fill = option("missing", "median")
    leave_out = option("missing", "drop-features")
    if rule != "drop" and partial.any():
        row = int(partial.argmax())
        at = int(usable[row].argmin())
        remark = f"{fill} fills them, and in a fit {leave_out} leaves out such columns."
        n_rows = f"{np.count_nonzero(~complete):,}"
        cure = f"Fill it in, or pass {option('missing', 'drop')} to leave out the {n_rows} such row(s)."
        if not may_lose_most and partial.sum() > (complete & ~table.is_passed).sum():
            cure = f"The {n_rows} such rows are too many to leave out."
        raise ValueError(
            f"{table.place_of(row, names[at])} is {'missing' if table.reading else 'NaN'} or infinite. "
            f"{cure} {remark if at < n_features else ''}"
        )
    return partial


def _too_few_rows(usable: np.ndarray, names: Sequence[str]) -> ValueError:
    n_missing = np.count_nonzero(~usable, axis=0)
    worst = [at for at in np.argsort(-n_missing, kind="stable")[:_MAX_BLAMED] if n_missing[at]]
    return ValueError(
        f"Only {usable.all(axis=1).sum():,} of {len(usable):,} rows have every value. The columns that "
        f"lack most are {', '.join(f'{names[at]!r} ({n_missing[at]:,})' for at in worst)}. To keep "
        f"the rows, pass {option('missing', 'median')}, {option('missing', 'drop-features')}, or "
        f"{option('exclude')} for such columns."
    )


def check_mostly_given(values: Any, columns: Columns, first_shares: np.ndarray | None) -> None:
    """Refuse new rows in which a column that the first data had is mostly empty."""
    if is_sparse(values) or is_narrow(values) or len(values) < _MIN_ROWS_TO_JUDGE:
        return
    shares = np.isnan(values).mean(axis=0)
    is_lost = (shares > 0.5) & (shares > 2 * (0 if first_shares is None else first_shares))
    if is_lost.any():
        lost = [f"{columns.titles[at]!r} ({shares[at]:.0%})" for at in np.flatnonzero(is_lost)]
        raise ValueError(
            f"These columns are mostly empty in the new data: {listed(lost)}. Rows cannot be scored "
            "without them. Fill them in, or fit again without those columns."
        )


def dropping(table: Table, kept: np.ndarray, rule: str) -> tuple[list[str], list[str]]:
    """The notes and the warnings on rows that were dropped."""
    if not (n_dropped := np.count_nonzero(~kept & ~table.is_passed)):
        return [], []
    warning = f"{n_dropped:,} row(s) have no value at all, and are left out."
    note = f"Dropped {n_dropped:,} row(s) with missing values."
    return [note], [] if rule == "drop" else [warning]
