"""The model that ``--out`` saves."""

from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from gpustab._catalogue import CLUSTERER_FLAGS
from gpustab._cli.fit_options import RESAMPLER_FLAGS
from gpustab._cli.invocation import Flags, given_flags
from gpustab._data.preparation.steps import Steps
from gpustab._ensemble.ensemble import Ensemble
from gpustab._fitting.job import Job
from gpustab._model.from_fit import Outcome, make_model
from gpustab._model.model import Model, load_model
from gpustab._model.replicates import clusters_reveal_rows
from gpustab._model.storage import check_storable
from gpustab._utils.errors import warn

MODEL_FILE = "model.npz"
_OF_THE_DATA = (
    *(step.name for step in fields(Steps)),
    "transpose",
    "id",
    "obsm",
    "alpha",
    "label",
    "groups",
    "where",
)
_OF_THE_METHOD = ("k", "clusterer", "resampler", *CLUSTERER_FLAGS, *RESAMPLER_FLAGS)


def check_asked(flags: Flags, is_fitted: bool) -> None:
    if flags.model and not flags.out:
        raise click.UsageError("--model needs --out, the folder for model.npz.")
    if flags.model and not is_fitted:
        raise click.UsageError(
            "--model needs the data, with neither a saved ensemble nor --population."
        )


def model_file(
    flags: Flags, job: Job, outcome: Outcome, lines: list[str]
) -> dict[str, Callable[[Path], None]]:
    """``lines`` gains a word on the rows that it would hold, or does."""
    has_parameters = job.method.has_parameters(job.data, job.demand.alters_values)
    holds_rows = not has_parameters or clusters_reveal_rows(job.data, outcome.clusters)
    if holds_rows and not flags.model:
        lines.append(f"{MODEL_FILE} would hold rows of the data, so only --model writes it.")
        return {}
    try:
        model = make_model(job, outcome)
        check_storable(model.contents)
    except ValueError as error:  # The other results stand all the same.
        warn(f"{MODEL_FILE} is not written. {error}")
        return {}
    if holds_rows:
        lines.append(f"{MODEL_FILE} holds rows of the data. Share it only as you would share them.")
    model.contents = model.contents._replace(flags=_to_follow(flags))
    return {MODEL_FILE: model.save}


def _to_follow(flags: Flags) -> dict[str, Any]:
    given = given_flags() | dict(flags.inherited or {})
    return {name: given[name] for name in (*_OF_THE_DATA, *_OF_THE_METHOD) if name in given}


def following(flags: Flags) -> tuple[Flags, Model]:
    """With the earlier run's flags, where the user gave none. A clusterer that is given brings its own."""
    model = load_model(flags.follow)
    given = given_flags()
    names = _OF_THE_DATA if "clusterer" in given else (*_OF_THE_DATA, *_OF_THE_METHOD)
    earlier = {name: model.contents.flags[name] for name in names if name in model.contents.flags}
    inherited = {name: value for name, value in earlier.items() if name not in given}
    context = click.get_current_context()
    kinds = {parameter.name: parameter for parameter in context.command.params}
    checked = {
        name: kinds[name].type_cast_value(context, value) for name, value in inherited.items()
    }
    return flags.but(**checked, inherited=inherited), model


def carried_over(flags: Flags, ensemble: Ensemble) -> dict[str, Callable[[Path], None]]:
    """The model beside a saved ensemble, with its clusters' new names, if it is of that fit."""
    path = Path(flags.file).with_name(MODEL_FILE)
    if not (flags.names and path.is_file()):
        return {}
    model = load_model(path)
    if model.settings != ensemble.settings or model.contents.n_clusters < ensemble.n_clusters:
        return {}
    model.rename(
        dict(zip(model.contents.numbers.tolist(), map(str, ensemble.cluster_names), strict=False))
    )
    return {MODEL_FILE: model.save}
