"""What a command prints and writes."""

import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from gpustab._cli.invocation import invocation
from gpustab._cli.saved_ensemble import is_saved_ensemble
from gpustab._files.escaping import for_spreadsheet, for_terminal
from gpustab._files.file_data import FileData
from gpustab._scores.headline import Basis
from gpustab._utils.atomic_writes import deferring_sigterm, replacing

_COMMON_FILES = ("report.html", "summary.json")
_OPTIONAL_FILES = (
    "items.csv",
    "scores.csv",
    "markers.csv",
    "consensus_classes.csv",
    "ensemble.npz",
    "model.npz",
)
_N_MARKERS = 25

Content = bytes | Callable[[Path], object]
"""A file's bytes, or a function that writes them to a path."""


def begin(
    flags: Mapping[str, Any],
    account: list[str],
    tables: Sequence[str] = ("items.csv",),
    *,
    saves_ensemble: bool,
) -> None:
    """Check that the results, ``tables`` among them, can be written without harm."""
    out, checkpoint = flags["out"], flags["checkpoint"]
    if out and checkpoint and out.resolve().is_relative_to(checkpoint.resolve()):
        raise click.UsageError("--checkpoint needs a folder of its own; it may be inside --out.")
    if out:
        _check_writable(out, [*tables, *["ensemble.npz"] * saves_ensemble])
        for source in filter(None, (flags["file"], flags.get("population"))):
            _check_spared(source, out, tables)
    invocation().account = account
    if not flags["as_json"]:
        print_lines(account)


def finish(
    flags: Mapping[str, Any],
    summary: Mapping[str, Any],
    lines: Iterable[str],
    make_files: Callable[[], Mapping[str, Content]],
) -> None:
    text = _to_json(summary)
    try:
        # Files come first, so that a closed pipe, as after "| head", loses nothing.
        if flags["out"]:
            files = {**make_files(), "summary.json": f"{text}\n".encode()}
            _write_files(flags["out"], files)
            lines = [*lines, f"Wrote {', '.join(files)} in {flags['out']}"]
            if stale := _left_over(flags, files):
                lines.append(f"Also there, from an earlier run: {', '.join(stale)}")
    finally:
        print_lines(text.splitlines() if flags["as_json"] else lines)


def _left_over(flags: Mapping[str, Any], written: Iterable[str]) -> list[str]:
    source = Path(flags["file"] or "").resolve()
    paths = (flags["out"] / name for name in _OPTIONAL_FILES if name not in written)
    return [path.name for path in paths if path.exists() and path.resolve() != source]


def _check_writable(folder: Path, own_files: list[str]) -> None:
    """Fail before the long work, not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise ValueError(f"Cannot write to the folder {folder}: {reason}. Change --out.") from None
    for name in (*own_files, *_COMMON_FILES):
        if (path := folder / name).is_dir():
            raise ValueError(f"{path} is a folder, so the results cannot be written. Change --out.")


def _check_spared(source: str, folder: Path, tables: Sequence[str]) -> None:
    # A saved ensemble is never written over itself.
    own = () if is_saved_ensemble(source) else ("ensemble.npz",)
    for path in (folder / name for name in (*tables, *_COMMON_FILES, *own)):
        with suppress(OSError):  # Either may be no file.
            if os.path.samestat(
                path.stat(), os.stat(sys.stdin.fileno() if source == "-" else source)
            ):
                raise click.UsageError(
                    f"The results would replace the input, {path}. Rename it, or change --out."
                )


def print_lines(lines: Iterable[str]) -> None:
    for line in lines:
        click.echo(for_terminal(line))


def table_lines(table: pd.DataFrame) -> list[str]:
    return table.reset_index().to_string(index=False, float_format="{:.3f}".format).splitlines()


def result_lines(table: pd.DataFrame, figures: str, basis: Basis) -> list[str]:
    return ["", *basis.before, *table_lines(table), "", figures, *basis.after]


def data_summary(dataset: FileData) -> dict[str, Any]:
    return {
        "n_items": dataset.features.shape[0],
        "n_features": len(dataset.feature_names) or None,
        "features": dataset.feature_names,
        "id_column": dataset.id_name,
        "left_out_columns": dataset.left_out,
        "scaled": dataset.scaled,
        "dropped_rows": np.count_nonzero(~dataset.kept),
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


def items_csv(items: pd.DataFrame, dataset: FileData) -> bytes:
    """A line for every row of the file, in its order, dropped rows included."""
    table = items.set_axis(np.flatnonzero(dataset.kept))
    if "cluster_name" in table:
        names = table["cluster_name"].cat
        table["cluster_name"] = names.rename_categories(lambda name: for_spreadsheet(str(name)))
    if not dataset.kept.all():
        dtypes = dict.fromkeys(table.select_dtypes("integer"), "Int64") | (
            {"status": object} if "status" in table else {}
        )
        table = table.astype(dtypes).reindex(range(len(dataset.kept)))
        if "status" in table:
            table.loc[~dataset.kept, "status"] = "dropped"
    if dataset.ids is not None:
        table.insert(0, "id", [for_spreadsheet(text) for text in dataset.ids])
    return _csv(table, index_label="row")


def markers_file(markers: pd.DataFrame | None) -> dict[str, Content]:
    if markers is None:
        return {}
    table = markers.groupby("cluster").head(_N_MARKERS).copy()
    for name in ("feature", "level"):
        table[name] = table[name].map(lambda text: for_spreadsheet(str(text)), na_action="ignore")
    return {"markers.csv": _csv(table, index=False)}


def _csv(table: pd.DataFrame, **index: Any) -> bytes:
    text = table.to_csv(**index, lineterminator="\n", float_format="%.6g")
    # Excel takes a file for UTF-8 only if it begins with the mark.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _write_files(folder: Path, contents: Mapping[str, Content]) -> None:
    """Replace no file until all are written."""
    with deferring_sigterm(), ExitStack() as stack:
        for name, content in contents.items():
            draft = stack.enter_context(replacing(folder / name))
            draft.write_bytes(content) if isinstance(content, bytes) else content(draft)
