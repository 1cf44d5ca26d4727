"""The model that ``--out`` saves."""

from collections.abc import Callable
from pathlib import Path

import click
import pandas as pd

from gpustab._cli.loading import Flags, na_values_of
from gpustab._data.conversion import is_sparse
from gpustab._files.file_data import FileData
from gpustab._files.known_columns import KnownColumns, names_of
from gpustab._files.recipe import Recipe
from gpustab._fitting.job import Job
from gpustab._model.making import Outcome, has_parameters, make_parts
from gpustab._model.model import Model

MODEL_FILE = "model.npz"
READING_FLAGS = ("sheet", "obsm", "encoding", "delimiter", "decimal", "header", "transpose")


def check_asked(flags: Flags, is_fitted: bool) -> None:
    if flags["model"] and not flags["out"]:
        raise click.UsageError("--model needs --out, the folder for model.npz.")
    if flags["model"] and not is_fitted:
        raise click.UsageError(
            "--model needs the data, with neither a saved ensemble nor --population."
        )


def model_file(
    flags: Flags, job: Job, outcome: Outcome, dataset: FileData, lines: list[str]
) -> dict[str, Callable[[Path], None]]:
    """``lines`` gains a word on the rows that it would hold, or does."""
    if not has_parameters(job) or outcome.has_lone_item:
        if not flags["model"]:
            lines.append(f"{MODEL_FILE} would hold rows of the data, so only --model writes it.")
            return {}
        lines.append(f"{MODEL_FILE} holds rows of the data. Share it only as you would share them.")
    parts = make_parts(job, outcome, job.method.space(job.data), _recipe(flags, dataset))
    return {MODEL_FILE: Model(parts).save}


def _recipe(flags: Flags, dataset: FileData) -> Recipe:
    original = dataset.original or dataset
    names = names_of(original.feature_names)
    if flags["distances"] and len(names) > original.features.shape[1]:
        names = [name for name, kept in zip(names, dataset.kept, strict=True) if kept]
    chosen = list(range(len(names))) if dataset.origins is None else dataset.origins.tolist()
    levels = {at: original.levels[own] for at, own in enumerate(chosen) if own in original.levels}
    reading = {name: flags[name] for name in (*READING_FLAGS, "distances", "missing")}
    reading |= {"id": dataset.id_name if flags["id"] else None, "header": dataset.has_header}
    reading["exclude"] = list(flags["exclude"]) if flags["transpose"] else []
    medians = None
    if not (
        is_sparse(original.features) or flags["distances"]
    ):  # For gaps that only new rows have.
        medians = pd.DataFrame(original.features[:, chosen]).median().fillna(0).to_numpy()
    columns = KnownColumns([names[at] for at in chosen], levels, na_values_of(flags))
    return Recipe(columns, medians=medians, log=flags["log"], reading=reading, **dataset.fitted)
