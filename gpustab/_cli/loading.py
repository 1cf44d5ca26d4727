"""From a command's flags to its data."""

import importlib.util
import re
from pathlib import Path
from typing import Any, NamedTuple

import click
import pandas as pd

from gpustab._cli.invocation import Flags
from gpustab._data.dataset import Dataset
from gpustab._data.preparation.fitting import Prepared
from gpustab._data.preparation.steps import Steps
from gpustab._data.table import Reading, Table
from gpustab._files.annotations import chosen_by, with_annotations
from gpustab._files.formats import read_cells
from gpustab._files.reading import arranged
from gpustab._fitting.intake import needs_of, prepared_dataset
from gpustab._utils.threads import count_threads


class Loaded(NamedTuple):
    data: Dataset
    table: Table
    prepared: Prepared
    label_at: list[int]
    """The column of the known classes, if there is one."""
    as_read: Table
    """Before any annotations were joined."""


def load(flags: Flags, clusterers: list[Any]) -> Loaded:
    if (flags.file is None) == (flags.example is None):
        raise click.UsageError("Give either a FILE or --example iris.")
    label = flags.label or ("species" if flags.example else None)
    known = {"y": label, "groups": flags.groups, "reference": flags.reference}
    described = [name for name in (*known.values(), flags.text) if name is not None]
    as_read, reading = read(flags, described)
    table = as_read
    if flags.annotations:
        named = [*described, *(condition.partition("=")[0] for condition in flags.where)]
        table = with_annotations(table, flags.annotations, named, count_threads(flags.jobs))
    inherited = flags.inherited or {}
    present = {name.casefold() for name in table.names}
    if "label" in inherited and str(label).casefold() not in present:
        label = known["y"] = None  # Later data seldom have their classes yet.
    needed = [
        inherited.get("groups"),
        *(text.partition("=")[0] for text in inherited.get("where", ())),
    ]
    if absent := [name for name in needed if name and name.casefold() not in present]:
        raise ValueError(
            f"The earlier run chose or grouped its rows by {absent[0]!r}, which these data lack. Add that "
            "column, or join it with --annotations."
        )
    if flags.where:
        table = chosen_by(table, flags.where)
    text = [table.names[table.locate(flags.text, "text")]] if flags.text else []
    steps = flags.fill(
        Steps, columns=reading.columns, exclude=[*reading.exclude, *text], na_values=()
    )
    needs = needs_of(clusterers, bool(flags.reference or flags.population))
    data, prepared = prepared_dataset(
        table, steps, needs._replace(wants_medians=bool(flags.out)), known
    )
    return Loaded(data, table, prepared, [table.locate(label, "label")] if label else [], as_read)


def read(flags: Flags, described: list[str], **options: Any) -> tuple[Table, Reading]:
    reading = flags.fill(Reading, na_values=listed_values(flags.na_values))
    as_written = [*described, *filter(None, [flags.id])]
    n_threads = count_threads(flags.jobs)
    table = (
        _iris()
        if flags.example
        else read_cells(flags.file, reading, as_written, n_threads, **options)
    )
    return arranged(table, reading, described, ())


def listed_values(texts: list[str]) -> list[str]:
    """Of a flag that may be repeated, and may list several with commas."""
    return [value.strip() for text in texts for value in text.split(",")]


def names_given(flags: Flags) -> dict[str, str]:
    """A comma begins the next entry only if a cluster and "=" follow it."""
    entries = [entry for text in flags.names or () for entry in re.split(r",(?=[^,=]+=)", text)]
    if wrong := [entry for entry in entries if "=" not in entry]:
        raise click.UsageError(f"--names takes NUMBER=NAME, as in 0=Students; got {wrong[0]!r}.")
    return {
        cluster.strip(): name for cluster, _, name in (entry.partition("=") for entry in entries)
    }


def _iris() -> Table:
    """The copy that scikit-learn ships, read without the seconds that importing it takes."""
    package = importlib.util.find_spec("sklearn")
    folder = Path(package.origin if package and package.origin else "").parent
    text = (folder / "datasets/data/iris.csv").read_text()
    heading, *rows = (line.split(",") for line in text.split())
    names = ["sepal_length", "sepal_width", "petal_length", "petal_width"]
    cells = pd.DataFrame([row[:4] for row in rows], columns=names).astype(float)
    return Table(cells.assign(species=[heading[2 + int(row[4])] for row in rows]))
