"""Turns a report's next step into a whole command, with the user's own file and flags."""

import shlex
from collections.abc import Mapping
from typing import Any

import click

from gpustab._catalogue import CLUSTERER_FLAGS, CLUSTERERS
from gpustab._scores.findings import Advice

# They belong to one run, and another would clash with it.
_NOT_REPEATED = ("checkpoint", "scheduler", "model", "as_json", "names", "follow", "write_h5ad")
_FLAG_OF_ARGUMENT = {flag.parameter: name for name, flag in reversed(CLUSTERER_FLAGS.items())}
_FLAG_OF_ARGUMENT |= {"n_clusters": "k", "k_values": "k"}
_FLAG_OF_ARGUMENT |= {"n_replicates": "replicates", "n_samples": "samples"}


def next_command(step: Advice, given: Mapping[str, Any], out: object) -> str | None:
    """``given`` are the flags with which the data were fitted. None if the step does not suit them."""
    context = click.get_current_context()
    command = step.action.replace("_", "-")
    flags = {name: value for name, value in given.items() if name not in _NOT_REPEATED}
    changes = {
        _FLAG_OF_ARGUMENT.get(name, name): _as_flag(name, value)
        for name, value in step.arguments.items()
    }
    if "clusterer" in changes:
        if flags.get("reference"):
            return None
        flags = {name: value for name, value in flags.items() if name not in CLUSTERER_FLAGS}
    entry = CLUSTERERS[flags.get("clusterer", "kmeans")]
    if entry.grid or entry.classifies:
        changes["k"] = None
    if command == "select" != context.command.name:  # Its grid takes their place.
        changes |= {_FLAG_OF_ARGUMENT[setting]: None for setting in entry.grid}
    if command != "cores" and flags.get("reference"):
        changes["exclude"] = [*flags.get("exclude", ()), flags["reference"]]
        changes["scale"] = bool(flags.get("scale"))
    if command != context.command.name:
        changes = {"replicates": None, "alpha": None} | changes
    group: Any = context.find_root().command
    flags |= changes | {"out": f"{out}-{command}"}
    parameters = group.commands[command].params
    words = [
        word for parameter in parameters for word in _words(parameter, flags.get(parameter.name))
    ]
    file = flags.get("file") or ""
    file = f"./{file}" if file.startswith("-") and file != "-" else file
    return shlex.join(["gpustab", command, *filter(None, [file]), *words])


def _as_flag(argument: str, value: Any) -> Any:
    if not isinstance(value, list | range):
        return value // 10**9 if argument == "max_memory" else value
    is_run = argument == "k_values" and len(value) > 1 and value[-1] - value[0] == len(value) - 1
    return f"{value[0]}-{value[-1]}" if is_run else ",".join(map(str, value))


def _words(parameter: Any, value: Any) -> list[str]:
    if value is None or isinstance(parameter, click.Argument):
        return []
    if parameter.is_flag:
        is_on = str(value) == "True"
        return parameter.opts[:1] if is_on else parameter.secondary_opts[:1]
    values = value if isinstance(value, list) else [value]
    return [word for one in values for word in (parameter.opts[0], str(one))]
