"""A few sentences on each cluster: what sets it apart, and where its doubt lies."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpustab._cores.cores import Cores
from gpustab._data.disclosure import FEWEST_ROWS, are_too_few
from gpustab._explaining.features import Features
from gpustab._explaining.markers import contrasts
from gpustab._report.item_data import ItemData
from gpustab._report.page import Figure, Profile
from gpustab._scores.verdicts import HOLDS, SMALLEST_JUDGED, UNCHECKED
from gpustab._utils.wording import joined, percent, two_numbers
from gpustab.plots._of_markers import grid_height, grid_of, marker_grid

MAX_PROFILES = 40
WORTH_SAYING = 0.05
"""The least share of replicates in which something must happen."""
_CLEAR_EFFECT, _SOME_EFFECT = 0.5, 0.25
_MAX_MARKERS = 5
_MAX_WORDS = 2
_MAX_PARTNERS = 3
_MAX_DOUBTFUL = 20


class Descriptions:
    """Of the items of each cluster that are ``firm``, against the other clusters."""

    def __init__(
        self, known: ItemData, clusters: np.ndarray, firm: np.ndarray, n_threads: int
    ) -> None:
        # A cluster's firm items are one group, and its others another. So is the noise.
        groups = 2 * (clusters + 1) + firm
        is_shown = (np.bincount(groups) >= FEWEST_ROWS)[groups]
        self.markers = self.words = None
        if known.features is not None:
            of_features = groups[known.feature_rows]
            is_described = ~are_too_few(known.features.table, of_features)[of_features]
            is_shown[known.feature_rows] &= is_described
            self.markers = _contrasts(known.features, of_features, is_described, None, n_threads)
        if known.words is not None:
            self.words = _contrasts(known.words, groups, is_shown, _MAX_WORDS, n_threads)

    def of(self, cluster: int) -> list[str]:
        sentences = []
        if self.words is not None:
            words = self.words[self.words["cluster"] == cluster]
            is_said = (words["effect"] >= _SOME_EFFECT) & (words["auc"] > 0.5)
            sentences += [_commonest(row) for row in words[is_said].itertuples()]
        markers: Any = (
            [] if self.markers is None else self.markers[self.markers["cluster"] == cluster]
        )
        return sentences + (_marked_by(markers[:_MAX_MARKERS]) if len(markers) else [])

    def figures(self, names: Any) -> list[Figure]:
        if self.markers is None or self.markers.empty:
            return []
        grid = grid_of(self.markers, 3)
        caption = "Each cluster's best features. Red is higher than in the other clusters, and blue lower."
        draw = partial(marker_grid, grid, names)
        return [Figure("What sets the clusters apart", caption, draw, grid_height(grid))]


def _contrasts(
    features: Features, groups: np.ndarray, is_shown: np.ndarray, n_top: int | None, n_threads: int
) -> pd.DataFrame | None:
    if not is_shown.any():
        return None
    shown = features if is_shown.all() else features.of_rows(np.flatnonzero(is_shown))
    return contrasts(shown, groups[is_shown] // 2 - 1, groups[is_shown] % 2 == 1, n_top, n_threads)


def _commonest(row: Any) -> str:
    shares = f"{percent(row.mean_inside)}, against {percent(row.mean_outside)}"
    return f"Its commonest {row.feature} is {row.level} ({shares})."


def _against(row: Any) -> str:
    inside, outside = two_numbers(row.mean_inside, row.mean_outside)
    return f"{row.feature} ({inside}, against {outside})"


def _marked_by(markers: pd.DataFrame) -> list[str]:
    clear = markers[markers["effect"] >= _CLEAR_EFFECT]
    shown = clear if len(clear) else markers.head(2)
    sentences = []
    numbers = shown[shown["level"].isna()]
    for word, chosen in (("High", numbers["auc"] > 0.5), ("Low", numbers["auc"] < 0.5)):
        if texts := [*map(_against, numbers[chosen].itertuples())]:
            opening = word if len(clear) else f"Somewhat {word.lower()}"
            sentences.append(f"{opening} in {joined(texts)}.")
    sentences += [_commonest(row) for row in shown[shown["level"].notna()].itertuples()]
    return sentences if len(clear) else ["No single feature sets it apart.", *sentences]


def largest(sizes: np.ndarray) -> list[int]:
    """The clusters that get a profile, in their own order."""
    n_profiles = min(MAX_PROFILES, np.count_nonzero(sizes))
    return np.sort(np.argsort(-sizes, kind="stable")[:n_profiles]).tolist()


def size_of(n_members: int, n_items: int) -> str:
    return f"{n_members:,} {'item' if n_members == 1 else 'items'} ({percent(n_members / n_items)})"


def partners(shares: np.ndarray, least: float) -> list[int]:
    best = np.argsort(-shares, kind="stable")[:_MAX_PARTNERS]
    return best[shares[best] >= least].tolist()


def profiles_of_cores(cores: Cores, known: ItemData, descriptions: Descriptions) -> list[Profile]:
    names = cores.ensemble.cluster_names
    sizes = cores.cluster_sizes
    core_sizes = cores.core_sizes
    return [
        Profile(
            f"Cluster {names[cluster]}",
            str(verdict := cores.judgements[cluster]),
            verdict.kind in (HOLDS, UNCHECKED),
            f"{size_of(sizes[cluster], len(cores.labels))}, {core_sizes[cluster]:,} in its core.",
            descriptions.of(cluster) + _doubts(cores, known, cluster),
        )
        for cluster in largest(sizes)
    ]


def _doubts(cores: Cores, known: ItemData, cluster: int) -> list[str]:
    if (stability := cores.stability) is None:
        return []
    names = cores.ensemble.cluster_names
    sentences = []
    shares = stability.merge_shares(cluster)
    if others := partners(shares, WORTH_SAYING):
        texts = [f"with cluster {names[other]} in {percent(shares[other])}" for other in others]
        sentences.append(f"It merges {joined(texts)} of the resamples.")
    is_weak = (cores.reference == cluster) & (cores.labels < 0)
    for split in cores.hidden_groups:
        if split.cluster == cluster:
            is_weak[split.items] = False
            opening = (
                f"It splits: {len(split.items):,} of its weak items are a group of their own, part "
                f"{split.part}, which leaves the core in {percent(split.apart)} of the resamples."
            )
            described = _described_part(cores, known, cluster, split.items)
            sentences.append(" ".join([opening, *described]))
    runners_up, how_often = cores.runners_up
    counts = np.bincount(runners_up[is_weak & (how_often >= WORTH_SAYING)], minlength=len(names))
    if others := partners(counts, 1):
        texts = [f"{counts[other]:,} towards cluster {names[other]}" for other in others]
        sentences.append(f"Weak items lean elsewhere: {joined(texts)}.")
    if (n_staying := np.count_nonzero(is_weak) - counts.sum()) >= SMALLEST_JUDGED:
        sentences.append(
            f"{n_staying:,} weak items seldom join another cluster: resamples cut them off from the core."
        )
    return sentences


def _described_part(cores: Cores, known: ItemData, cluster: int, items: np.ndarray) -> list[str]:
    sides = np.where(cores.labels == cluster, 1, -1)
    sides[items] = 0
    is_shown = sides >= 0
    part = ItemData(
        features=known.features and known.features.of_rows(is_shown[known.feature_rows]),
        words=known.words and known.words.of_rows(is_shown),
        feature_rows=np.cumsum(is_shown)[known.feature_rows][is_shown[known.feature_rows]] - 1,
    )
    if len(set(sides[known.feature_rows]) - {-1}) < 2:  # The sample missed one of the two.
        part = part._replace(features=None)
    sentences = Descriptions(part, sides[is_shown], sides[is_shown] == 0, 1).of(0)
    return ["The group, against the core:", *sentences] if sentences else []


def doubtful_items(
    known: ItemData, items: np.ndarray, doubt: np.ndarray, columns: dict[str, np.ndarray]
) -> pd.DataFrame:
    """Those of ``items`` with most ``doubt``. That and ``columns`` have a value for every item."""
    shown = items[np.argsort(-doubt[items], kind="stable")[:_MAX_DOUBTFUL]]
    names = shown if known.item_names is None else known.item_names[shown]
    heading = "Row" if known.item_names is None or names.dtype.kind in "iu" else "Item"
    table = {heading: [str(name) for name in names]}
    return pd.DataFrame(table | {name: values[shown] for name, values in columns.items()})


def names_of(clusters: np.ndarray, names: Sequence[object] | np.ndarray) -> np.ndarray:
    return np.array([*map(str, names), "none"], object)[clusters]
