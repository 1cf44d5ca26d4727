"""Gives a new fit the numbers and names of an earlier model."""

from typing import Any

import numpy as np

from gpustab._comparing.comparison import changes_in_words, table_of_fates
from gpustab._comparing.fates import GONE, NEW, SAME, fates_of, jaccard_of
from gpustab._comparing.sides import Side, model_of, side_of_model
from gpustab._data.contingency import contingency
from gpustab._data.dataset import Dataset
from gpustab._data.identities import Numbering
from gpustab._data.labels import given_names
from gpustab._ensemble.ensemble import Ensemble


class Follower:
    """It labels the rows before the fit, so that data which the model cannot read are refused at once."""

    def __init__(
        self, earlier: Any, X: Any, data: Dataset, n_jobs: int | None, **options: Any
    ) -> None:
        if (model := model_of(earlier)) is None:
            raise TypeError(
                f"follow must be a fitted estimator or a model from load_model, got {type(earlier).__name__}."
            )
        if data.reference is not None:
            raise ValueError(
                "Your own reference has its numbers and names, and cannot follow a model."
            )
        missing = None if model.contents.recipe.missing == "median" else "drop"
        side = side_of_model(model, X, n_jobs, missing=missing, **options)
        kept = slice(None) if data.origin.kept is None else data.origin.kept
        self.earlier = side._replace(
            labels=side.labels[kept], is_given=side.is_given[kept], wander=None
        )
        self.contents = model.contents

    def renumbered(self, ensemble: Ensemble) -> tuple[Ensemble, list[str]]:
        """Also what changed, in words. Of a split or a merger, the likest pair keeps the number."""
        earlier, is_given = self.earlier, self.earlier.is_given
        shape = len(earlier.names), ensemble.n_clusters
        table = contingency(earlier.labels[is_given], ensemble.reference[is_given], shape)
        jaccard = jaccard_of(table)
        fates = fates_of(table)
        pairs = [fate[:2] for fate in fates if fate.fate not in (GONE, NEW)]
        forebears: dict[int, int] = {}
        for a, b in sorted(pairs, key=lambda pair: -jaccard[pair]):
            if b not in forebears and a not in forebears.values():
                forebears[b] = a
        n_issued = max(self.contents.numbering.n_issued, self.contents.n_clusters)
        numbers, names = [], []
        for cluster in range(ensemble.n_clusters):
            forebear = forebears.get(cluster)
            numbers.append(n_issued if forebear is None else int(self.contents.numbers[forebear]))
            names.append(n_issued if forebear is None else earlier.names[forebear])
            n_issued += forebear is None
        if any(isinstance(name, str) for name in names):
            names = _distinct_texts(names, forebears)
        later = Side(ensemble.reference, np.array(names, object), None, is_given)
        changes = [fate for fate in fates if fate.fate != SAME]
        said = [
            f"{len(forebears):,} of {len(numbers):,} clusters keep the numbers and names that they had."
        ]
        said += changes_in_words(table_of_fates(changes, table, earlier, later))
        order = np.argsort(numbers)
        in_order = np.array(names, object)[order]
        in_order = np.arange(len(names)) if given_names(in_order) is None else in_order
        numbering = Numbering(sorted(numbers), n_issued)
        return ensemble.renumbered(order.argsort(), in_order, numbering), said


def _distinct_texts(names: list[Any], forebears: dict[int, int]) -> list[Any]:
    """A user may have given an old cluster the name that a fresh number would be."""
    taken = {str(names[cluster]) for cluster in forebears}
    return [
        f"{name} (new)" if at not in forebears and str(name) in taken else str(name)
        for at, name in enumerate(names)
    ]
