"""The folder of ``--out``. It holds one run, and whatever else the user keeps there."""

import json
import os
import re
import sys
import tempfile
from codecs import BOM_UTF8
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import click

from gpustab._cli.invocation import Flags
from gpustab._cli.results.saved_ensemble import is_saved_ensemble
from gpustab._utils.atomic_writes import deferring_sigterm, replacing

_COMMON_FILES = ("report.html", "summary.json")
_TABLES_OF_REPORTS = ("markers.csv", "profiles.csv", "associations.csv", "topics.csv")
# Each file that only some runs write, and how ours begins.
_SIGNS = {
    "report.html": rb".*<title>gpustab report on ",
    "items.csv": rb"row,(id,)?(cluster,|group\n|[^\n]*=)",
    "scores.csv": rb"(k|candidate),[^\n]*_se\b",
    "markers.csv": rb"cluster,feature,effect,auc,",
    "profiles.csv": rb"cluster,cluster_name,n_items,",
    "associations.csv": rb"annotation,effect,p_value,",
    "topics.csv": rb"cluster,words,typical\b",
    "fates.csv": rb"a,b,jaccard,fate,",
    "gpustab.h5ad": rb"\x89HDF",
    "consensus_classes.csv": rb"row,(id,)?k=",
    "ensemble.npz": rb"PK.{28}header\.json",
    "model.npz": rb"PK.{28}header\.json",
}

Content = bytes | Callable[[Path], object]
"""A file's bytes, or a function that writes them to a path."""


def check(flags: Flags, names: Sequence[str]) -> None:
    """That the results, the files with these ``names`` among them, can be written without harm."""
    if flags.checkpoint and flags.out.resolve().is_relative_to(flags.checkpoint.resolve()):
        raise click.UsageError("--checkpoint needs a folder of its own; it may be inside --out.")
    _check_writable(flags.out, names)
    for source in _inputs(flags):
        _check_spared(source, flags.out, [*names, *_TABLES_OF_REPORTS])


def _inputs(flags: Flags) -> list[str]:
    names = flags.file, flags.population, flags.annotations, flags.follow, flags.rows
    return [*filter(None, names)]


def check_no_fit(folder: Path | None) -> None:
    if folder and _holds_fit(folder):
        raise click.UsageError(
            f"{folder} holds the results of a fit, which these would replace. Change --out."
        )


def _holds_fit(folder: Path) -> bool:
    """Whether it holds the results of a command other than predict and compare."""
    summary = _summary_in(folder)
    return bool(summary) and not {"first_novel_fraction", "compared"} & summary.keys()


def replace_run(flags: Flags, contents: Mapping[str, Content]) -> list[str]:
    """Write the files, and then remove the others of the earlier run. Return their names."""
    inputs = {Path(name).resolve() for name in _inputs(flags)}
    others = [flags.out / name for name in _SIGNS if name not in contents]
    stale = [path for path in others if _summary_in(flags.out) and _is_ours(path)]
    stale = [path for path in stale if path.resolve() not in inputs]
    if _only_renames(flags):
        stale = []
    with deferring_sigterm():
        with ExitStack() as stack:  # No file is replaced until all are written.
            for name, content in contents.items():
                draft = stack.enter_context(replacing(flags.out / name))
                draft.write_bytes(content) if isinstance(content, bytes) else content(draft)
        for path in stale:
            path.unlink()
    return [path.name for path in stale]


def _only_renames(flags: Flags) -> bool:
    """The folder's own ensemble, for the same analysis. What was made of the data then still holds."""
    earlier = _summary_in(flags.out)
    is_own = Path(flags.file or "").resolve() == (flags.out / "ensemble.npz").resolve()
    is_same = all(
        earlier.get(name) == getattr(flags, name) for name in ("alpha", "confidence", "matching")
    )
    return bool(flags.names) and is_own and is_same


def _summary_in(folder: Path) -> dict:
    """Empty unless gpustab wrote it."""
    with suppress(OSError, ValueError, AttributeError):
        summary = json.loads((folder / "summary.json").read_bytes())
        return summary if summary.keys() >= {"n_items", "dropped_rows"} else {}
    return {}


def _is_ours(path: Path) -> bool:
    if not path.is_file() or path.is_symlink():
        return False
    with open(path, "rb") as file:
        start = file.read(1000)
    return re.match(_SIGNS[path.name], start.removeprefix(BOM_UTF8), re.DOTALL) is not None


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
