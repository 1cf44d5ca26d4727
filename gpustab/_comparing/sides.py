"""A clustering to compare, whether it comes as a result, a model or labels."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._cores.cores import Cores
from gpustab._data.conversion import on_host
from gpustab._data.labels import NOISE, as_vector, encode_labels, scattered
from gpustab._ensemble.ensemble import Ensemble
from gpustab._model.model import DROPPED, NOVEL, Model
from gpustab._scores.jaccard import wander_of
from gpustab._utils.limits import MAX_COMPARED_CLUSTERS, check_limit
from gpustab._utils.threads import count_threads
from gpustab._voting.votes import Votes

Array = np.ndarray


class Side(NamedTuple):
    labels: Array
    names: Array
    """Of its clusters."""
    item_names: pd.Index | None
    """None if the items are known only by their positions."""
    is_given: Array
    """For each of those positions or names, whether it has a label."""
    wander: Array | None = None
    """As `wander_of` gives it."""
    is_of_fit: bool = False

    @property
    def has_ids(self) -> bool:
        return self.item_names is not None and not isinstance(self.item_names, pd.RangeIndex)


def model_of(result: Any) -> Model | None:
    """An estimator's, or the model itself."""
    if isinstance(result, Model):
        return result
    return result.fitted_model() if hasattr(result, "fitted_model") else None


def side_of_model(model: Model, X: Any, n_jobs: int | None, **options: Any) -> Side:
    """A novel row is in none of its clusters."""
    rows = model.read(X, **options)
    judged = model.judge(rows, n_jobs)
    labels = np.where(judged.status == NOVEL, NOISE, judged.clusters)
    names = np.array(model.contents.shown_names, object)
    return Side(labels, names, None, judged.status != DROPPED, model.contents.wander)


def side_of(result: Any, argument: str, n_jobs: int | None) -> Side:
    if isinstance(result, Side):
        return result
    if isinstance(result, Model):
        raise TypeError(
            f"{argument} is a model, which has no items. Pass X=, the rows that it is to label."
        )
    result = getattr(result, "cores_", None) or getattr(result, "votes_", result)
    result = result.ensemble if isinstance(result, Cores) else result
    if isinstance(result, Votes):
        names = result.cluster_numbers if result.cluster_names is None else result.shown_names
        return _of_fit(result, result.labels, names, None)
    if isinstance(result, Ensemble):
        wander = wander_of(result.table, result.reference, count_threads(n_jobs))
        return _of_fit(result, result.reference, result.cluster_names, wander)
    labels = on_host(result)
    if np.ndim(labels) != 1:
        raise TypeError(
            f"{argument} must be cores, votes, an ensemble, a fitted estimator, or a label for each item; "
            f"got {type(result).__name__}."
        )
    vector = as_vector(argument, labels, len(labels))
    codes, names = encode_labels(vector)
    check_limit(f"The clusters of {argument}", len(names), MAX_COMPARED_CLUSTERS)
    item_names = labels.index if isinstance(labels, pd.Series) else None
    return Side(codes, names, item_names, ~pd.isna(vector))


def _of_fit(fit: Any, labels: Array, names: Any, wander: Array | None) -> Side:
    check_limit("The clusters", len(names), MAX_COMPARED_CLUSTERS)
    kept = np.ones(len(labels), bool) if fit.origin.kept is None else fit.origin.kept
    whole = scattered(labels.astype(int), kept, NOISE)
    item_names = fit.item_names if kept.all() else fit.origin.ids
    return Side(whole, np.array(names, object), item_names, kept, wander, True)


def shared_labels(a: Side, b: Side) -> tuple[Array, Array]:
    """By name if both have names, and otherwise by position."""
    first, second = np.arange(len(a.labels)), np.arange(len(b.labels))
    if a.item_names is None or b.item_names is None or a.item_names.equals(b.item_names):
        if len(first) != len(second):
            raise ValueError(
                f"One has {len(first):,} items and the other {len(second):,}, and they have no names to be "
                "matched by. Give the items ids, or let two models label the same rows."
            )
    else:
        ours, theirs = a.item_names, b.item_names
        if ours.nlevels == theirs.nlevels == 1 and ours.dtype != theirs.dtype:
            ours, theirs = ours.astype(str), theirs.astype(str)  # A file's ids are text.
        if not (ours.is_unique and theirs.is_unique):
            raise ValueError(
                "Some items have the same name, so they cannot be matched. Give each its own."
            )
        places = theirs.get_indexer(ours)
        first, second = first[places >= 0], places[places >= 0]
    is_shared = a.is_given[first] & b.is_given[second]
    if is_shared.sum() < 2:
        raise ValueError(
            "The two share no items. To compare clusterings of different items, let their models label the "
            "same rows, with X= in Python or --rows in the command."
        )
    return a.labels[first[is_shared]], b.labels[second[is_shared]]
