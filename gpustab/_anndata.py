"""Cores for an AnnData object, written where scanpy looks for them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpustab._cores.cores import Cores, find_cores
from gpustab._data.annotations import rows_where
from gpustab._data.conversion import is_anndata, representation_key
from gpustab._data.dataset import Dataset
from gpustab._data.labels import NOISE, aligned, as_vector, scattered, triviality
from gpustab._data.preparation.steps import texts_of
from gpustab._data.scanpy import Scanpy
from gpustab._drawing.colours import palette
from gpustab._ensemble.ensemble import Ensemble, check_ensemble
from gpustab._ensemble.records import Provenance
from gpustab._fitting.ensembles import fit_job
from gpustab._fitting.intake import dataset_for
from gpustab._fitting.options import options_of
from gpustab._pairs.link_rule import check_rule
from gpustab._selection.automatic import plan_choosing
from gpustab._selection.findings import answer_of

KEY = "gpustab"
WITHIN_KEY = "gpustab_sub"
_OF_THE_SEARCH = ("max_nodes", "max_memory")
_SHARED_OPTIONS = ("backend", "n_jobs", "progress", "client")


def annotate(
    adata: Any,
    n_clusters: int | str | None = None,
    *,
    ensemble: Ensemble | None = None,
    prepare: Any = None,
    use_rep: str | None = None,
    reference: Any = None,
    groups: Any = None,
    y: Any = None,
    where: Mapping[str, Any] | None = None,
    alpha: float = 0.1,
    confidence: float | None = None,
    key_added: str | None = None,
    **options: Any,
) -> Cores:
    """Find the cores of an AnnData object's cells, and add them to it in place.

    It gains ``obs["gpustab_cluster"]``; ``obs["gpustab_core"]``, which is the cluster inside a core
    and missing outside; ``obs["gpustab_consensus"]``, ``obs["gpustab_runner_up"]``,
    ``obs["gpustab_p_runner_up"]`` and ``obs["gpustab_part"]``, as in `Cores.items`; colours; and
    ``uns["gpustab"]`` with ``params`` and the per-cluster ``summary`` and verdicts. A seed of over 64
    bits is kept there as text, which ``random_state`` accepts.

    Parameters
    ----------
    ensemble : Ensemble, optional
        One of these cells, such as a candidate's from `select`. Nothing is then fitted.
    reference, groups, y : str or array-like, optional
        As in `fit_ensemble`, or a column of ``obs``. If scanpy's Leiden made the ``reference``,
        the clusterer and its settings come from what scanpy recorded.
    where : dict, optional
        Cluster only the cells that have these values in ``obs``, as in ``{"gpustab_cluster": 3}``. A list
        allows several. The other cells' results are missing.
    key_added : str, optional
        Takes the place of "gpustab" in those keys. With ``where`` it is "gpustab_sub" by default.
    n_clusters : int, "auto" or "segments", optional
        As in `CoreClustering`.
    prepare, use_rep, alpha, confidence, **options
        As in `fit_ensemble` and `find_cores`.

    Returns
    -------
    Cores
    """
    if not is_anndata(adata):
        raise TypeError(f"adata must be an AnnData object, got {type(adata).__name__}")
    if key_added is None:
        key_added = WITHIN_KEY if where else KEY
    if not isinstance(key_added, str):
        raise TypeError(f"key_added must be text, such as 'gpustab'; got {key_added!r}")
    if adata.isbacked and adata.is_view:
        raise ValueError(
            "A view of a backed AnnData cannot take the results. Annotate adata.to_memory(). If "
            "that loses a sparse X, as some versions of anndata do, load the whole file first."
        )
    rule = check_rule(alpha, confidence)
    search: dict[str, Any] = {name: options.pop(name) for name in _OF_THE_SEARCH if name in options}
    search |= {name: value for name, value in options.items() if name in _SHARED_OPTIONS}
    known = {"reference": reference, "groups": groups, "y": y}
    choice = None
    if ensemble is None:
        resampling, execution = options_of(n_clusters, **options)
        intake = partial(
            dataset_for, clusterers=[resampling.clusterer], prepare=prepare, use_rep=use_rep
        )
        data = _within(adata, where, key_added, intake, known) if where else intake(adata, **known)
        job, selection = plan_choosing(data, resampling, execution)
        ensemble = fit_job(job)
        choice = answer_of(selection) if selection else None
    else:
        fitting = {"n_clusters": n_clusters, "prepare": prepare, "where": where} | known | options
        given = [
            name for name, value in fitting.items() if value is not None and name not in search
        ]
        _check_fits(ensemble, adata, given)
        if ensemble.gaps is None:
            search |= {"X": adata, "use_rep": use_rep}
    cores = find_cores(ensemble, *rule, **search)
    write_results(adata, cores, key_added, choice, reference, use_rep)
    return cores


def _within(
    adata: Any, where: Any, key_added: str, intake: Callable[..., Dataset], known: Mapping[str, Any]
) -> Dataset:
    if not isinstance(where, Mapping):
        raise TypeError(
            "where must be a dict from columns of obs to values, such as {'leiden': '3'}."
        )
    chosen = np.ones(adata.n_obs, bool)
    for name, values in where.items():
        if name not in adata.obs:
            raise ValueError(f"where: obs has no column {name!r}, only {list(adata.obs)}")
        if name in (f"{key_added}_cluster", f"{key_added}_core"):
            raise ValueError(f"The results would replace {name!r}. Pass another key_added.")
        chosen &= rows_where(adata.obs[name], texts_of(values))
    if not chosen.any():
        raise ValueError("No cell has all the values of where.")
    of_chosen = {
        role: values
        if values is None or isinstance(values, str)
        else as_vector(role, aligned(role, values, adata.obs_names), adata.n_obs)[chosen]
        for role, values in known.items()
    }
    data = intake(
        adata[chosen].to_memory() if adata.isbacked else adata[chosen].copy(), **of_chosen
    )
    kept = chosen.copy()
    kept[chosen] = True if data.origin.kept is None else data.origin.kept
    return replace(data, origin=data.origin._replace(kept=kept, chosen=chosen, ids=adata.obs_names))


def write_results(
    adata: Any,
    cores: Cores,
    key_added: str,
    choice: str | None,
    reference: Any,
    use_rep: str | None,
) -> None:
    ensemble = check_ensemble(cores.ensemble)
    # Older versions of anndata cannot write the string type that pandas 3 would infer.
    names = pd.Index([str(name) for name in ensemble.cluster_names], dtype=object)
    spread = partial(
        scattered, kept=ensemble.origin.kept if ensemble.n_items < adata.n_obs else None
    )
    scanpy = Scanpy.of(adata).for_reference(reference)
    colours = scanpy.colours_of(spread(cores.reference, fill=NOISE)) or palette(len(names))
    items = cores.items().assign(
        cluster=cores.reference, core=cores.labels, runner_up=cores.runners_up[0]
    )
    for part in ("cluster", "core", "runner_up"):
        codes = spread(items[part].to_numpy(), fill=NOISE)
        adata.obs[f"{key_added}_{part}"] = pd.Categorical.from_codes(codes, names)
        adata.uns[f"{key_added}_{part}_colors"] = colours
    for part, fill in (("consensus", np.nan), ("p_runner_up", np.nan), ("part", NOISE)):
        adata.obs[f"{key_added}_{part}"] = spread(items[part].to_numpy(), fill=fill)
    earlier = _entries(adata.uns.get(key_added))
    params = _entries(earlier.get("params")) | dict.fromkeys(Provenance._fields[1:])
    params |= ensemble.settings | {
        "alpha": cores.alpha,
        "confidence": cores.confidence,
        "choice_of_k": choice,
    }
    params["trivial"] = triviality(cores.reference)
    params["use_rep"] = representation_key(adata, use_rep or ensemble.origin.use_rep)[0]
    params["n_replicates"] = ensemble.n_replicates
    if (seed := ensemble.provenance.seed or 0) >= 2**64:  # HDF5 has no wider integer.
        params["seed"] = str(seed)
    adata.uns[key_added] = earlier | {
        "params": {name: value for name, value in params.items() if value is not None},
        "summary": cores.summary().drop(columns="name", errors="ignore").set_axis(names),
    }


def _entries(value: Any) -> dict[str, Any]:
    """What another tool keeps under the same key, such as Leiden's resolution, stays there."""
    return dict(value) if isinstance(value, Mapping) else {}


def _check_fits(ensemble: Ensemble, adata: Any, fitting_options: list[str]) -> None:
    names = check_ensemble(ensemble).item_names
    if fitting_options:
        raise ValueError(
            f"{fitting_options[0]} cannot change an ensemble that is already fitted. Leave it out."
        )
    is_named = names is not None and not isinstance(names, pd.RangeIndex)
    cells = ensemble.origin.of_items("adata", adata.obs_names, None)
    if ensemble.n_items != len(cells) or (is_named and not cells.equals(names)):
        raise ValueError(
            f"The ensemble's {ensemble.n_items:,} items are not the AnnData's {adata.n_obs:,} cells, in "
            "their order. Annotate adata[ensemble.item_names].copy()."
        )
