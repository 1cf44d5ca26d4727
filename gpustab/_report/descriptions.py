"""What each cluster is: its markers, commonest words, means and texts, as far as they may be shown."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.conversion import is_sparse
from gpustab._data.disclosure import FEWEST_ROWS, are_too_few
from gpustab._explaining.features import Column, Features
from gpustab._explaining.markers import contrasts
from gpustab._explaining.topics import topics_of
from gpustab._report.item_data import ItemData
from gpustab._report.page import Figure
from gpustab._utils.wording import joined, percent, two_numbers
from gpustab.plots._of_markers import grid_height, grid_of, marker_grid

_CLEAR_EFFECT, _SOME_EFFECT = 0.5, 0.25
_MAX_MARKERS = 5
_MAX_BRIEF = 3
_MAX_WORDS = 2
_MAX_PROFILED = 200
_MAX_LEVELS = 12
_MAX_QUOTED = 200


class Descriptions:
    """Markers and texts are of each cluster's ``firm`` items. Words and means are of the whole cluster."""

    def __init__(
        self,
        known: ItemData,
        clusters: np.ndarray,
        firm: np.ndarray,
        n_clusters: int,
        n_threads: int,
    ) -> None:
        # A cluster's firm items are one group, and its others another. So is the noise.
        groups = 2 * (clusters + 1) + firm
        self.is_shown = (np.bincount(groups) >= FEWEST_ROWS)[groups]
        self.known = known
        self.clusters = clusters
        self.features = known.features and known.features.without_coordinates()
        self.markers = self.words = self.topics = None
        if self.features is not None:
            of_features = groups[known.feature_rows]
            self.features = self.features._replace(groups=of_features)
            is_described = ~are_too_few(self.features.table, of_features)[of_features]
            self.is_shown[known.feature_rows] &= is_described
            self.markers = _contrasts(self.features, of_features, is_described, None, n_threads)
        if known.words is not None:
            self.words = _contrasts(known.words, groups | 1, self.is_shown, _MAX_WORDS, n_threads)
        if known.texts is not None:
            self.topics = topics_of(np.where(firm, clusters, -1), n_clusters, known.texts)

    @cached_property
    def _best_markers(self) -> dict[Any, pd.DataFrame]:
        if self.markers is None:
            return {}
        return dict(iter(self.markers.groupby("cluster").head(_MAX_MARKERS).groupby("cluster")))

    def _words_of(self, cluster: int) -> list[Any]:
        if (words := self.words) is None:
            return []
        is_said = (
            (words["cluster"] == cluster) & (words["effect"] >= _SOME_EFFECT) & (words["auc"] > 0.5)
        )
        return list(words[is_said].itertuples())

    def of(
        self, cluster: int, of_firm: str = "In its core:", of_whole: str = "In the whole cluster:"
    ) -> list[str]:
        sentences = []
        if self.topics is not None:
            _, words, typical = self.topics.iloc[cluster]
            sentences += (
                [f"Key words{' of its core' if of_firm else ''}: {', '.join(words)}."]
                if words
                else []
            )
            sentences += [f"“{_shortened(text)}”" for text in typical]
        if words := self._words_of(cluster):
            sentences.append(" ".join([of_whole, *map(_commonest, words)]).strip())
        if (markers := self._best_markers.get(cluster)) is not None:
            sentences.append(" ".join([of_firm, *_marked_by(markers)]).strip())
        return sentences

    def in_brief(self, cluster: int) -> str:
        parts = [] if self.topics is None else [", ".join(self.topics["words"].iloc[cluster])]
        parts += [
            f"{row.feature}: {row.level} ({percent(row.mean_inside)})"
            for row in self._words_of(cluster)
        ]
        if (markers := self._best_markers.get(cluster)) is not None:
            best = markers[markers["effect"] >= _SOME_EFFECT].head(_MAX_BRIEF)
            parts.append(", ".join(map(_briefly, best.itertuples())))
        return "; ".join(filter(None, parts))

    def means(self) -> pd.DataFrame | None:
        """A row for all items, at -1, and for each cluster. A category has the share of each common level."""
        features = self.features
        if features is None or is_sparse(features.table) or len(features.names) > _MAX_PROFILED:
            return None
        if not isinstance(self.known.feature_rows, slice) or not self.is_shown.any():
            return None
        columns = [*features.columns(), *(self.known.words.columns() if self.known.words else ())]
        clusters = self.clusters[self.is_shown]
        means = {"n_items": pd.Series(clusters).value_counts()}
        means["n_items"][-1] = len(clusters)
        for name, values in (entry for column in columns for entry in _averaged(column)):
            shown = pd.Series(values[self.is_shown])
            means[name] = shown.groupby(clusters).mean()
            means[name][-1] = shown.mean()
        return pd.DataFrame(means).sort_index()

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


def _averaged(column: Column) -> list[tuple[str, np.ndarray]]:
    if column.levels is None:
        return [(str(column.name), column.values)]
    if len(column.levels) > _MAX_LEVELS:
        return []
    is_missing = np.isnan(column.values)
    return [
        (f"{column.name}={level}", np.where(is_missing, np.nan, column.values == code))
        for code, level in enumerate(column.levels)
        if np.count_nonzero(column.values == code) >= FEWEST_ROWS
    ]


def _briefly(row: Any) -> str:
    if pd.notna(row.level):
        return f"{row.feature}: {row.level}"
    return f"{'high' if row.auc > 0.5 else 'low'} {row.feature}"


def _shortened(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= _MAX_QUOTED else f"{text[:_MAX_QUOTED]}…"
