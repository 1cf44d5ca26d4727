"""The one door through which data enter a fit, prepared or as they came."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpustab._catalogue import CLUSTERERS
from gpustab._clusterers import any_method
from gpustab._clusterers.distances import METRICS_FOR_MISSING, SCALING_METRICS
from gpustab._data.conversion import (
    features_of,
    is_anndata,
    on_host,
    representation_key,
)
from gpustab._data.dataset import Dataset
from gpustab._data.labels import aligned, as_vector
from gpustab._data.preparation.counts import look_like_counts
from gpustab._data.preparation.fitting import Prepared, fit_preparation
from gpustab._data.preparation.rows import known_texts
from gpustab._data.preparation.steps import Needs, Steps
from gpustab._data.table import Table, is_of_cells
from gpustab._utils.wording import IN_COMMAND


def dataset_for(
    X: Any, clusterers: Sequence[Any], prepare: Any, use_rep: str | None, **known: Any
) -> Dataset:
    """``known`` are ``y``, ``groups`` and ``reference``."""
    if isinstance(X, Dataset):
        return X
    if prepare is not None and not hasattr(prepare, "as_steps"):
        raise TypeError(
            f"prepare must be a gpustab.Preparation, got {prepare!r}. Other steps go in a pipeline, "
            "as the clusterer."
        )
    has_reference = known.get("reference") is not None
    if prepare is None and (has_reference or not _are_raw_cells(X, use_rep, clusterers)):
        return Dataset.of(X, use_rep=use_rep, **known)
    steps = Steps() if prepare is None else prepare.as_steps()
    needs = needs_of(clusterers, has_reference)
    data, _ = prepared_dataset(Table.of(X, use_rep), steps, needs, known)
    return replace(data, origin=data.origin._replace(use_rep=use_rep))


def _are_raw_cells(X: Any, use_rep: str | None, clusterers: Sequence[Any]) -> bool:
    """An AnnData of counts with no embedding is prepared unasked, for any of our own clusterers."""
    if not is_anndata(X) or representation_key(X, use_rep)[0] != "X":
        return False
    are_ours = all(any_method(clusterer).name in CLUSTERERS for clusterer in clusterers)
    if not are_ours or needs_of(clusterers, False).keeps_counts or not is_of_cells(X):
        return False
    return look_like_counts(on_host(features_of(X, use_rep)), is_of_cells=True)


def needs_of(clusterers: Iterable[Any], has_reference: bool) -> Needs:
    """What they all need. A user's own clustering was made in the units that the user chose."""
    methods = [any_method(clusterer) for clusterer in clusterers]
    metrics = [method.geometry.metric for method in methods]
    classify = all(method.classifies for method in methods)
    takes_distances = all(method.takes != "features" for method in methods)
    scale_anyway = all(metric in SCALING_METRICS for metric in metrics)
    keeps_units = has_reference or classify or takes_distances or scale_anyway
    return Needs(
        takes_distances=takes_distances,
        takes_missing=all(metric in METRICS_FOR_MISSING for metric in metrics),
        takes_categories=all(metric == "gower" for metric in metrics),
        keeps_units=keeps_units,
        keeps_counts=keeps_units or not {*metrics} <= {"euclidean", "cosine"},
    )


def prepared_dataset(
    table: Table, steps: Steps, needs: Needs, known: Mapping[str, Any]
) -> tuple[Dataset, Prepared]:
    """A column of the table that is ``known``, by its name or itself, is no feature."""
    known = {role: on_host(values) for role, values in known.items() if values is not None}
    named = {
        role: table.locate(name, "label" if role == "y" and IN_COMMAND.get() else role)
        for role, name in known.items()
        if isinstance(name, str)
    }
    if any(at >= table.cells.shape[1] for at in named.values()):
        raise ValueError(
            "Known classes, groups and clusters cannot be features of a sparse matrix."
        )
    vectors = {
        role: as_vector(role, aligned(role, values, table.item_names), len(table.cells))
        for role, values in known.items()
        if role not in named
    }
    copied = [
        at
        for role, vector in vectors.items()
        for at in np.flatnonzero(table.cells.columns == getattr(known[role], "name", None)).tolist()
        if pd.Series(vector, dtype=object).equals(
            pd.Series(table.cells.iloc[:, at].array, dtype=object)
        )
    ]
    marks = [*steps.na_values, *(table.reading.na_values if table.reading else ())]
    texts = {role: known_texts(table, at, marks, role == "reference") for role, at in named.items()}
    needed = {table.names[at]: texts[role] for role, at in named.items() if role != "reference"}
    prepared = fit_preparation(table, steps, needs, needed, [*named.values(), *copied])
    vectors |= {role: text.or_none() for role, text in texts.items()}
    kept = np.asarray(prepared.origin.kept)
    if (names := table.item_names) is None and not kept.all():
        names = pd.RangeIndex(len(kept))
    reference = table.names[named["reference"]] if "reference" in named else known.get("reference")
    data = replace(
        Dataset.of(prepared.features, **{role: vector[kept] for role, vector in vectors.items()}),
        item_names=names if names is None or kept.all() else names[kept],
        feature_names=prepared.recipe.feature_names,
        was_frame=table.is_named,
        scanpy=table.scanpy and table.scanpy.of_cells(kept).for_reference(reference),
        recipe=prepared.recipe,
        origin=prepared.origin,
        measures=prepared.measures,
        solver_scores=prepared.solver_scores,
    )
    return data, prepared
