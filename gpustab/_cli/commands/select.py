"""``gpustab select`` and ``gpustab select-k``."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import click

from gpustab._catalogue import CLUSTERER_FLAGS
from gpustab._cli import fit_options, loading
from gpustab._cli.invocation import Flags, given_flags
from gpustab._cli.results import choice, output, saved_ensemble
from gpustab._cli.scheduler import connected
from gpustab._clusterers import any_method
from gpustab._clusterers.named import Named
from gpustab._selection.feasibility import DEFAULT_CANDIDATES
from gpustab._selection.grid import grid
from gpustab._selection.select import select, select_k
from gpustab._selection.selection import Selection
from gpustab._utils.limits import MAX_CANDIDATES, check_limit

# Items x features x the sum of the candidates, up to which k-means' null test takes seconds.
_CHEAP_NULL_TEST = 500_000


def run_for_k(flags: Flags) -> None:
    ks = None if flags.k is None else _candidates(flags.k)
    clusterer = fit_options.clusterer_of(flags)
    loaded = _load(flags, [clusterer])
    if flags.null_test is None and loading.listed_values(flags.criterion)[0] != "auto":
        work = loaded.data.values.size * sum(ks or DEFAULT_CANDIDATES)
        flags = flags.but(null_test=clusterer.name == "kmeans" and work <= _CHEAP_NULL_TEST)
    _run(flags, loaded, partial(select_k, k_values=ks, clusterer=clusterer))


def run_for_grid(flags: Flags) -> None:
    of_methods = [text for text in flags.grid if text.partition("=")[0].strip() == "clusterer"]
    if of_methods:
        flags = flags.but(grid=[text for text in flags.grid if text not in of_methods])
        names = loading.listed_values([text.partition("=")[2] for text in of_methods])
        candidates = _of_methods(flags, names)
        # All candidates see the same resamples.
        if flags.resampler == "auto" and not all(
            any_method(name).suits_bootstrap for name in names
        ):
            flags = flags.but(resampler="subsample")
    else:
        clusterer = fit_options.clusterer_of(flags)
        candidates = grid(clusterer, **_grid_values(flags, clusterer))
    _run(flags, _load(flags, [*candidates.values()]), partial(select, candidates=candidates))


def _of_methods(flags: Flags, names: list[str]) -> dict[str, Any]:
    """Each method takes those flags and grids that apply to it, and one at least must take each."""
    if flags.clusterer:
        raise click.UsageError("clusterer is given twice. List all its values in one --grid.")
    given = {flag: CLUSTERER_FLAGS[flag].parameter for flag in fit_options.clusterer_flags(flags)}
    values = _grid_values(flags, Named("kmeans"))
    methods = [Named(name) for name in names]
    for parameter in (*given.values(), *values):
        if not any(parameter in method.parameters for method in methods):
            raise click.UsageError(f"{parameter} applies to none of {', '.join(names)}.")
    candidates: dict[str, Any] = {}
    for method in methods:
        unused = {
            flag: None for flag, parameter in given.items() if parameter not in method.parameters
        }
        clusterer = fit_options.clusterer_of(flags.but(clusterer=method.name, **unused))
        lists = {
            key: value if isinstance(value, list) else [value]
            for key, value in values.items()
            if key in method.parameters
        }
        found = grid(clusterer, **lists)
        candidates |= {f"clusterer={method.name}, {name}": one for name, one in found.items()}
    return candidates


def _load(flags: Flags, clusterers: list[Named]) -> loading.Loaded:
    if saved_ensemble.is_saved_ensemble(flags.file):
        raise click.UsageError(
            "A saved ensemble holds one k, so there is none to choose. Give the data; with "
            "--checkpoint, other candidates and criteria reuse the fits."
        )
    if "alpha" in given_flags() and "weak_fraction" not in loading.listed_values(flags.criterion):
        raise click.UsageError("--alpha applies only to --criterion weak_fraction.")
    return loading.load(flags, clusterers)


def _run(flags: Flags, loaded: loading.Loaded, choose: Callable[..., Selection]) -> None:
    origin = saved_ensemble.origin_of(flags, loaded)
    output.begin(flags, origin.account, choice.FILES)
    with connected(flags.scheduler) as client:
        selection = choose(
            loaded.data,
            criterion=loading.listed_values(flags.criterion),
            resampler=fit_options.resampler_of(flags),
            n_replicates=flags.replicates,
            random_state=flags.seed,
            n_jobs=flags.jobs,
            client=client,
            **{
                name: getattr(flags, name)
                for name in ("null_test", "alpha", "backend", "checkpoint")
            },
        )
    choice.finish(flags, loaded, origin, selection)


def _grid_values(flags: Flags, clusterer: Named) -> dict[str, Any]:
    values: dict[str, Any] = {}
    if flags.k is not None:
        ks = _candidates(flags.k)
        values["n_clusters"] = ks if ks[1:] else ks[0]
    for text in flags.grid:
        key, _, listed = (part.strip() for part in text.partition("="))
        if not (key and all(parts := [part.strip() for part in listed.split(",")])):
            raise click.UsageError(
                f"--grid takes KEY=A,B,C, as in resolution=0.5,1,2; got {text!r}."
            )
        key = key.replace("-", "_")
        key = CLUSTERER_FLAGS[key].parameter if key in CLUSTERER_FLAGS else key
        key = "n_clusters" if key == "k" else key
        if key in values or key in clusterer.settings:
            raise click.UsageError(f"{key} is given twice. List all its values in one --grid.")
        values[key] = _candidates(listed) if key == "n_clusters" else list(map(_value, parts))
    return values


def _value(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False, "none": None}.get(text.lower(), text)


def _candidates(text: str) -> list[int]:
    ks: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d{1,6})\s*(?:-\s*(\d{1,6})\s*)?", part)
        if not found or not 2 <= int(found[1]) <= int(found[2] or found[1]):
            raise click.UsageError(
                f"-k takes numbers from 2 up, as in 2-10 or 10,12,15; got {text!r}."
            )
        ks += range(int(found[1]), int(found[2] or found[1]) + 1)
        check_limit("The candidates", len(ks), MAX_CANDIDATES)
    return ks
