"""From a command's flags to its clusterer and resampler."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import click

from gpustab._cli.loading import EXAMPLE_CLUSTERS, Flags
from gpustab._clusterers.named import CLASSIFIERS, CLUSTERERS, Named
from gpustab.resamplers import Bootstrap, Jitter, Subsample

# Each flag, and the parameter that it sets.
CLUSTERER_FLAGS = {
    "init": "init",
    "starts": "n_init",
    "linkage": "linkage",
    "metric": "metric",
    "distances": "metric",
    "trim": "trim",
    "restriction": "restriction",
    "equal_weights": "equal_weights",
    "trees": "n_trees",
    "covariance": "covariance_type",
    "resolution": "resolution",
    "neighbors": "n_neighbors",
    "min_cluster_size": "min_cluster_size",
}
RESAMPLER_FLAGS = {
    "size": "size",
    "features": "features",
    "jitter": "scale",
    "out_of_bag": "out_of_bag",
    "stratify": "stratify",
}
_FINDING_K = ("leiden", "hdbscan")
_RESAMPLERS: dict[str, Callable[..., Any]] = {
    "bootstrap": Bootstrap,
    "subsample": Subsample,
    "jitter": Jitter,
}


def fitting_options(flags: Flags) -> dict[str, Any]:
    """The arguments that `fit_ensemble` shares with the other functions that fit."""
    if flags["distances"] and flags["metric"]:
        raise click.UsageError(
            "--metric does not apply to --distances, which are already measured."
        )
    flags = {
        **flags,
        "distances": "precomputed" if flags["distances"] else None,
        "size": _number_or_share("size", flags["size"]),
        "features": _number_or_share("features", flags["features"]),
    }
    name = flags["clusterer"]
    resampler = _RESAMPLERS[_resampler_for(name, flags["resampler"])]
    return {
        "clusterer": Named(
            name,
            **_settings(flags, "clusterer", (CLUSTERERS | CLASSIFIERS)[name], CLUSTERER_FLAGS),
        ),
        "resampler": resampler(**_settings(flags, "resampler", resampler, RESAMPLER_FLAGS)),
        "backend": flags["backend"],
        "n_jobs": flags["jobs"],
        "random_state": flags["seed"],
    }


def method_defaults(flags: Flags) -> dict[str, Any]:
    """What the chosen clusterer and resampler take for each of their flags that is left out."""
    name = flags["clusterer"]
    makers = (
        (CLUSTERERS | CLASSIFIERS).get(name),
        _RESAMPLERS.get(_resampler_for(name, flags["resampler"])),
    )
    defaults: dict[str, Any] = {}
    for maker, parameters in zip(makers, (CLUSTERER_FLAGS, RESAMPLER_FLAGS), strict=True):
        own: Mapping[str, Any] = inspect.signature(maker).parameters if maker else {}
        defaults |= {flag: own[name].default for flag, name in parameters.items() if name in own}
    unused = ("distances", "metric") if flags["distances"] else ("distances",)
    return {flag: value for flag, value in defaults.items() if flag not in unused}


def mean_the_same(flag: str, known: Flags, second: Any) -> bool:
    """A size of 0.8 is one of .80, but 1 is a number of rows and 1.0 a share."""
    first = known.get(flag)
    if flag == "resampler":
        return len({_resampler_for(known.get("clusterer"), own) for own in (first, second)}) == 1
    if flag not in ("size", "features") or first is None or second is None:
        return bool(first == second)
    return len({repr(_number_or_share(flag, str(text))) for text in (first, second)}) == 1


def n_clusters(flags: Flags) -> int | None:
    if flags.get("reference") or flags["clusterer"] in _FINDING_K:
        return flags["k"]
    if flags["k"] is None and not flags["example"] and flags["clusterer"] in CLUSTERERS:
        raise click.UsageError("Say how many clusters to form, for example -k 3, or -k auto.")
    return flags["k"] or EXAMPLE_CLUSTERS


def _resampler_for(clusterer: Any, resampler: Any) -> Any:
    automatic = "subsample" if clusterer in _FINDING_K else "bootstrap"
    return automatic if resampler == "auto" else resampler


def _settings(
    flags: Flags, kind: str, maker: Callable[..., Any], parameters: Mapping[str, str]
) -> dict[str, Any]:
    given = [flag for flag in parameters if flags[flag] is not None]
    for flag in given:
        if parameters[flag] not in inspect.signature(maker).parameters:
            raise click.UsageError(
                f"--{flag.replace('_', '-')} does not apply to --{kind} {flags[kind]}."
            )
    return {parameters[flag]: flags[flag] for flag in given}


def _number_or_share(flag: str, text: str | None) -> float | None:
    try:
        return None if text is None else int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise click.UsageError(
            f"--{flag} must be a whole number, or a share such as 0.8."
        ) from None
