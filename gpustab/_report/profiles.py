"""A few sentences on each cluster: what sets it apart, and where its doubt lies."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gpustab._cores.cores import Cores
from gpustab._report.descriptions import Descriptions
from gpustab._report.item_data import ItemData
from gpustab._report.page import Profile
from gpustab._scores.verdicts import HOLDS, SMALLEST_JUDGED, UNCHECKED
from gpustab._utils.wording import joined, percent

MAX_PROFILES = 40
WORTH_SAYING = 0.05
"""The least share of replicates in which something must happen."""
_MAX_PARTNERS = 3
_MAX_DOUBTFUL = 20


def with_cards(sizes: np.ndarray, is_firm: np.ndarray) -> list[int]:
    """The firm clusters first, and of many the largest. Either kind is in its own order."""
    chosen = np.lexsort((-sizes, ~is_firm))[: min(MAX_PROFILES, np.count_nonzero(sizes))]
    return sorted(chosen.tolist(), key=lambda cluster: (not is_firm[cluster], cluster))


def size_of(n_members: int, n_items: int) -> str:
    return f"{n_members:,} {'item' if n_members == 1 else 'items'} ({percent(n_members / n_items)})"


def partners(shares: np.ndarray, least: float) -> list[int]:
    best = np.argsort(-shares, kind="stable")[:_MAX_PARTNERS]
    return best[shares[best] >= least].tolist()


def profiles_of_cores(cores: Cores, known: ItemData, descriptions: Descriptions) -> list[Profile]:
    names = cores.ensemble.cluster_names
    sizes = cores.cluster_sizes
    core_sizes = cores.core_sizes
    is_firm = np.array([verdict.kind in (HOLDS, UNCHECKED) for verdict in cores.judgements])
    return [
        Profile(
            f"Cluster {names[cluster]}",
            str(cores.judgements[cluster]),
            is_firm[cluster],
            f"{size_of(sizes[cluster], len(cores.labels))}, {core_sizes[cluster]:,} in its core.",
            descriptions.of(cluster) + _doubts(cores, known, cluster),
        )
        for cluster in with_cards(sizes, is_firm)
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
    sentences = Descriptions(part, sides[is_shown], sides[is_shown] == 0, 2, 1).of(0, "", "")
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
