"""What a command prints and writes."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import click
import numpy as np
import pandas as pd

from gpustab._cli.invocation import Flags
from gpustab._cli.results import folder
from gpustab._cli.results.folder import Content
from gpustab._data.origin import Origin
from gpustab._files.escaping import for_spreadsheet, for_terminal

_N_MARKERS = 25


def begin(flags: Flags, account: Sequence[str], names: Sequence[str]) -> None:
    """``names`` are files that the command may write."""
    if flags.out:
        folder.check(flags, names)
    if not flags.as_json:
        print_lines([*account, ""] if account else [])


def finish(
    flags: Flags,
    summary: Mapping[str, Any],
    lines: Sequence[str],
    make_files: Callable[[], Mapping[str, Content]],
) -> None:
    """``make_files`` may add to the ``lines``."""
    as_json = _to_json(summary)
    written = []
    try:
        # Files come first, so that a closed pipe, as after "| head", loses nothing.
        if flags.out:
            files = {**make_files(), "summary.json": f"{as_json}\n".encode()}
            removed = folder.replace_run(flags, files)
            written.append(f"Wrote {', '.join(files)} in {flags.out}")
            if removed:
                written.append(f"Removed {', '.join(removed)} of the earlier run.")
    finally:
        print_lines(as_json.splitlines() if flags.as_json else [*lines, *written])


def print_lines(lines: Iterable[str]) -> None:
    for line in lines:
        click.echo(for_terminal(line))


def what_points_reveal(flags: Flags, origin: Origin) -> list[str]:
    if not flags.out or origin.points is None or not 0 < len(origin.feature_names) <= 2:
        return []
    return [
        "With so few features, report.html and ensemble.npz show every row. Share them as the data."
    ]


def data_summary(origin: Origin) -> dict[str, Any]:
    kept = np.asarray(origin.kept)
    return {
        "n_items": kept.sum(),
        "n_features": len(origin.feature_names) or None,
        "features": origin.feature_names,
        "id_column": None if origin.ids is None else origin.ids.name,
        "left_out_columns": origin.left_out,
        "scaled": origin.scaled,
        "normalized": origin.normalized,
        "dropped_rows": (len(kept) if origin.chosen is None else origin.chosen.sum()) - kept.sum(),
    }


def _to_json(summary: Mapping[str, Any]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {str(key): plain(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        return None if isinstance(value, float) and not np.isfinite(value) else value

    return json.dumps(plain(summary), indent=2)


def items_csv(items: pd.DataFrame, origin: Origin) -> bytes:
    """A line for every row of the file, in its order, dropped rows included."""
    kept = np.asarray(origin.kept)
    table = items.set_axis(np.flatnonzero(kept))
    if "cluster_name" in table:
        names = table["cluster_name"].cat
        table["cluster_name"] = names.rename_categories(lambda name: for_spreadsheet(str(name)))
    if not kept.all():
        table = table.astype(dict.fromkeys(table.select_dtypes("integer"), "Int64"))
        table = table.reindex(range(len(kept)))
        if "status" in table:
            table["status"] = table["status"].astype(object).where(kept, "dropped")
            if origin.chosen is not None:
                table["status"] = table["status"].where(origin.chosen, "not chosen")
    if origin.ids is not None:
        table.insert(0, "id", [for_spreadsheet(str(name)) for name in origin.ids])
    return _csv(table, index_label="row")


def exported(tables: Mapping[str, pd.DataFrame]) -> dict[str, Content]:
    return {
        name: table_csv(
            table.groupby("cluster").head(_N_MARKERS) if name == "markers.csv" else table
        )
        for name, table in tables.items()
    }


def table_csv(table: pd.DataFrame) -> bytes:
    def as_cell(value: Any) -> Any:
        value = " | ".join(value) if isinstance(value, list) else value
        return for_spreadsheet(value) if isinstance(value, str) else value

    table = table.rename(columns=as_cell)
    for at in np.flatnonzero([kind.kind == "O" for kind in table.dtypes]).tolist():
        table.isetitem(at, pd.Series(map(as_cell, table.iloc[:, at]), table.index, object).array)
    return _csv(table, index=False)


def _csv(table: pd.DataFrame, **index: Any) -> bytes:
    text = table.to_csv(**index, lineterminator="\n", float_format="%.6g")
    # Excel takes a file for UTF-8 only if it begins with the mark.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")
