"""Groups that hide among a cluster's weak items.

The fringe of a border also holds sets of linked items. What tells a group from those is a gap: when
it leaves the core, hardly any item sides now with the one and now with the other.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpustab._backends.protocol import LabelTable
from gpustab._cores.clique.bitsets import subgraph
from gpustab._cores.clique.solve import largest_clique
from gpustab._cores.clique.streamed import Budget
from gpustab._cores.links import EnsembleLinks
from gpustab._data.labels import NOISE, members_of_clusters

Array = np.ndarray

SMALLEST_GROUP = 8
"""Fewer items fall into a clump by chance too often."""
# An item wavers if it sides with each in over this share of the replicates that part the two.
_WAVERING = 0.1
# A cut through an even cloud moves so that the waverers grow as the root of the items.
_WAVERERS_PER_ROOT = 0.5
# Of those that follow it. A slice of a wider part that leaves the core is no group of its own.
_LEAST_SHARE = 0.8
_MAX_SEARCHED = 1000
_MAX_TRIES = 12
_QUICK_SEARCH = Budget(max_nodes=2000)
_ITEMS_FOR_A_HOME = 64
_MAX_REPLICATES = 200


class Split(NamedTuple):
    cluster: int
    part: int
    items: Array
    apart: float
    """The share of replicates in which the group is not with the core."""


def find_splits(links: EnsembleLinks, core_labels: Array) -> list[Split]:
    splits = []
    for cluster, members in enumerate(members_of_clusters(links.ensemble.reference)):
        groups = list(_groups(links, members, core_labels[members] >= 0))
        groups.sort(key=lambda group: -len(group[0]))
        splits += [Split(cluster, part, *group) for part, group in enumerate(groups, 1)]
    return splits


def _groups(links: EnsembleLinks, members: Array, is_core: Array) -> Iterator[tuple[Array, float]]:
    is_free = ~is_core
    if np.count_nonzero(is_free) < SMALLEST_GROUP:
        return
    table = links.ensemble.table
    weak = members[is_free]
    core_homes = homes_of(table, members[is_core])
    sample = _spread(weak, _MAX_SEARCHED)
    for seed in _linked_sets(links, sample):
        homes = homes_of(table, seed)
        is_known = (homes >= 0) & (core_homes >= 0)
        parting = np.flatnonzero(is_known & (homes != core_homes))
        if len(parting) <= links.rule.alpha * np.count_nonzero(is_known):
            continue
        apart = len(parting) / np.count_nonzero(is_known)
        parting = parting[:_MAX_REPLICATES]
        # The sample rules out most fringes, at a small part of the cost.
        shares = _shares_with(table, parting, homes, sample)
        if not _has_gap(shares, np.isin(sample, seed), len(weak) / len(sample)):
            continue
        shares = _shares_with(table, parting, homes, members)
        is_member = np.isin(members, seed)
        near = np.flatnonzero(is_free & (shares > 0.5))
        if len(sample) < len(weak) and len(near):
            (found, _), *_ = links.cores([members[near]], _QUICK_SEARCH, lambda _: None)
            is_member = np.isin(np.arange(len(members)), near[found])
        if is_free[is_member].all() and _has_gap(shares, is_member):
            is_free &= ~is_member & (shares <= 0.5)
            yield members[is_member], apart


def _linked_sets(links: EnsembleLinks, items: Array) -> Iterator[Array]:
    """The largest, then the largest of the rest, and so on."""
    graph = links.among(items)
    rest = np.arange(len(items))
    for _ in range(_MAX_TRIES):
        if len(rest) < SMALLEST_GROUP:
            return
        found, _ = largest_clique(subgraph(graph, rest), _QUICK_SEARCH.max_nodes)
        if len(found) < SMALLEST_GROUP:
            return
        yield items[rest[found]]
        rest = np.delete(rest, found)


def _has_gap(shares: Array, is_member: Array, items_per_share: float = 1) -> bool:
    """``shares`` say how often each item goes with the group when that leaves the core."""
    size = items_per_share * np.count_nonzero(is_member)
    others = shares[~is_member]
    n_following = items_per_share * np.count_nonzero(others >= 1 - _WAVERING)
    n_wavering = items_per_share * np.count_nonzero(others > _WAVERING) - n_following
    return bool(
        size >= max(SMALLEST_GROUP, _LEAST_SHARE * (size + n_following))
        and n_wavering <= _WAVERERS_PER_ROOT * (size - SMALLEST_GROUP) ** 0.5
    )


def _spread(items: Array, size: int) -> Array:
    return np.sort(np.random.default_rng(0).choice(items, min(size, len(items)), replace=False))


def _drawn_labels(table: LabelTable, replicate: int | slice, items: Array) -> Array:
    """Below noise for an item that was not drawn."""
    is_drawn = table.drawn_bits[replicate, items >> 3] >> (items & 7).astype(np.uint8) & 1
    return np.where(is_drawn, table.labels[replicate, items], NOISE - 1)


def homes_of(table: LabelTable, linked: Array) -> Array:
    """In each replicate, the commonest label of some linked items; -1 if none has a cluster."""
    labels = _drawn_labels(table, slice(None), _spread(linked, _ITEMS_FOR_A_HOME))
    n_alike = sum((labels == column[:, None]) & (column[:, None] >= 0) for column in labels.T)
    return np.maximum(labels[np.arange(len(labels)), np.argmax(n_alike, axis=1)], NOISE)


def _shares_with(table: LabelTable, replicates: Array, homes: Array, items: Array) -> Array:
    n_with, n_drawn = np.zeros((2, len(items)), np.int32)
    for replicate in replicates.tolist():
        labels = _drawn_labels(table, replicate, items)
        n_with += labels == homes[replicate]
        n_drawn += labels >= NOISE
    return n_with / np.maximum(n_drawn, 1)
