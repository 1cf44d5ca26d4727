"""The command's report, for a result in Python."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpustab._cores.cores import Cores
from gpustab._data.conversion import as_floats, is_anndata, is_sparse
from gpustab._data.labels import aligned, as_vector
from gpustab._data.scanpy import Scanpy
from gpustab._drawing.projections import UMAP_AXES, Plane, plane_of_features
from gpustab._explaining.features import Features
from gpustab._report.known import Known
from gpustab._report.of_cores import report_of_cores
from gpustab._report.of_selection import report_of_selection
from gpustab._report.of_votes import report_of_votes
from gpustab._report.page import Run, render
from gpustab._selection.selection import Selection
from gpustab._utils.atomic_writes import replacing
from gpustab._utils.threads import count_threads
from gpustab._voting.votes import Votes


def report(
    result: Cores | Votes | Selection, path: str | os.PathLike, *, X: Any = None, y: Any = None
) -> None:
    """Write one offline page that says what was found, what each cluster is, and what to try next.

    Parameters
    ----------
    result : Cores, Votes or Selection
    path : path
        Of the HTML file.
    X : array-like, DataFrame, sparse matrix or AnnData, optional
        Features that describe the clusters, as in `markers`. Unscaled ones are the easiest to read.
    y : (n,) array-like, optional
        Known classes, or a column of an AnnData's ``obs``.
    """
    if isinstance(result, Cores):
        source = result.ensemble
        known = _known(X, y, n_items := len(result.labels), source.item_names)
        page = report_of_cores(result, known)
        settings = source.settings | {"alpha": result.alpha, "confidence": result.confidence}
        settings["n_replicates"] = getattr(source, "n_replicates", None)
    elif isinstance(result, Votes):
        known = _known(X, y, n_items := len(result.labels), result.item_names)
        page = report_of_votes(result, known, count_threads(-1))
        settings = result._settings | {"n_replicates": result.n_replicates}
    elif isinstance(result, Selection):
        own = next(iter(result.ensembles.values()), None)
        n_items, settings = own.n_items if own else 0, result.settings
        known = _known(X, y, n_items, own.item_names) if own else Known()
        page = report_of_selection(result, known, null_test=result.p_value is not None or None)
    else:
        raise TypeError(
            f"report takes Cores, Votes or a Selection, got {type(result).__name__}. Of an estimator, "
            "pass its cores_ or votes_."
        )
    account = [f"{n_items:,} items"] if n_items else []
    content = render(
        page, Run("gpustab report", account, [], [], settings, lambda step: step.python)
    )
    with replacing(Path(path)) as draft:
        draft.write_bytes(content)


def _known(X: Any, y: Any, n_items: int, item_names: pd.Index | None) -> Known:
    known = Known(item_names=item_names)
    if isinstance(y, str) and is_anndata(X):
        y = X.obs[y]
    if y is not None:
        classes = as_vector("y", aligned("y", y, item_names), n_items)
        words = pd.DataFrame({"class": pd.Categorical(classes)})
        known = known._replace(classes=classes, words=Features.of(words, n_items, None))
    if X is None:
        return known
    features = Features.of(X, n_items, item_names)
    return known._replace(features=features, plane=_plane(X, features, item_names))


def _plane(X: Any, features: Features, item_names: pd.Index | None) -> Plane | None:
    table, names = features.table, None
    if is_anndata(X):
        umap = Scanpy.of(X).umap
        table = pd.DataFrame(as_floats(X) if umap is None else umap, X.obs_names)
        table = aligned("X", table, item_names).to_numpy()
        if umap is not None:
            return Plane(table, UMAP_AXES)
    elif isinstance(table, pd.DataFrame):
        table = table.select_dtypes(["number", "bool"])
        names = list(map(str, table.columns))
    if is_sparse(table) or not table.shape[1]:
        return None
    rows = as_floats(table)
    return plane_of_features(rows, names) if np.isfinite(rows).all() else None
