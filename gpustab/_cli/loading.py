"""From a command's flags to its data, with an account of what was used."""

import importlib.util
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from gpustab._files.columns import FileData, Roles, assign_roles
from gpustab._files.formats import Part, read_table
from gpustab._files.preparing import dominance_warning, reduced, scaled
from gpustab._files.text import Dialect, Table
from gpustab._files.transposing import is_first_column, transposed
from gpustab._utils.errors import warn
from gpustab._utils.threads import count_threads

Flags = Mapping[str, Any]

EXAMPLE_CLUSTERS, EXAMPLE_LABEL = 3, "species"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def load(flags: Flags) -> tuple[FileData, list[str]]:
    """Return the data, and lines that tell the user how the file was understood."""
    if (flags["file"] is None) == (flags["example"] is None):
        raise click.UsageError("Give either a FILE or --example iris.")
    named: dict[str, Any] = {
        name: flags.get(name) for name in ("label", "id", "groups", "reference")
    }
    notes: list[str] = []
    if flags["example"]:
        table, named["label"] = _iris(), named["label"] or EXAMPLE_LABEL
    else:
        part, as_text = Part(flags["sheet"], flags["obsm"]), Roles(**named).text_columns
        n_threads = count_threads(flags["jobs"])
        table = read_table(flags["file"], _dialect(flags), part, as_text, notes, n_threads)
    if flags["transpose"]:
        if table.n_annotations:
            raise click.UsageError(
                "--transpose does not apply: this file says which are its items."
            )
        has_names = is_first_column(table, named["id"])
        table, named["id"] = transposed(table, has_names), None if has_names else named["id"]
    columns, exclude = (_names(flags[flag], table) for flag in ("columns", "exclude"))
    roles = Roles(
        **named,
        columns=columns,
        exclude=exclude,
        drop_missing=flags["missing"] == "drop",
        holds_distances=flags["distances"],
    )
    dataset = assign_roles(table, roles)
    notes += _account(dataset, "columns of distances" if flags["distances"] else "features")
    dataset = _prepared(dataset, flags, notes)
    for message in dataset.warnings:
        warn(message)
    return dataset, notes


def _prepared(dataset: FileData, flags: Flags, notes: list[str]) -> FileData:
    for other in ("distances", "population"):
        if flags.get(other) and (flags["scale"] or flags["pca"]):
            raise click.UsageError(f"--scale and --pca cannot be combined with --{other}.")
    feels_scale = flags["clusterer"] not in ("svm", "random_forest") and not flags["distances"]
    if flags["scale"]:
        dataset = scaled(dataset, notes)
    elif feels_scale and (message := dominance_warning(dataset)):
        dataset.warnings.append(message)
    return reduced(dataset, flags["pca"], notes) if flags["pca"] else dataset


def _dialect(flags: Flags) -> Dialect:
    delimiter = _DELIMITER_NAMES.get(flags["delimiter"], flags["delimiter"])
    if delimiter is not None and (len(delimiter) != 1 or not delimiter.isascii()):
        raise click.UsageError("--delimiter must be one ASCII character, 'tab' or 'space'.")
    return Dialect(flags["encoding"], delimiter, flags["decimal"], flags["header"])


def _names(values: Iterable[str], table: Table) -> list[str]:
    """Split lists at commas, except in a value that is itself a column's name."""
    return [
        name for value in values for name in ([value] if value in table.cells else value.split(","))
    ]


def _iris() -> Table:
    """The copy that scikit-learn ships, read without the seconds that importing it takes."""
    package = importlib.util.find_spec("sklearn")
    path = (
        Path(package.origin if package and package.origin else "").parent / "datasets/data/iris.csv"
    )
    heading, *rows = (line.split(",") for line in path.read_text().split())
    names = ["sepal_length", "sepal_width", "petal_length", "petal_width"]
    cells = pd.DataFrame([row[:4] for row in rows], columns=names).astype(float)
    return Table(cells.assign(species=[heading[2 + int(row[4])] for row in rows]))


def _shortened(names: Sequence[str]) -> str:
    more = f" and {len(names) - 10:,} more" if len(names) > 10 else ""
    return ", ".join(name or "(unnamed)" for name in names[:10]) + more


def _account(dataset: FileData, kind: str) -> list[str]:
    n_items, n_features = dataset.features.shape
    lines = [f"{n_items:,} items, {n_features:,} {kind}: {_shortened(dataset.feature_names)}"]
    if dataset.id_name is not None:
        lines.append(f"Ids: {dataset.id_name or 'the unnamed first column'}")
    if dataset.left_out:
        lines.append(f"Left out: {_shortened(dataset.left_out)}")
    if n_dropped := np.count_nonzero(~dataset.kept):
        lines.append(f"Dropped {n_dropped:,} row(s) with missing values.")
    return lines
