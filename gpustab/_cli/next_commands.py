"""Turns a report's next step into a whole command, with the user's own file and flags."""

import shlex
from typing import TYPE_CHECKING, Any

import click

from gpustab._cli.fit_options import CLUSTERER_FLAGS
from gpustab._cli.loading import Flags

if TYPE_CHECKING:
    from gpustab._report.page import Step

# They belong to one run, and another would clash with it.
_NOT_REPEATED = ("checkpoint", "scheduler", "model", "as_json")
_FLAG_OF_SETTING = {"n_clusters": "k"} | {
    own: flag for flag, own in reversed(CLUSTERER_FLAGS.items())
}


def next_command(step: "Step", given: Flags, out: object) -> str | None:
    """``given`` are the flags with which the data were fitted. None if the step does not suit them."""
    if step.command is None or isinstance(step.flags, str):
        return str(step.flags)
    if not (given.get("file") or given.get("example")):  # An ensemble that Python saved.
        return step.python
    context, changes = click.get_current_context(), dict(step.flags)
    flags = {name: value for name, value in given.items() if name not in _NOT_REPEATED}
    if "candidate" in changes:
        settings = [part.split("=", 1) for part in changes.pop("candidate").split(", ")]
        if any(name not in _FLAG_OF_SETTING for name, _ in settings):
            return None
        changes |= {_FLAG_OF_SETTING[name]: value for name, value in settings}
    if "clusterer" in changes:
        if any(flags.get(name) for name in ("metric", "distances", "reference")):
            return None
        flags = {name: value for name, value in flags.items() if name not in CLUSTERER_FLAGS}
    if "scale" in changes and (flags.get("scale") or flags.get("metric") == "gower"):
        return None
    if step.command == "select" != context.command.name:  # Its grid takes their place.
        changes |= {"resolution": None, "min_cluster_size": None}
    if step.command != "cores" and flags.get("reference"):
        changes |= {"exclude": [*flags.get("exclude", ()), flags["reference"]]}
        changes |= {"scale": bool(flags.get("scale"))}
    if flags.get("clusterer") in ("leiden", "hdbscan"):
        changes["k"] = None
    if step.command != context.command.name:
        changes.setdefault("replicates", None)
    group: Any = context.find_root().command
    flags |= changes | {"out": f"{out}-{step.command}"}
    words = [
        word
        for parameter in group.commands[step.command].params
        for word in _words(parameter, flags.get(parameter.name))
    ]
    file = flags.get("file") or ""
    file = f"./{file}" if file.startswith("-") and file != "-" else file
    return shlex.join(["gpustab", step.command, *filter(None, [file]), *words])


def _words(parameter: Any, value: Any) -> list[str]:
    if value is None or isinstance(parameter, click.Argument):
        return []
    if parameter.is_flag:
        is_on = str(value) == "True"
        return parameter.opts[:1] if is_on else parameter.secondary_opts[:1]
    values = value if isinstance(value, list) else [value]
    return [word for own in values for word in (parameter.opts[0], str(own))]
