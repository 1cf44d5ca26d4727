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

from gpustab._cli.invocation import Flags
from gpustab._cli.results.saved_ensemble import is_saved_ensemble
from gpustab._data.origin import Origin
from gpustab._files.escaping import for_spreadsheet, for_terminal
from gpustab._selection.selection import Selection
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


def begin(flags: Flags, account: Sequence[str], names: Sequence[str]) -> None:
    """Check that the results, the files with these ``names`` among them, can be written without harm."""
    out, checkpoint = flags.out, flags.checkpoint
    if out and checkpoint and out.resolve().is_relative_to(checkpoint.resolve()):
        raise click.UsageError("--checkpoint needs a folder of its own; it may be inside --out.")
    if out:
        _check_writable(out, names)
        for source in filter(None, (flags.file, flags.population)):
            _check_spared(source, out, names)
    if not flags.as_json:
        print_lines(account)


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
            _write_files(flags.out, files)
            written.append(f"Wrote {', '.join(files)} in {flags.out}")
            if stale := _left_over(flags, files):
                written.append(f"Also there, from an earlier run: {', '.join(stale)}")
    finally:
        print_lines(as_json.splitlines() if flags.as_json else ["", *lines, *written])


def _left_over(flags: Flags, written: Iterable[str]) -> list[str]:
    source = Path(flags.file or "").resolve()
    paths = (flags.out / name for name in _OPTIONAL_FILES if name not in written)
    return [path.name for path in paths if path.exists() and path.resolve() != source]


def _check_writable(folder: Path, names: Sequence[str]) -> None:
    """Fail before the long work, not after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise ValueError(f"Cannot write to the folder {folder}: {reason}. Change --out.") from None
    for name in (*names, *_COMMON_FILES):
        if (path := folder / name).is_dir():
            raise ValueError(f"{path} is a folder, so the results cannot be written. Change --out.")


def _check_spared(source: str, folder: Path, names: Sequence[str]) -> None:
    # A saved ensemble is never written over itself.
    names = [name for name in names if name != "ensemble.npz"]
    names += [] if is_saved_ensemble(source) else ["ensemble.npz"]
    for path in (folder / name for name in (*names, *_COMMON_FILES)):
        with suppress(OSError):  # Either may be no file.
            of_source = os.stat(sys.stdin.fileno() if source == "-" else source)
            if os.path.samestat(path.stat(), of_source):
                raise click.UsageError(
                    f"The results would replace the input, {path}. Rename it, or change --out."
                )


def print_lines(lines: Iterable[str]) -> None:
    for line in lines:
        click.echo(for_terminal(line))


def with_choice(
    selection: Selection | None, origin: Origin, summary: dict[str, Any], lines: list[str]
) -> Origin:
    """Say why ``-k auto`` chose its k: in the ``summary``, the ``lines`` and the origin's account."""
    if selection is None:
        return origin
    summary["choice_of_k"] = answer = selection.findings().figures
    lines.insert(0, answer)
    return origin._replace(account=[*origin.account, answer])


def data_summary(origin: Origin) -> dict[str, Any]:
    kept = np.asarray(origin.kept)
    return {
        "n_items": kept.sum(),
        "n_features": len(origin.feature_names) or None,
        "features": origin.feature_names,
        "id_column": None if origin.ids is None else origin.ids.name,
        "left_out_columns": origin.left_out,
        "scaled": origin.scaled,
        "dropped_rows": len(kept) - kept.sum(),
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
    if origin.ids is not None:
        table.insert(0, "id", [for_spreadsheet(str(name)) for name in origin.ids])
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
