"""Two clusterings compared, with their own replicates as the yardstick."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpustab._comparing import fates as kinds
from gpustab._comparing.fates import Fate, fates_of, jaccard_of, rand_index
from gpustab._comparing.sides import Side, model_of, shared_labels, side_of, side_of_model
from gpustab._data.contingency import contingency
from gpustab._data.labels import NOISE
from gpustab._scores.findings import Findings, Shown
from gpustab._utils.wording import clusters, joined

_STANDARD_ERRORS = 2
_FEWEST_EXPECTED = 5
_MAX_SAID = 10
_LIKE_CHANCE = 0.03


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Shown):
    """What `compare` returns.

    Attributes
    ----------
    ari : float
        The adjusted Rand index on the shared items: 1 is the same clustering, and 0 is as by chance.
    clusters : DataFrame
        A row for each cluster ``a`` and each of its partners ``b``, by their names or numbers, with their
        ``jaccard`` index, the ``fate``, and the items that they have in common, ``n_shared``. A cluster that
        is gone or new has no partner. Given results, ``is_real`` says whether the change is beyond what
        their own replicates show.
    flows : DataFrame
        How many shared items each cluster of ``a`` has in each of ``b``. Noise is -1.
    n_shared : int
    """

    ari: float
    clusters: pd.DataFrame
    flows: pd.DataFrame
    n_shared: int
    n_items: tuple[int, int]

    def findings(self) -> Findings:
        """Return what printing and the report say."""
        table = self.clusters
        changes = table[table["fate"] != kinds.SAME]
        is_judged = "is_real" in table
        real = changes[changes["is_real"]] if is_judged else changes
        if len(real):
            n_changed = real["a"].nunique() + real["a"].isna().sum()
            headline = f"{n_changed:,} {'cluster has' if n_changed == 1 else 'clusters have'} "
            headline += "really changed" if is_judged else "changed"
        else:
            headline = (
                "Nothing has changed by more than resampling would"
                if len(changes)
                else "Every cluster is the same"
            )
        figures = f"The adjusted Rand index is {self.ari:.3f}, on {self.n_shared:,} shared items"
        figures += (
            "."
            if {*self.n_items} == {self.n_shared}
            else ", of {:,} and {:,}.".format(*self.n_items)
        )
        remarks = changes_in_words(real)
        if not is_judged and len(changes):
            remarks.append("Labels alone cannot show whether a change is more than chance.")
        elif len(changes) > len(real) > 0:
            remarks.append("The other changes are within what resampling makes by itself.")
        sides = {side: table[side].where(table[side].notna(), "") for side in "ab"}
        shown = table.assign(**sides).set_index("a")
        return Findings(headline, shown, figures, remarks, [figures])


def changes_in_words(changes: pd.DataFrame) -> list[str]:
    sentences = []
    for a, parts in changes[changes["fate"] == kinds.SPLIT].groupby("a", sort=False)["b"]:
        sentences.append(f"Cluster {a} split into {joined(parts.tolist())}.")
    for b, parts in changes[changes["fate"] == kinds.MERGED].groupby("b", sort=False)["a"]:
        sentences.append(f"{clusters(parts.tolist())} merged into {b}.")
    for fate, side in ((kinds.CHANGED, "a"), (kinds.GONE, "a"), (kinds.NEW, "b")):
        if names := changes.loc[changes["fate"] == fate, side].tolist():
            sentences.append(f"{clusters(names)} {'are' if names[1:] else 'is'} {fate}.")
    n_more = len(sentences) - _MAX_SAID
    return (
        [*sentences[:_MAX_SAID], f"There are {n_more:,} more changes."] if n_more > 1 else sentences
    )


def compare(a: Any, b: Any, *, X: Any = None, n_jobs: int | None = -1) -> Comparison:
    """Say what became of each cluster of ``a`` in ``b``, and whether the change is real.

    Parameters
    ----------
    a, b : Cores, Votes, Ensemble, fitted estimator, Model or labels
        Items are matched by name if both have names, and otherwise by position. In labels, -1 is noise,
        and an item whose label is missing is left out.
    X : array-like, frame or AnnData, optional
        Rows that each model or estimator labels, in place of its own items. Use it for fits of different
        items, such as two months' customers.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import gpustab as gs
    >>> gs.compare([0, 0, 1, 1, 1, 1], ["x", "x", "y", "y", "z", "z"]).clusters["fate"].tolist()
    ['same', 'split', 'split']
    """
    models = [None, None] if X is None else [model_of(a), model_of(b)]
    first, second = (
        side_of_model(model, X, n_jobs) if model else side_of(result, argument, n_jobs)
        for argument, result, model in zip("ab", (a, b), models, strict=True)
    )
    if X is not None and not any(models):
        raise TypeError(
            "X is for models and fitted estimators to label, and neither a nor b is one."
        )
    table = contingency(*shared_labels(first, second), (len(first.names), len(second.names)))
    ari = rand_index(table)
    are_fits = X is None and first.is_of_fit and second.is_of_fit
    is_by_position = not (first.has_ids and second.has_ids)
    if are_fits and is_by_position and min(table.shape) > 2 and ari < _LIKE_CHANCE:
        raise ValueError(
            "The items have no ids, and by their row numbers the two agree no more than by chance. So "
            "they seem to be of different items. Give the items ids, or let the two models label the same "
            "rows, with X= in Python or --rows in the command."
        )
    flows = pd.DataFrame(table, [NOISE, *first.names], [NOISE, *second.names])
    return Comparison(
        ari=ari,
        clusters=table_of_fates(fates_of(table), table, first, second),
        flows=flows.rename_axis(index="a", columns="b"),
        n_shared=int(table.sum()),
        n_items=(int(first.is_given.sum()), int(second.is_given.sum())),
    )


def table_of_fates(fates: list[Fate], table: np.ndarray, first: Side, second: Side) -> pd.DataFrame:
    a, b = np.array([fate[:2] for fate in fates], int).reshape(-1, 2).T
    # The last row and column are for no partner, so that -1 finds them.
    jaccard = np.pad(jaccard_of(table), (0, 1))
    found = pd.DataFrame(
        {
            "a": _named(first, a),
            "b": _named(second, b),
            "jaccard": jaccard[a, b],
            "fate": [fate.fate for fate in fates],
            "n_shared": np.pad(table[1:, 1:], (0, 1))[a, b],
        }
    )
    if first.wander is None and second.wander is None:
        return found
    sides = _Judged(table, jaccard, first, second), _Judged(table.T, jaccard.T, second, first)
    return found.assign(is_real=np.array([_is_real(fate, *sides) for fate in fates], bool))


def _named(side: Side, clusters: np.ndarray) -> pd.Series:
    """None where the cluster is -1."""
    return pd.Series(np.array([*side.names.tolist(), None], object)[clusters], dtype=object)


def _is_real(fate: Fate, first: "_Judged", second: "_Judged") -> bool:
    if fate.fate in (kinds.NEW, kinds.MERGED) and second.has_changed(fate.b):
        return True
    return fate.fate not in (kinds.SAME, kinds.NEW) and first.has_changed(fate.a)


class _Judged:
    """The clusters of the table's rows, against those of its columns."""

    def __init__(self, table: np.ndarray, jaccard: np.ndarray, ours: Side, theirs: Side) -> None:
        self.table = table
        self.jaccard = jaccard
        self.ours = ours
        self.theirs = theirs
        self.sizes = np.bincount(ours.labels[ours.is_given] + 1, minlength=len(table))[1:]
        self.share_shared = table.sum() / ours.is_given.sum()

    def has_changed(self, cluster: int) -> bool:
        """Jaccard's distance is a metric, so chance may part two clusters by the sum of their wanders."""
        if not (n_items := self.table[cluster + 1].sum()):
            return bool(
                self.sizes[cluster] * self.share_shared >= _FEWEST_EXPECTED
                or not self.sizes[cluster]
            )
        partner = int(self.jaccard[cluster].argmax())
        distance = 1 - self.jaccard[cluster, partner]
        sides = [
            (self.ours.wander, cluster),
            (self.theirs.wander if distance < 1 else None, partner),
        ]
        known = [wander[at] for wander, at in sides if wander is not None]
        # With one item more on either side, so that a few shared items prove nothing.
        share = (distance * n_items + 1) / (n_items + 2)
        error = np.sqrt(share * (1 - share) / n_items)
        return bool(distance - _STANDARD_ERRORS * error > 2 * np.mean(known or [0]))
