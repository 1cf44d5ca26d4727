"""The model that ``--out`` saves."""

from collections.abc import Callable
from pathlib import Path

import click

from gpustab._cli.invocation import Flags
from gpustab._fitting.job import Job
from gpustab._model.from_fit import Outcome, make_model
from gpustab._model.replicates import clusters_reveal_rows
from gpustab._model.storage import check_storable
from gpustab._utils.errors import warn

MODEL_FILE = "model.npz"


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
    return {MODEL_FILE: model.save}
