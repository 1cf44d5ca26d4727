"""From a command's flags to its clusterer and resampler, and to the job that they make."""

import inspect
from collections.abc import Mapping
from typing import Any

import click

from gpustab._catalogue import CLUSTERER_FLAGS
from gpustab._cli.invocation import Flags
from gpustab._clusterers import any_method
from gpustab._clusterers.named import Named, as_named, needs_k
from gpustab._data.dataset import Dataset
from gpustab._fitting.job import Job
from gpustab._fitting.options import Execution, Resampling
from gpustab._selection.automatic import finder_for, plan_choosing
from gpustab._selection.findings import starts_of
from gpustab._selection.selection import Selection
from gpustab.resamplers import Bootstrap, Jitter, Subsample

# Each flag, and the parameter that it sets.
_OF_CLUSTERERS = {name: flag.parameter for name, flag in CLUSTERER_FLAGS.items()}
RESAMPLER_FLAGS = {name: name for name in ("size", "features", "out_of_bag", "stratify")}
RESAMPLER_FLAGS["jitter"] = "scale"
_RESAMPLERS: dict[str, Any] = {"bootstrap": Bootstrap, "subsample": Subsample, "jitter": Jitter}
_EXAMPLE_CLUSTERS = 3


def clusterer_of(flags: Flags) -> Named:
    if flags.distances and flags.metric:
        raise click.UsageError(
            "--metric does not apply to --distances, which are already measured."
        )
    named = as_named(flags.clusterer)
    flags = flags.but(distances=flags.distances and "precomputed")
    choice = f"--clusterer {named.name}"
    return Named(named.name, **_settings(flags, choice, named.parameters, _OF_CLUSTERERS))


def takes_distances(flags: Flags) -> bool:
    return bool(flags.distances) or flags.metric == "precomputed"


def resampler_of(flags: Flags) -> Any:
    name = _resampler_name(flags.clusterer, flags.resampler)
    flags = flags.but(
        **{flag: _number_or_share(flag, getattr(flags, flag)) for flag in ("size", "features")}
    )
    parameters = inspect.signature(_RESAMPLERS[name]).parameters
    return _RESAMPLERS[name](**_settings(flags, f"--resampler {name}", parameters, RESAMPLER_FLAGS))


def with_leiden_if_meant(flags: Flags) -> Flags:
    """Where neither k nor a clusterer is named, but some setting of the one that finds the clusters."""
    is_open = not (
        flags.clusterer or flags.k or flags.reference or flags.population or flags.example
    )
    given = clusterer_flags(flags).keys()
    if is_open and given and given <= {"metric", "distances", "resolution", "neighbors", "search"}:
        return flags.but(clusterer="leiden", k=None if "resolution" in given else "auto")
    return flags


def n_clusters_of(flags: Flags, may_find: bool = False) -> int | str | None:
    if flags.k is not None and as_named(flags.clusterer).entry.classifies:
        raise click.UsageError(
            "-k does not apply to a classifier, which takes the classes of --label."
        )
    if flags.k is not None or flags.reference or not needs_k(flags.clusterer):
        return flags.k
    if not flags.example and may_find:
        return None
    if not flags.example:
        other = "" if flags.population else ", or -k auto"
        raise click.UsageError(f"Say how many clusters to form, for example -k 3{other}.")
    return _EXAMPLE_CLUSTERS


def plan(
    flags: Flags, data: Dataset, client: Any, label_undrawn: bool, may_find: bool = False
) -> tuple[Job, Selection | None]:
    """If it ``may_find`` the clusters, it needs neither a number of them nor a clusterer."""
    clusterer = clusterer_of(flags)
    is_assumed = flags.clusterer is None and not clusterer.settings
    n_clusters = n_clusters_of(flags, may_find and is_assumed)
    if is_assumed and n_clusters is None and not flags.reference:
        flags = flags.but(clusterer=finder_for(data))
    resampler = resampler_of(flags)
    method = None if is_assumed else clusterer, n_clusters, resampler
    resampling = Resampling(*method, flags.replicates, flags.seed, label_undrawn)
    return plan_choosing(data, resampling, flags.fill(Execution, n_jobs=flags.jobs, client=client))


def with_segments(flags: Flags, selection: Selection | None) -> Flags:
    """The flags that would fit the chosen candidate."""
    if selection is None or selection.segments is None:
        return flags
    named = as_named(selection.candidates[selection.segments])
    unused = ("distances", "metric") if flags.distances else ("distances",)
    settings = {
        flag: named.settings.get(name)
        for flag, name in _OF_CLUSTERERS.items()
        if flag not in unused
    }
    settings |= starts_of(selection, selection.segments)
    return flags.but(**settings, clusterer=named.name, k=selection.n_clusters[selection.segments])


def clusterer_flags(flags: Flags) -> dict[str, Any]:
    """Those that are set, whether by the user or by a choice."""
    values = {flag: getattr(flags, flag) for flag in ("clusterer", *CLUSTERER_FLAGS)}
    return {flag: value for flag, value in values.items() if value is not None}


def method_defaults(flags: Mapping[str, Any]) -> dict[str, Any]:
    """What the chosen clusterer and resampler take for each of their flags that is left out."""
    resampler = _RESAMPLERS[_resampler_name(flags["clusterer"], flags["resampler"])]
    parameters = {
        **as_named(flags["clusterer"]).parameters,
        **inspect.signature(resampler).parameters,
    }
    unused = ("distances", "metric") if flags["distances"] else ("distances",)
    return {
        flag: parameters[name].default
        for flag, name in (_OF_CLUSTERERS | RESAMPLER_FLAGS).items()
        if name in parameters and flag not in unused
    }


def mean_the_same(flag: str, known: Mapping[str, Any], second: Any) -> bool:
    """A size of 0.8 is one of .80, but 1 is a number of rows and 1.0 a share."""
    first = known.get(flag)
    if flag == "resampler":
        return len({_resampler_name(known.get("clusterer"), name) for name in (first, second)}) == 1
    if flag not in ("size", "features") or first is None or second is None:
        return bool(first == second)
    sizes = [_number_or_share(flag, str(text)) for text in (first, second)]
    return sizes[0] == sizes[1] and type(sizes[0]) is type(sizes[1])


def _resampler_name(clusterer: Any, resampler: Any) -> Any:
    if resampler != "auto":
        return resampler
    return "bootstrap" if any_method(clusterer).suits_bootstrap else "subsample"


def _settings(
    flags: Flags, choice: str, parameters: Mapping[str, Any], meanings: Mapping[str, str]
) -> dict[str, Any]:
    given = [flag for flag in meanings if getattr(flags, flag) is not None]
    if wrong := [flag for flag in given if meanings[flag] not in parameters]:
        raise click.UsageError(f"--{wrong[0].replace('_', '-')} does not apply to {choice}.")
    return {meanings[flag]: getattr(flags, flag) for flag in given}


def _number_or_share(flag: str, text: str | None) -> float | None:
    try:
        return None if text is None else int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise click.UsageError(
            f"--{flag} must be a whole number, or a share such as 0.8."
        ) from None
