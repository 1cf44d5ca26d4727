"""From a command's flags to its data, with an account of what was used."""

import importlib.util
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import pandas as pd

from gpustab._clusterers.distances import METRICS_FOR_GAPS
from gpustab._clusterers.named import CLASSIFIERS
from gpustab._files.columns import assign_roles
from gpustab._files.file_data import FileData, Roles
from gpustab._files.formats import Part, read_table
from gpustab._files.preparing import Preparation, prepared
from gpustab._files.table import Table, listed
from gpustab._files.text import Dialect
from gpustab._files.transposing import transposed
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
        table = read_table(flags["file"], dialect_of(flags), part, as_text, notes, n_threads)
    steps = _preparation(flags)
    is_gower = flags["metric"] == "gower" and not steps.onehot
    roles = Roles(
        **named,
        columns=_names(flags["columns"], table),
        exclude=_names(flags["exclude"], table),
        missing=steps.missing,
        na_values=na_values_of(flags),
        keeps_categories=steps.onehot or is_gower,
        holds_distances=flags["distances"],
    )
    if flags["transpose"] or table.items_in_columns:
        if table.sparse is not None and table.has_ids:
            notes.append("This format says which are its items, so --transpose changes nothing.")
        elif table.n_annotations and not table.items_in_columns:
            raise click.UsageError(
                "--transpose does not apply: this file says which are its items."
            )
        else:
            table, roles = transposed(table, roles, notes)
    reasons: list[str] = []
    dataset = assign_roles(table, roles, reasons)
    notes += (
        _account(dataset, "columns of distances" if flags["distances"] else "features") + reasons
    )
    dataset = replace(prepared(dataset, steps, notes), original=dataset)
    for message in dataset.warnings:
        warn(message)
    return dataset, notes


def _preparation(flags: Flags) -> Preparation:
    changing = [
        name for name in ("scale", "pca", "log", "top_features", "categorical") if flags[name]
    ]
    changing += ["missing"] * (flags["missing"] not in ("error", "drop"))
    for other in ("distances", "population"):
        if flags.get(other) and changing:
            raise click.UsageError(
                f"--{changing[0].replace('_', '-')} cannot be combined with --{other}."
            )
    if flags["metric"] == "gower" and (flags["scale"] or flags["pca"]):
        raise click.UsageError(
            "--metric gower scales by itself, and takes neither --scale nor --pca."
        )
    # A user's own clustering was made in the units that the user chose.
    keeps_units = (
        any(flags.get(name) for name in ("distances", "population", "reference"))
        or flags["clusterer"] in CLASSIFIERS
        or flags["metric"] in ("gower", "seuclidean", "mahalanobis")
    )
    takes_gaps = flags["metric"] in METRICS_FOR_GAPS and not flags["pca"]
    return Preparation(
        "keep" if takes_gaps and flags["missing"] == "error" else flags["missing"],
        flags["log"],
        flags["top_features"],
        flags["categorical"] == "onehot",
        False if flags["scale"] is None and keeps_units else flags["scale"],
        flags["pca"],
    )


def na_values_of(flags: Flags) -> list[str]:
    return [mark.strip() for marks in flags["na_values"] for mark in marks.split(",")]


def dialect_of(flags: Flags) -> Dialect:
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


def _account(dataset: FileData, kind: str) -> list[str]:
    n_items, n_features = dataset.features.shape
    lines = [f"{n_items:,} items, {n_features:,} {kind}: {listed(dataset.feature_names)}"]
    if dataset.id_name or (dataset.id_name == "" and not dataset.is_matrix):
        lines.append(f"Ids: {dataset.id_name or 'the unnamed first column'}")
    if dataset.left_out:
        lines.append(f"Left out: {listed(dataset.left_out)}")
    return lines
