"""Do new rows differ from the first by more than sampling would make them, and by enough to matter?"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.irregular import take_rows
from gpustab._data.labels import NOISE
from gpustab._data.moments import Moments
from gpustab._data.preparation.recipe import NewRows, Recipe
from gpustab._model.contents import Contents
from gpustab._model.novelty import UNUSUAL_SHARE
from gpustab._scores.findings import Findings, Shown
from gpustab._utils.wording import joined, listed, two_numbers

Array = np.ndarray

LEVEL = 0.01
"""Of each kind of check, shared among all its tests."""
_SHARE_RATIO = 1.25
_LEAST_SHARE = 0.005
_NOVELTY_RATIO = 1.5
_LEAST_NOVEL = 0.02
_USUAL_NOVEL = 0.01
# In deviations within clusters.
_FEATURE_SHIFT = 0.2
_CLUSTER_SHIFT = 0.3
_FEWEST_ROWS = 5
_MAX_SAID = 5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Drift(Shown):
    """What `Model.drift` returns.

    Attributes
    ----------
    has_drifted : bool
    clusters : DataFrame
        A row per cluster: its ``size`` and ``share`` of the new rows, without novel ones, its
        ``first_share``, and whether its ``share_changed``. If it has moved, ``moved_in`` is the feature in
        which it did most, from ``first_mean`` to ``mean``.
    features : DataFrame
        A row per feature, with those that moved most first: ``first_mean``, ``mean``, its ``shift`` within
        clusters in their deviations, a ``p_value`` that allows for the number of features, and whether it
        ``has_drifted``. Means are in the data's own units. After logarithms they are geometric.
    novel_fraction, first_novel_fraction : float
    has_novelty : bool
        Whether too many rows are novel, or nearly so.
    unchecked : list of str
        The checks that this model cannot make.
    """

    clusters: pd.DataFrame
    features: pd.DataFrame
    novel_fraction: float
    first_novel_fraction: float
    has_novelty: bool
    unchecked: list[str]
    changes: list[str]
    """A sentence for each kind that was found."""
    n_items: int
    mean_word: str

    @property
    def has_drifted(self) -> bool:
        return bool(self.changes)

    def findings(self) -> Findings:
        """Return what printing and the report say."""
        headline = "The new items have drifted" if self.changes else "The new items show no drift"
        table = self.clusters.drop(columns=["moved_in", "first_mean", "mean"], errors="ignore")
        remarks = list(self.changes)
        if self.unchecked:
            remarks.append(f"This model cannot check {joined(self.unchecked)}.")
        novel = f"{self.novel_fraction:.1%} of the {self.n_items:,} new items are novel"
        return Findings(
            headline, table, f"{novel}, and {self.first_novel_fraction:.1%} of the first.", remarks
        )


def drift_of(contents: Contents, rows: NewRows, clusters: Array, novelty: Array) -> Drift:
    """``clusters`` and ``novelty`` are of the rows that were kept."""
    if not len(clusters):
        raise ValueError("Every new row lacks some value, so none can be compared.")
    names = contents.shown_names
    table = _shares(contents, np.where(novelty > 1, NOISE, clusters))
    changed = table[table["share_changed"]]
    changed = changed.loc[abs(changed["share"] - changed["first_share"]).sort_values().index[::-1]]
    changes = _sentence(
        "The share changed for",
        [
            f"cluster {names[at]} ({row.first_share:.1%} to {row.share:.1%})"
            for at, row in changed.iterrows()
        ],
    )
    mean_word = "geometric mean" if rows.recipe.log else "mean"
    mean_word = "normalised mean" if rows.recipe.normalized else mean_word
    unchecked = []
    features = pd.DataFrame(columns=["first_mean", "mean", "shift", "p_value", "has_drifted"])
    if contents.baseline is None:
        unchecked += ["single features", "where the clusters lie"]
    else:
        features, moves = _features_and_moves(rows, contents.baseline, clusters, novelty > 1)
        table = table.join(moves)
        drifted = features[features["has_drifted"]]
        changes += _sentence(
            f"The {mean_word} moved for", [_from_to(*entry) for entry in drifted.iterrows()]
        )
        # A feature that moved everywhere has been said.
        alone = moves[~moves["moved_in"].isin(drifted.index)]
        moved = [
            f"cluster {names[at]} in {_from_to(row.moved_in, row)}" for at, row in alone.iterrows()
        ]
        changes += _sentence("These moved:", moved)
    if contents.reach.usual is None:
        unchecked.append("for items that are nearly novel")
    if rows.recipe.onehot is None and rows.recipe.columns.levels:
        unchecked.append("categories")
    changes += _noise(contents, clusters)
    # The first data's figures are of their clustered items too.
    unlike = _novelty(contents, novelty[clusters >= 0]) if (clusters >= 0).any() else []
    if contents.cluster_names is not None:
        table.insert(0, "name", [str(name) for name in names])
    return Drift(
        clusters=table.set_axis(pd.Index(contents.numbers, name="cluster")),
        features=features,
        novel_fraction=float(np.mean(novelty > 1)),
        first_novel_fraction=float(contents.reach.novel_share[0]),
        has_novelty=bool(unlike),
        unchecked=unchecked,
        changes=changes + unlike,
        n_items=len(clusters),
        mean_word=mean_word,
    )


def _features_and_moves(
    rows: NewRows, first: Moments, clusters: Array, is_novel: Array
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A novel row may have landed in any cluster, so it counts only where the mean of all rows moved too."""
    n_clusters, n_features = first.means.shape
    moments = partial(Moments.of, partial(_encoded, rows), n_features, n_clusters=n_clusters)
    features, moves = _shifts(rows.recipe, first, moments(np.where(is_novel, NOISE, clusters)))
    if is_novel.any():
        of_all, _ = _shifts(rows.recipe, first, every := moments(clusters))
        as_one, _ = _shifts(rows.recipe, first.pooled(), every.pooled())
        is_moved = of_all["has_drifted"].to_numpy() & (as_one["p_value"].to_numpy() < LEVEL)
        for name in ("shift", "p_value", "has_drifted"):
            features[name] = np.where(is_moved, of_all[name], features[name])
        features["mean"] = of_all["mean"].to_numpy()
    return features.iloc[np.lexsort((-abs(features["shift"]), ~features["has_drifted"]))], moves


def _encoded(rows: NewRows, items: Array) -> Any:
    return rows.recipe.encoded(take_rows(rows.values, items))


def _sentence(opening: str, parts: list[str]) -> list[str]:
    n_more = len(parts) - _MAX_SAID
    said = [*parts[:_MAX_SAID], f"{n_more:,} more"] if n_more > 0 else parts
    return [f"{opening} {joined(said)}."] if parts else []


def _from_to(name: Any, row: Any) -> str:
    return f"{name} ({listed(two_numbers(row['first_mean'], row['mean']), ' to ')})"


def _tails(count: Any, n_new: int, first_count: Any, n_first: int) -> tuple[Array, Array]:
    """Fisher's exact test: the chances of a count as low, and of one as high."""
    from scipy.stats import hypergeom

    chance = hypergeom(n_new + n_first, count + first_count, n_new)
    return chance.cdf(count), chance.sf(count - 1)


def _first_sizes(contents: Contents) -> Array:
    return contents.sizes if contents.voted_sizes is None else contents.voted_sizes


def _shares(contents: Contents, clusters: Array) -> pd.DataFrame:
    sizes = np.bincount(clusters + 1, minlength=len(contents.sizes))[1:]
    first = _first_sizes(contents)
    n_first = int(first.sum())
    shares, first_shares = sizes / len(clusters), first[1:] / n_first
    p_values = 2 * np.minimum(*_tails(sizes, len(clusters), first[1:], n_first))
    lower, higher = np.sort([shares, first_shares], axis=0)
    # By the odds, so that a change of a large share matters as much as that of the rest.
    matters = higher * (1 - lower) >= _SHARE_RATIO * lower * (1 - higher)
    is_changed = (p_values * len(sizes) < LEVEL) & matters & (higher - lower >= _LEAST_SHARE)
    columns = {"size": sizes, "share": shares, "first_share": first_shares}
    return pd.DataFrame(columns | {"share_changed": is_changed})


def _is_far_above(share: float, expected: float) -> bool:
    return bool(share >= max(_NOVELTY_RATIO * expected, expected + _LEAST_NOVEL))


def _noise(contents: Contents, clusters: Array) -> list[str]:
    first = _first_sizes(contents)
    share, first_share = float(np.mean(clusters < 0)), first[0] / first.sum()
    _, p_value = _tails(np.sum(clusters < 0), len(clusters), first[0], int(first.sum()))
    if p_value < LEVEL and _is_far_above(share, first_share):
        return [f"More rows are in no cluster: {share:.1%}, against {first_share:.1%}."]
    return []


def _novelty(contents: Contents, novelty: Array) -> list[str]:
    usual = contents.reach.usual
    n_first = int(contents.sizes.sum() if usual is None else usual[1])
    checks = {"novel": (1.0, contents.reach.novel_share[0])}
    checks |= {} if usual is None else {"unusual": (usual[0], UNUSUAL_SHARE)}
    for word, (limit, first_share) in checks.items():
        share = float(np.mean(novelty > limit))
        _, p_value = _tails(
            np.sum(novelty > limit), len(novelty), round(first_share * n_first), n_first
        )
        # The limits were set on the first items, so a few more of any others pass them.
        matters = _is_far_above(share, max(first_share, _USUAL_NOVEL))
        if matters and p_value * len(checks) < LEVEL:
            return [
                f"Many rows are unlike the first data: {share:.1%} are {word}, against {first_share:.1%}. "
                "Check their units, or cluster again."
            ]
    return []


def _p_values(differences: Array, variances: Array, n_rows: Array) -> Array:
    from scipy.stats import t

    scores = np.where(differences == 0, 0, abs(differences) / np.sqrt(variances))
    return np.nan_to_num(2 * t.sf(scores, np.maximum(n_rows - 1, 1)), nan=1)


@np.errstate(all="ignore")  # A cluster may have no new row, and a feature no spread.
def _shifts(recipe: Recipe, first: Moments, new: Moments) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Of the features, and of the clusters that moved. Within clusters, their shares play no part."""
    names = np.array(recipe.encoded_names, object)
    is_number = recipe.columns.is_number
    is_measure = is_number[recipe.variable] if recipe.variable is not None else is_number
    if recipe.onehot is not None:
        is_measure = np.ones(len(names), bool)
    fewer = np.minimum(first.counts, new.counts)
    is_compared = (fewer >= _FEWEST_ROWS) & is_measure & ~np.isin(names, recipe.absent_names)
    rounding = 1e-6 * abs(first.means)  # As of a file that was saved in float32.
    differences = new.means - first.means
    differences = np.where(is_compared & (abs(differences) > rounding), differences, 0)
    # Rare values may leave one side with no spread, so the two sides' mean spread is a floor.
    pooled = (first.variances * first.counts + new.variances * new.counts) / (
        first.counts + new.counts
    )
    separate = first.variances / first.counts + new.variances / new.counts
    variances = np.fmax(separate, pooled * (1 / first.counts + 1 / new.counts))
    variances = np.where(is_compared, variances, 0)
    deviations = np.sqrt((first.variances * first.counts).sum(axis=0) / first.counts.sum(axis=0))

    weights = new.counts * is_compared / (new.counts * is_compared).sum(axis=0)
    overall = np.nansum(weights * differences, axis=0)
    of_overall = np.nansum(np.square(weights) * variances, axis=0)
    p_values = _p_values(overall, of_overall, (fewer * is_compared).sum(axis=0)) * len(names)
    shifts = np.where(overall == 0, 0, overall / deviations)
    in_units = partial(_in_units, recipe)
    features = pd.DataFrame(
        {
            "first_mean": in_units(
                (first.means * first.counts).sum(axis=0) / first.counts.sum(axis=0)
            ),
            "mean": in_units((new.means * new.counts).sum(axis=0) / new.counts.sum(axis=0)),
            "shift": shifts,
            "p_value": p_values.clip(max=1),
            "has_drifted": (p_values < LEVEL) & (abs(shifts) >= _FEATURE_SHIFT),
        },
        pd.Index(names, name="feature"),
    )

    is_sure = _p_values(differences, variances, fewer) * is_compared.sum() < LEVEL
    sizes = np.where(is_sure & is_compared, abs(differences) / deviations, 0)
    moved = np.flatnonzero(sizes.max(axis=1) >= _CLUSTER_SHIFT)
    most = sizes.argmax(axis=1)[moved]
    moves = {"moved_in": names[most], "first_mean": in_units(first.means)[moved, most]}
    moves["mean"] = in_units(new.means)[moved, most]
    return features[is_measure], pd.DataFrame(moves, moved)


def _in_units(recipe: Recipe, means: Array) -> Array:
    """Columns of 0 and 1 for levels come last, and are no logarithms."""
    if not recipe.log or recipe.unit:
        return means
    n_logged = recipe.columns.is_number.sum() if recipe.onehot is not None else means.shape[-1]
    return np.where(np.arange(means.shape[-1]) < n_logged, np.expm1(means), means)
