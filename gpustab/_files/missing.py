"""Missing values in a file: codes that may stand for them, and the rows that have them."""

from collections.abc import Sequence

import numpy as np

from gpustab._files.table import Table, place_of, void_rows

_CODES = [sign * (10**digits - 1) for digits in range(2, 10) for sign in (1, -1)]
_CODES += [-9, 999.9, -999.9, 9999.9, -9999.9, -99.99]  # type: ignore[list-item]
_FILL_VALUE = 1e30  # netCDF's is 9.97e36.
_MAX_BLAMED = 3


def check_for_codes(matrix: np.ndarray, names: Sequence[str]) -> None:
    """Refuse a repeated 999 or the like that lies further from the other values than they span."""
    for ends in (np.fmin.reduce(matrix), np.fmax.reduce(matrix)):
        is_fill = np.isfinite(ends) & (abs(ends) >= _FILL_VALUE)
        for at in np.flatnonzero(np.isin(ends, _CODES) | is_fill).tolist():
            column, code = matrix[:, at], ends[at]
            rest, n_coded = column[np.isfinite(column) & (column != code)], np.sum(column == code)
            if not len(rest) or (n_coded < 2 and not is_fill[at]):
                continue
            if abs(rest - code).min() > np.ptp(rest) * (1e6 if is_fill[at] else 1) > 0:
                text = repr(float(code)).removesuffix(".0")
                raise ValueError(
                    f"Column {names[at]!r} holds {text} in {n_coded:,} row(s), first in row "
                    f"{np.argmax(column == code) + 1:,}, and else only {rest.min():g} to {rest.max():g}. "
                    f"If that means missing, pass --na-values={text}. If it is real, pass --na-values none."
                )


def complete_rows(
    table: Table,
    usable: np.ndarray,
    names: Sequence[str],
    n_features: int,
    policy: str,
    reference: str | None,
) -> np.ndarray:
    """``usable`` has a column for each of ``names``. Those after the features describe the items."""
    if usable.all():
        return np.ones(len(usable), bool)
    complete = np.asarray(usable.all(axis=1))
    partial = ~complete & ~(void_rows(table.cells) & (table.sparse is None))
    if policy not in ("error", "drop") and n_features:  # Nothing is known of a row with no feature.
        partial &= usable[:, :n_features].any(axis=1)
    if policy != "drop" and partial.any():
        row = int(partial.argmax())
        at = int(usable[row].argmin())
        noise = " (-1 is noise)" * (names[at].casefold() == (reference or "\n").casefold())
        others = (
            " --missing median fills them, and --missing drop-features leaves out such columns."
        )
        raise ValueError(
            f"{place_of(table, row, names[at])} is missing or infinite. Fill it in{noise}, or pass "
            f"--missing drop to leave out the {np.count_nonzero(~complete):,} such row(s)."
            + (others if at < n_features else "")
        )
    if partial.sum() > complete.sum() or not complete.any():
        gaps = np.count_nonzero(~usable, axis=0)
        worst = [at for at in np.argsort(-gaps, kind="stable")[:_MAX_BLAMED] if gaps[at]]
        raise ValueError(
            f"Only {complete.sum():,} of {len(complete):,} rows have every value. The columns that "
            f"lack most are {', '.join(f'{names[at]!r} ({gaps[at]:,})' for at in worst)}. To keep the "
            "rows, pass --missing median, --missing drop-features, or --exclude for such columns."
        )
    return complete
