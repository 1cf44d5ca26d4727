"""Cores for an AnnData object, written where scanpy looks for them."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from gpustab._cores.cores import Cores, find_cores
from gpustab._data.conversion import is_anndata, representation
from gpustab._data.dataset import Dataset
from gpustab._data.labels import triviality
from gpustab._drawing.colours import palette
from gpustab._ensemble.ensemble import Ensemble, check_ensemble
from gpustab._fitting.ensembles import fit_job
from gpustab._fitting.options import options_of
from gpustab._pairs.link_rule import check_rule
from gpustab._scores.coordinates import coordinates_of_job
from gpustab._scores.separation import record_gaps
from gpustab._selection.chosen_k import plan_choosing_k

_SHARED_OPTIONS = ("backend", "n_jobs", "progress", "client")


def annotate(
    adata: Any,
    n_clusters: int | str | None = None,
    *,
    ensemble: Ensemble | None = None,
    use_rep: str | None = None,
    reference: Any = None,
    groups: Any = None,
    y: Any = None,
    alpha: float = 0.1,
    confidence: float | None = None,
    key_added: str = "gpustab",
    **options: Any,
) -> Cores:
    """Find the cores of an AnnData object's cells, add them to it in place, and return them.

    It gains ``obs["gpustab_cluster"]``; ``obs["gpustab_core"]``, which is the cluster inside a core
    and missing outside; ``obs["gpustab_consensus"]``, ``obs["gpustab_runner_up"]``,
    ``obs["gpustab_p_runner_up"]`` and ``obs["gpustab_part"]``, as in `Cores.items`; colours; and
    ``uns["gpustab"]`` with ``params`` and the per-cluster ``summary`` and verdicts. A seed of over 64
    bits is kept there as text, which ``random_state`` accepts.

    Parameters
    ----------
    ensemble : Ensemble, optional
        One of these cells, such as a candidate's from `select`. Nothing is then fitted.
    use_rep : str, optional
        A key of ``obsm``, or "X". By default the embedding and components that scanpy's neighbour
        graph used; with no graph, "X_pca" if it exists and there are over 50 variables.
    reference, groups, y : str or array-like, optional
        As in `fit_ensemble`, or a column of ``obs``. If scanpy's Leiden made the ``reference``,
        the clusterer and its settings come from what scanpy recorded.
    key_added : str
        Takes the place of "gpustab" in those keys.
    n_clusters : int or "auto", optional
        As in `CoreClustering`.
    alpha, confidence, **options
        As in `fit_ensemble` and `find_cores`.
    """
    if not is_anndata(adata):
        raise TypeError(f"adata must be an AnnData object, got {type(adata).__name__}")
    if not isinstance(key_added, str):
        raise TypeError(f"key_added must be text, such as 'gpustab'; got {key_added!r}")
    if adata.isbacked and adata.is_view:
        raise ValueError(
            "A view of a backed AnnData cannot take the results. Annotate adata.to_memory(). If "
            "that loses a sparse X, as some versions of anndata do, load the whole file first."
        )
    rule = check_rule(alpha, confidence)
    data = Dataset.of(adata, y, groups, reference, use_rep)
    search: dict[str, Any] = {
        name: options.pop(name) for name in ("max_nodes", "max_memory") if name in options
    }
    search |= {name: value for name, value in options.items() if name in _SHARED_OPTIONS}
    if ensemble is None:
        job, selection = plan_choosing_k(data, *options_of(n_clusters, **options))
        ensemble = fit_job(job)
        record_gaps(ensemble, coordinates_of_job(job))
    else:
        fitting = {
            "n_clusters": n_clusters,
            "reference": reference,
            "groups": groups,
            "y": y,
        } | options
        _check_fits(
            ensemble,
            adata,
            [name for name, own in fitting.items() if own is not None and name not in search],
        )
        selection, search["X"] = None, None if "separation" in ensemble.source else data.values
    cores = find_cores(ensemble, *rule, **search)
    # Older versions of anndata cannot write the string type that pandas 3 would infer.
    names = pd.Index([str(name) for name in ensemble.cluster_names], dtype=object)
    colours = (data.scanpy and data.scanpy.colours_of(cores.reference)) or palette(len(names))
    items = cores.items()
    runners_up = items["runner_up"].to_numpy()
    for part, codes in (
        ("cluster", cores.reference),
        ("core", cores.labels),
        ("runner_up", runners_up),
    ):
        adata.obs[f"{key_added}_{part}"] = pd.Categorical.from_codes(codes, names)
        adata.uns[f"{key_added}_{part}_colors"] = colours
    for part in ("consensus", "p_runner_up", "part"):
        adata.obs[f"{key_added}_{part}"] = items[part].to_numpy()
    earlier = _entries(adata.uns.get(key_added))
    params = _entries(earlier.get("params")) | dict.fromkeys(
        ("classifies", "reference_agreement", "dominant_features")
    )
    params["choice_of_k"] = selection and selection._headline()
    params |= ensemble.settings | {"trivial": triviality(cores.reference)}
    params |= {
        "use_rep": representation(adata, use_rep)[0],
        "alpha": alpha,
        "confidence": confidence,
    }
    params["n_replicates"] = ensemble.n_replicates
    if (seed := ensemble.settings.get("seed", 0)) >= 2**64:  # HDF5 has no wider integer.
        params["seed"] = str(seed)
    adata.uns[key_added] = earlier | {
        "params": {name: value for name, value in params.items() if value is not None},
        "summary": cores.summary().drop(columns="name", errors="ignore").set_axis(names),
    }
    return cores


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
    if ensemble.n_items != adata.n_obs or (is_named and not adata.obs_names.equals(names)):
        raise ValueError(
            f"The ensemble's {ensemble.n_items:,} items are not the AnnData's {adata.n_obs:,} cells, in "
            "their order. Annotate adata[ensemble.item_names].copy()."
        )
