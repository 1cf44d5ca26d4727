"""Cores for an AnnData object, written where scanpy looks for them."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from gpustab._cores.cores import Cores, find_cores
from gpustab._data.conversion import column_names, is_anndata, is_sparse, representation
from gpustab._data.dataset import Dataset
from gpustab._data.labels import triviality
from gpustab._drawing.style import distinct_colours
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
    and missing outside; ``obs["gpustab_consensus"]``; their colours; and ``uns["gpustab"]`` with
    ``params`` and the per-cluster ``summary`` and verdicts. A seed of over 64 bits is kept there
    as text, which ``random_state`` accepts.

    Parameters
    ----------
    use_rep : str, optional
        A key of ``obsm``, or "X". By default the embedding and components that scanpy's neighbour
        graph used; with no graph, "X_pca" if it exists and there are over 50 variables.
    reference, groups, y : str or array-like, optional
        As in `fit_ensemble`, or a column of ``obs``.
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
    key, X = representation(adata, use_rep)
    per_cell = {"y": y, "groups": groups, "reference": reference}
    known = (_column(adata, name, value) for name, value in per_cell.items())
    data = Dataset(X, adata.obs_names, column_names(X), was_sparse=is_sparse(X)).labelled(*known)
    search: dict[str, Any] = {
        name: options.pop(name) for name in ("max_nodes", "max_memory") if name in options
    }
    search |= {name: value for name, value in options.items() if name in _SHARED_OPTIONS}
    job, selection = plan_choosing_k(data, *options_of(n_clusters, **options))
    ensemble = fit_job(job)
    record_gaps(ensemble, coordinates_of_job(job))
    cores = find_cores(ensemble, *rule, **search)
    # Older versions of anndata cannot write the string type that pandas 3 would infer.
    names = pd.Index([str(name) for name in ensemble.cluster_names], dtype=object)
    colours = _colours(adata, reference, names)
    for part, codes in (("cluster", cores.reference), ("core", cores.labels)):
        adata.obs[f"{key_added}_{part}"] = pd.Categorical.from_codes(codes, names)
        adata.uns[f"{key_added}_{part}_colors"] = colours
    adata.obs[f"{key_added}_consensus"] = cores.items()["consensus"].to_numpy()
    earlier = _entries(adata.uns.get(key_added))
    params = _entries(earlier.get("params")) | dict.fromkeys(
        ("classifies", "reference_agreement", "dominant_features")
    )
    params["choice_of_k"] = selection and selection._headline()
    params |= ensemble.settings | {"trivial": triviality(cores.reference)}
    params |= {"use_rep": key, "alpha": alpha, "confidence": confidence}
    params["n_replicates"] = ensemble.n_replicates
    if (seed := ensemble.settings["seed"]) >= 2**64:  # HDF5 has no wider integer.
        params["seed"] = str(seed)
    adata.uns[key_added] = earlier | {
        "params": {name: value for name, value in params.items() if value is not None},
        "summary": cores.summary().drop(columns="name", errors="ignore").set_axis(names),
    }
    return cores


def _entries(value: Any) -> dict[str, Any]:
    """What another tool keeps under the same key, such as Leiden's resolution, stays there."""
    return dict(value) if isinstance(value, Mapping) else {}


def _column(adata: Any, name: str, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if value not in adata.obs:
        raise ValueError(f"{name}: obs has no column {value!r}, only {list(adata.obs)}")
    # NumPy's own conversion would turn whole numbers into floats if one were missing.
    return adata.obs[value].astype(object).to_numpy()


def _colours(adata: Any, reference: Any, names: pd.Index) -> list[str]:
    """Those that the user's own clustering already has, so that the plots match."""
    own = {}
    column = adata.obs[reference] if isinstance(reference, str) else reference
    if isinstance(column, pd.Series) and hasattr(column, "cat"):
        categories = map(str, column.cat.categories)
        own = dict(zip(categories, adata.uns.get(f"{column.name}_colors", []), strict=False))
    ours = distinct_colours(len(names))
    return [str(own.get(name, colour)) for name, colour in zip(names, ours, strict=True)]
