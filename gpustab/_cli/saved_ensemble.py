"""The ensemble that ``--out`` saves, and its use in place of data."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from gpustab._cli.fit_options import mean_the_same, method_defaults
from gpustab._cli.invocation import invocation
from gpustab._cli.loading import Flags
from gpustab._clusterers.distances import METRICS_FOR_GAPS
from gpustab._clusterers.gower import gower_rows
from gpustab._drawing.projections import UMAP_AXES, Plane, plane_of_distances, plane_of_features
from gpustab._ensemble.archive import is_archive
from gpustab._ensemble.ensemble import Ensemble
from gpustab._files.file_data import FileData
from gpustab._files.formats import first_bytes
from gpustab._utils.errors import warn

_FILE_NAME = "ensemble.npz"

# The flags that act after the fit. Any other must be as it was when the ensemble was fitted.
_ANALYSIS_FLAGS = {
    *("file", "alpha", "confidence", "max_nodes", "max_memory", "matching", "predict", "tol"),
    *("backend", "jobs", "scheduler", "out", "as_json", "model"),
}


def is_saved_ensemble(file: str | None) -> bool:
    return file is not None and is_archive(first_bytes(file))


def given_flags() -> dict[str, Any]:
    """The flags that the user typed, as plain values."""
    context = click.get_current_context()
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in context.params.items()
        if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE
        and not isinstance(value, Path)
    }


def _default_flags(fitted_with: Flags) -> dict[str, Any]:
    own = {flag.name or "": flag.default for flag in click.get_current_context().command.params}
    return own | method_defaults({**own, **fitted_with})


def load_saved(flags: Flags) -> tuple[Ensemble, FileData, list[str]]:
    ensemble = Ensemble.load(flags["file"])
    known = {
        **(_default_flags(ensemble.source["flags"]) if "flags" in ensemble.source else {}),
        "k": ensemble.n_clusters,
        "seed": ensemble.settings.get("seed"),
        "replicates": ensemble.n_replicates,
        **ensemble.source.get("flags", {}),
    }
    for name, value in given_flags().items():
        if name not in _ANALYSIS_FLAGS and not mean_the_same(name, known, value):
            flag = "-k" if name == "k" else f"--{name.replace('_', '-')}"
            raise click.UsageError(
                f"{flag} cannot change a saved ensemble. Leave it out, or give the data again."
            )
    if flags["checkpoint"]:
        warn("--checkpoint has no effect on a saved ensemble, since nothing is fitted.")
    dataset = _dataset_of(ensemble)
    invocation().earlier_commands = ensemble.source.get("commands", [])
    invocation().warnings += ensemble.source.get("warnings", [])
    opening = f"A saved ensemble of {ensemble.n_replicates:,} replicates; nothing is fitted again."
    return (
        ensemble,
        dataset,
        [opening, *ensemble.source.get("account", [f"{ensemble.n_items:,} items"])],
    )


def _dataset_of(ensemble: Ensemble) -> FileData:
    source, names = ensemble.source, ensemble.item_names
    ids = source.get("ids", None if names is None else [str(name) for name in names])
    return FileData(
        features=np.empty((ensemble.n_items, 0)),
        feature_names=source.get("feature_names", []),
        kept=source.get("kept", np.ones(ensemble.n_items, bool)),
        ids=None if ids is None else np.array(ids, object),
        id_name=source.get("id_name"),
        classes=source.get("classes"),
        left_out=source.get("left_out", []),
        scaled=source.get("scaled", bool(source.get("flags", {}).get("scale"))),
    )


def plane_for(flags: Flags, dataset: FileData, ensemble: Any) -> Plane | None:
    """Where the report draws each item. A saved ensemble knows only if a command saved it."""
    if is_saved_ensemble(flags["file"]):
        source = ensemble.source
        return Plane(source["points"], source["axis_names"]) if "points" in source else None
    if dataset.scanpy and dataset.scanpy.umap is not None:
        return Plane(dataset.scanpy.umap, UMAP_AXES)
    if flags["distances"]:
        return plane_of_distances(dataset.features)
    names = [f"Principal component {at + 1}" for at in range(flags["pca"] or 0)]
    if flags["metric"] in METRICS_FOR_GAPS:
        rows = (
            gower_rows(dataset.dataset().values) if flags["metric"] == "gower" else dataset.features
        )
        return plane_of_features(
            np.where(np.isnan(rows), np.nanmean(rows, axis=0), rows), names or dataset.feature_names
        )
    return plane_of_features(dataset.features, names or dataset.feature_names)


def ensemble_file(
    flags: Flags, ensemble: Ensemble | None, dataset: FileData, plane: Plane | None = None
) -> dict[str, Callable[[Path], None]]:
    """How to write the ensemble into ``--out``, with what later commands need to know of the data."""
    if ensemble is None:
        return {}
    save = partial(ensemble.save, n_jobs=flags["jobs"])
    if is_saved_ensemble(flags["file"]):
        target = flags["out"] / _FILE_NAME
        is_there = target.exists() and target.samefile(flags["file"])
        return {} if is_there else {_FILE_NAME: save}
    plane = plane or plane_for(flags, dataset, ensemble)
    source = {
        "flags": given_flags()
        | {"clusterer": flags["clusterer"]}
        | {"k": ensemble.n_clusters if flags["k"] in (None, "auto") else flags["k"]},
        "commands": invocation().commands,
        "account": invocation().account,
        "warnings": dataset.warnings,
        "points": plane and plane.points.astype(np.float32),
        "axis_names": plane and list(plane.axis_names),
        "feature_names": dataset.feature_names,
        "kept": dataset.kept,
        "ids": None if dataset.ids is None else dataset.ids.tolist(),
        "id_name": dataset.id_name,
        "classes": None if dataset.classes is None else pd.factorize(dataset.classes)[0],
        "left_out": dataset.left_out,
        "scaled": dataset.scaled,
    }
    ensemble.source |= {name: value for name, value in source.items() if value is not None}
    name_items(ensemble, dataset)
    return {_FILE_NAME: save}


def name_items(ensemble: Ensemble, dataset: FileData) -> None:
    if dataset.ids is not None:
        ensemble.item_names = pd.Index(dataset.ids[dataset.kept], name=dataset.id_name)
