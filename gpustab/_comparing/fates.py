"""What became of each cluster, from the contingency table of two clusterings."""

from typing import NamedTuple

import numpy as np

from gpustab._data.labels import NOISE
from gpustab._scores.stability import RECOVERED

Array = np.ndarray

SAME = "same"
SPLIT = "split"
MERGED = "merged"
CHANGED = "changed"
GONE = "gone"
NEW = "new"
_LEAST_PART = 0.1
_LEAST_LIKENESS = 0.25


class Fate(NamedTuple):
    """Of a cluster and one partner. One that is gone or new has -1 for that."""

    a: int
    b: int
    fate: str


def jaccard_of(table: Array) -> Array:
    """Of each pair of clusters. Row 0 and column 0 of the ``table`` are noise."""
    either = table.sum(axis=1, keepdims=True) + table.sum(axis=0) - table
    return (table / np.maximum(either, 1))[1:, 1:]


def rand_index(table: Array) -> float:
    """The adjusted one. As in scikit-learn, noise counts as one more cluster."""

    def n_pairs(counts: Array) -> float:
        return float((counts * (counts - 1.0)).sum() / 2)

    in_a, in_b = n_pairs(table.sum(axis=1)), n_pairs(table.sum(axis=0))
    chance = in_a * in_b / max(n_pairs(table.sum()), 1)
    most = (in_a + in_b) / 2
    return 1.0 if most == chance else (n_pairs(table) - chance) / (most - chance)


def _pieces(table: Array) -> list[Array]:
    """For each row's cluster, the columns' clusters into which it falls; none unless there are several."""
    shared = table[1:, 1:]
    is_inside = 2 * shared > table.sum(axis=0)[1:]
    found = []
    for counts, inside, size in zip(shared, is_inside, table.sum(axis=1)[1:], strict=True):
        parts = counts[inside]
        is_divided = (
            parts.sum() - parts.max(initial=0) >= _LEAST_PART * size and 2 * parts.sum() > size
        )
        found.append(np.flatnonzero(inside & is_divided))
    return found


def fates_of(table: Array) -> list[Fate]:
    jaccard = jaccard_of(table)
    merged_into = {a: b for b, parts in enumerate(_pieces(table.T)) for a in parts.tolist()}
    fates = []
    for a, parts in enumerate(_pieces(table)):
        likeness = jaccard[a].max(initial=0)
        home = int(table[a + 1].argmax()) - 1
        is_swallowed = home != NOISE and 2 * table[a + 1, home + 1] > table[a + 1].sum()
        if len(parts):
            fates += [Fate(a, b, SPLIT) for b in parts.tolist()]
        elif a in merged_into:
            fates.append(Fate(a, merged_into[a], MERGED))
        elif is_swallowed and jaccard[:, home].max() > RECOVERED >= likeness:
            fates.append(Fate(a, home, MERGED))  # It is too small to change the other.
        elif likeness < _LEAST_LIKENESS:
            fates.append(Fate(a, NOISE, GONE))
        else:
            fates.append(
                Fate(a, int(jaccard[a].argmax()), SAME if likeness > RECOVERED else CHANGED)
            )
    partners = {fate.b for fate in fates}
    return fates + [Fate(NOISE, b, NEW) for b in range(jaccard.shape[1]) if b not in partners]
