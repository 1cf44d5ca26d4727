"""The ensemble that ``--out`` saves, and its use in place of data."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import numpy as np
import pandas as pd

from gpustab._cli.fit_options import (
    clusterer_flags,
    mean_the_same,
    method_defaults,
    takes_distances,
)
from gpustab._cli.invocation import Flags, given_flags, invocation
from gpustab._cli.loading import Loaded
from gpustab._clusterers.distances import METRICS_FOR_MISSING, measured_rows
from gpustab._data.conversion import is_sparse
from gpustab._data.origin import Origin
from gpustab._drawing.projections import UMAP_AXES, Plane, plane_of_distances, plane_of_features
from gpustab._ensemble.archive import is_archive
from gpustab._ensemble.ensemble import Ensemble
from gpustab._files.formats import first_bytes

_FILE_NAME = "ensemble.npz"

# The flags that act after the fit. Any other must be as it was when the ensemble was fitted.
_ANALYSIS_FLAGS = {
    *("file", "alpha", "confidence", "max_nodes", "max_memory", "matching", "predict", "tol"),
    *("backend", "jobs", "scheduler", "out", "as_json", "model", "names"),
}


def is_saved_ensemble(file: str | None) -> bool:
    return file is not None and is_archive(first_bytes(file))


def load_saved(flags: Flags) -> tuple[Ensemble, Origin]:
    """The origin is complete, even of an ensemble that Python saved."""
    ensemble = Ensemble.load(flags.file)
    origin = ensemble.origin
    known = {}
    if origin.flags:
        known = {
            str(flag.name): flag.default for flag in click.get_current_context().command.params
        }
        known |= method_defaults(known | {"clusterer": None, "distances": None, **origin.flags})
    known |= {"k": ensemble.n_clusters, "replicates": ensemble.n_replicates}
    known |= {"seed": ensemble.provenance.seed, **origin.flags}
    for name, value in given_flags().items():
        if name not in _ANALYSIS_FLAGS and not mean_the_same(name, known, value):
            flag = "-k" if name == "k" else f"--{name.replace('_', '-')}"
            raise click.UsageError(
                f"{flag} cannot change a saved ensemble. Leave it out, or give the data again."
            )
    if flags.checkpoint:
        raise click.UsageError(
            "--checkpoint does not apply to a saved ensemble: nothing is fitted."
        )
    invocation().earlier_commands += origin.commands
    invocation().warnings += origin.warnings
    if origin.kept is None:
        origin = origin._replace(kept=np.ones(ensemble.n_items, bool), ids=ensemble.item_names)
    opening = f"A saved ensemble of {ensemble.n_replicates:,} replicates; nothing is fitted again."
    account = origin.account or [f"{ensemble.n_items:,} items"]
    return ensemble, origin._replace(account=[opening, *account])


def origin_of(flags: Flags, loaded: Loaded) -> Origin:
    """With what later commands need to know of the data."""
    data = loaded.data
    origin = data.origin._replace(classes=data.classes)
    if not flags.out or is_sparse(data.values):  # A graph has no plane.
        return origin
    points, axis_names = _plane(flags, loaded)
    return origin._replace(points=points.astype(np.float32), axis_names=list(axis_names))


def _plane(flags: Flags, loaded: Loaded) -> Plane:
    """Where the report draws each item."""
    data = loaded.data
    if data.scanpy and data.scanpy.umap is not None:
        return Plane(data.scanpy.umap, UMAP_AXES)
    if takes_distances(flags):
        return plane_of_distances(data.values)
    rows = data.values
    if flags.metric in METRICS_FOR_MISSING:
        rows = measured_rows(rows, "gower") if flags.metric == "gower" else rows
        rows = np.where(pd.isna(rows), np.nanmean(rows, axis=0), rows)
    return plane_of_features(rows, data.feature_names)


def ensemble_file(
    flags: Flags, ensemble: Ensemble | None, origin: Origin
) -> dict[str, Callable[[Path], None]]:
    if ensemble is None:
        return {}
    if not is_saved_ensemble(flags.file):
        method = ensemble.provenance.method
        k = flags.k if isinstance(flags.k, int) else ensemble.n_clusters
        typed = (
            dict(flags.inherited or {})
            | given_flags()
            | {"clusterer": method and method.name, "k": k}
            | clusterer_flags(flags)
        )
        of_fit = {
            name: getattr(ensemble.origin, name) for name in ("colours", "numbering", "groups")
        }
        ensemble.origin = origin._replace(flags=typed, commands=invocation().commands, **of_fit)
    elif (
        not flags.names
        and (target := flags.out / _FILE_NAME).exists()
        and target.samefile(flags.file)
    ):
        return {}
    return {_FILE_NAME: partial(ensemble.save, n_jobs=flags.jobs)}
