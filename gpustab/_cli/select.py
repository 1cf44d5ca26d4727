"""``gpustab select`` and ``gpustab select-k``."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import click
import pandas as pd

from gpustab._cli import fit_options, output, saved_ensemble
from gpustab._cli.loading import Flags, load
from gpustab._cli.scheduler import connected
from gpustab._clusterers.named import Named
from gpustab._explaining.consensus import consensus_classes
from gpustab._files.file_data import FileData
from gpustab._selection.feasibility import DEFAULT_CANDIDATES
from gpustab._selection.grid import grid
from gpustab._selection.select import select, select_k
from gpustab._selection.selection import Selection
from gpustab._utils.limits import MAX_CANDIDATES, check_limit

# Items x features x the sum of the candidates, up to which k-means' null test takes seconds.
_CHEAP_NULL_TEST = 500_000
# Up to here, the consensus tree takes about a second for each k.
_MAX_CLASSED_ITEMS = 5_000


def run_for_k(flags: Flags) -> None:
    ks = None if flags["k"] is None else _candidates(flags["k"])
    dataset, account = _load(flags)
    null_test = flags["null_test"]
    if null_test is None and _criteria(flags)[0] != "auto":
        null_test = _is_cheap(flags, dataset, ks)
    choose = partial(select_k, k_values=ks, **fit_options.fitting_options(flags))
    _run({**flags, "null_test": null_test}, dataset, account, choose)


def run_for_grid(flags: Flags) -> None:
    options = fit_options.fitting_options(flags)
    clusterer = options.pop("clusterer")
    candidates = grid(clusterer, **_grid_values(flags, clusterer))
    _run(flags, *_load(flags), partial(select, candidates=candidates, **options))


def _load(flags: Flags) -> tuple[FileData, list[str]]:
    if saved_ensemble.is_saved_ensemble(flags["file"]):
        raise click.UsageError(
            "A saved ensemble holds one k, so there is none to choose. Give the data; with "
            "--checkpoint, other candidates and criteria reuse the fits."
        )
    return load(flags)


def _criteria(flags: Flags) -> list[str]:
    return [name.strip() for names in flags["criterion"] for name in names.split(",")]


def _run(
    flags: Flags, dataset: FileData, account: list[str], choose: Callable[..., Selection]
) -> None:
    null_test = flags["null_test"]
    output.begin(
        flags, account, ["scores.csv", "items.csv", "consensus_classes.csv"], saves_ensemble=False
    )
    with connected(flags["scheduler"]) as client:
        selection = choose(
            dataset.dataset(),
            criterion=_criteria(flags),
            null_test=null_test,
            alpha=flags["alpha"],
            n_replicates=flags["replicates"],
            checkpoint=flags["checkpoint"],
            client=client,
        )
    summary = (
        output.data_summary(dataset)
        | _summary(selection)
        | {"null_test": bool(null_test)}
        | selection.settings
    )
    lines = ["", *output.table_lines(selection._table()), "", selection._headline()]
    lines += [f"{name} chooses {k}." for name, k in list(selection.choices.items())[1:]]
    if flags["out"] and selection._is_of_k and dataset.kept.sum() > _MAX_CLASSED_ITEMS:
        lines.append(f"Consensus classes are written for at most {_MAX_CLASSED_ITEMS:,} items.")
    if null_test is False:
        lines.append("The test for no clusters at all was not run; --null-test runs it.")

    def files() -> dict[str, output.Content]:
        from gpustab._cli.report_file import known_of, report_file
        from gpustab._report.of_selection import report_of_selection

        scores = (
            selection.scores.join(selection.standard_errors.add_suffix("_se"))
            if selection._is_of_k
            else selection.summary()
        )
        shown, plane = selection._shown, saved_ensemble.plane_for(flags, dataset, None)
        known = known_of(flags, dataset, plane)
        for ensemble in selection.ensembles.values():
            saved_ensemble.name_items(ensemble, dataset)
        report = report_of_selection(selection, known, null_test, not flags["distances"])
        if selection._is_of_k and selection.ensembles:
            scores = scores.join(selection.delta_area())
        k = selection._n_clusters.get(shown)
        return {
            **report_file(report, flags, summary),
            "scores.csv": scores.to_csv().encode(),
            **_items_file(selection, dataset),
            **_classes_file(selection, dataset),
            **saved_ensemble.ensemble_file(
                {**flags, "k": k}, selection.ensembles.get(shown), dataset, plane
            ),
        }

    output.finish(flags, summary, lines, files)


def _summary(selection: Selection) -> dict[str, Any]:
    names = "best", "best_k", "reason", "coarser_k", "finer_k", "runner_up", "p_value", "choices"
    summary = {name: getattr(selection, name) for name in names} | {
        "evidence": None if selection.evidence is None else selection.evidence.to_dict(),
        "scores": selection.scores.to_dict(),
        "standard_errors": selection.standard_errors.to_dict(),
    }
    if selection._is_of_k:
        return summary | {"left_out_k": selection.left_out}
    return summary | {
        "coarser": selection.coarser,
        "finer": selection.finer,
        "left_out": selection.left_out,
        "candidates": selection.summary().to_dict("index"),
    }


def _items_file(selection: Selection, dataset: FileData) -> dict[str, output.Content]:
    prefix = "k=" * selection._is_of_k
    labels = {f"{prefix}{key}": own.reference for key, own in selection.ensembles.items()}
    return {"items.csv": output.items_csv(pd.DataFrame(labels), dataset)} if labels else {}


def _classes_file(selection: Selection, dataset: FileData) -> dict[str, output.Content]:
    if not (selection._is_of_k and selection.ensembles) or dataset.kept.sum() > _MAX_CLASSED_ITEMS:
        return {}
    classes = {
        f"k={k}": consensus_classes(own, k, n_jobs=selection._execution.n_jobs)
        for k, own in selection.ensembles.items()
    }
    return {"consensus_classes.csv": output.items_csv(pd.DataFrame(classes), dataset)}


def _grid_values(flags: Flags, clusterer: Named) -> dict[str, Any]:
    values: dict[str, Any] = {}
    if flags["k"] is not None:
        ks = _candidates(flags["k"])
        values["n_clusters"] = ks if ks[1:] else ks[0]
    for text in flags["grid"]:
        key, _, listed = (part.strip() for part in text.partition("="))
        if not (key and all(parts := [part.strip() for part in listed.split(",")])):
            raise click.UsageError(
                f"--grid takes KEY=A,B,C, as in resolution=0.5,1,2; got {text!r}."
            )
        key = key.replace("-", "_")
        key = {"k": "n_clusters", **fit_options.CLUSTERER_FLAGS}.get(key, key)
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


def _is_cheap(flags: Flags, dataset: FileData, ks: list[int] | None) -> bool:
    work = dataset.features.size * sum(ks or DEFAULT_CANDIDATES)
    return flags["clusterer"] == "kmeans" and work <= _CHEAP_NULL_TEST
