"""The command's report, for a result in Python."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from gpustab._comparing.comparison import Comparison
from gpustab._cores.cores import Cores
from gpustab._data.annotations import joined_to
from gpustab._data.blocks import is_finite
from gpustab._data.conversion import as_floats, features_of, is_anndata, is_sparse
from gpustab._data.labels import as_vector
from gpustab._data.preparation.features import levels_of
from gpustab._data.scanpy import Scanpy
from gpustab._drawing.projections import UMAP_AXES, Plane, plane_of_features
from gpustab._explaining.features import Features
from gpustab._explaining.topics import texts_of_items
from gpustab._model.drift import Drift
from gpustab._report.item_data import ItemData, words_among
from gpustab._report.of_changes import report_of_comparison, report_of_drift
from gpustab._report.of_cores import report_of_cores
from gpustab._report.of_selection import report_of_selection
from gpustab._report.of_votes import report_of_votes
from gpustab._report.page import Report, Run, render
from gpustab._report.python_steps import python_step
from gpustab._selection.selection import Selection
from gpustab._utils.atomic_writes import replacing
from gpustab._utils.threads import count_threads
from gpustab._voting.votes import Votes


def report(
    result: Cores | Votes | Selection | Comparison | Drift,
    path: str | os.PathLike,
    *,
    X: Any = None,
    y: Any = None,
    annotations: Any = None,
    texts: Any = None,
    use_rep: str | None = None,
) -> None:
    """Write one offline page that says what was found, what each cluster is, and what to try next.

    Nothing is returned.

    Parameters
    ----------
    result : Cores, Votes, Selection, Comparison or Drift
    path : path
        Of the HTML file.
    X : array-like, DataFrame, sparse matrix or AnnData, optional
        Features that describe the clusters, as in `markers`. Unscaled ones are the easiest to read.
    y : (n,) array-like, optional
        Known classes, or a column of an AnnData's ``obs``.
    annotations : DataFrame, optional
        What else is known of the items, as in `associations`.
    texts : (n,) sequence of str, optional
        As in `topics`, or a column of X. Key words and a few whole texts are then in the page.
    """
    if isinstance(result, Comparison | Drift):
        page = (
            report_of_drift(result) if isinstance(result, Drift) else report_of_comparison(result)
        )
        return _write(page, Run("gpustab report", [], [], [], {}, lambda step: None), path)
    if not isinstance(result, Cores | Votes | Selection):
        raise TypeError(
            "report takes Cores, Votes, a Selection, a Comparison or Drift, got "
            f"{type(result).__name__}. Of an estimator, pass its cores_ or votes_."
        )
    describe = partial(_item_data, X, y, annotations, texts, use_rep)
    fit: Any = result.ensemble if isinstance(result, Cores) else result
    settings = fit.provenance.settings() | {"n_replicates": getattr(fit, "n_replicates", None)}
    if isinstance(result, Cores):
        page = report_of_cores(result, describe(len(result.labels), fit))
        settings |= {"alpha": result.alpha, "confidence": result.confidence}
    elif isinstance(result, Votes):
        page = report_of_votes(result, describe(len(result.labels), fit), count_threads(-1))
    else:
        first = next(iter(result.ensembles.values()), None)
        page = report_of_selection(result, describe(first.n_items, first) if first else ItemData())
    phrase = partial(python_step, result=result)
    run = Run("gpustab report", fit.origin.account, fit.origin.warnings, [], settings, phrase)
    return _write(page, run, path)


def _write(page: Report, run: Run, path: str | os.PathLike) -> None:
    content = render(page, run)
    with replacing(Path(path)) as draft:
        draft.write_bytes(content)


def _item_data(
    X: Any, y: Any, annotations: Any, texts: Any, use_rep: str | None, n_items: int, fit: Any
) -> ItemData:
    known = ItemData(item_names=fit.item_names)
    if y is not None:
        y = fit.origin.of_items("y", _column_or_given(X, y), fit.item_names)
        classes = as_vector("y", y, n_items)
        words = pd.DataFrame({"class": pd.Categorical(classes)})
        known = known._replace(classes=classes, words=Features.of(words, n_items, None))
    if annotations is not None:
        frame, _ = joined_to(fit, n_items, annotations)
        classes_too = (
            frame if known.words is None else pd.concat([known.words.table, frame], axis=1)
        )
        known = known._replace(annotations=frame, words=words_among(classes_too))
    if texts is not None:
        known = known._replace(texts=texts_of_items(fit, n_items, _column_or_given(X, texts)))
    if X is None:
        return known
    features = _without_free_text(Features.of(X, n_items, fit.item_names, fit.origin, use_rep))
    return known._replace(features=features, plane=_plane(X, use_rep, features, fit))


def _column_or_given(X: Any, given: Any) -> Any:
    if isinstance(given, str) and (is_anndata(X) or hasattr(X, "columns")):
        return X.obs[given] if is_anndata(X) else X[given]
    return given


def _without_free_text(features: Features) -> Features:
    """A column of texts has no commonest level, and would be quoted unasked."""
    if not isinstance(table := features.table, pd.DataFrame):
        return features
    is_kept = [
        column.dtype.kind != "O" or bool(levels_of(column, ())) for _, column in table.items()
    ]
    return features._replace(table=table.loc[:, is_kept], names=table.columns[is_kept])


def _plane(X: Any, use_rep: str | None, features: Features, fit: Any) -> Plane | None:
    table = features.table
    names = None
    if is_anndata(X):
        umap = Scanpy.of(X).umap
        chosen = use_rep or fit.origin.use_rep
        points = as_floats(features_of(X, chosen), keeps_narrow=True) if umap is None else umap
        table = fit.origin.of_items(
            "X", pd.DataFrame(points, X.obs_names), fit.item_names
        ).to_numpy()
        if umap is not None:
            return Plane(table, UMAP_AXES)
    elif isinstance(table, pd.DataFrame):
        table = table.select_dtypes(["number", "bool"])
        names = list(map(str, table.columns))
    if is_sparse(table) or not table.shape[1]:
        return None
    rows = as_floats(table, keeps_narrow=True)
    return plane_of_features(rows, names) if is_finite(rows) else None
