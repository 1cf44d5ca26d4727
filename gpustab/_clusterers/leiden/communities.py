"""The Leiden algorithm (Traag, Waltman and van Eck 2019), for modularity with a resolution.

Nodes move to their best community. Each community is then refined into connected parts, and the
parts are the nodes of the next level. It ends when no two nodes join, and those nodes are the
communities, which are therefore connected. Refinement takes the best join, not a random good one.
"""

from typing import Any, NamedTuple

import numpy as np

from gpustab._clusterers.leiden.graph import Graph
from gpustab._jit.decorators import inline, kernel
from gpustab._jit.scalars import next_uniform
from gpustab._jit.simd import prefetch
from gpustab._utils.threads import end_if_stopped

Array = np.ndarray

_ITERATIONS = 2
_AHEAD = 4
_BLOCK = 2048  # Nodes are shuffled in blocks of so many, whose edges stay in cache.
# Of a node's strength. Without it, rounding could move a node back and forth for ever.
_LEAST_GAIN = 1e-10


class _Tally(NamedTuple):
    """The weight from one node to each group, and a list of its neighbours' groups."""

    sums: Array
    groups: Array


def communities(graph: Graph, resolution: float, seed: int, copies: Array | None = None) -> Array:
    """Numbered from 0. A node may stand for several ``copies`` of a row.

    Each copy is tied to one copy of each neighbour, as far as those last, and otherwise to its own
    kind. So repeating all rows changes nothing, and many copies of one are a community by themselves.
    """
    n_nodes = len(graph.starts) - 1
    strengths = np.empty(n_nodes)
    random_state = np.array([seed], np.uint64)
    _sum_rows(graph, strengths)
    if copies is not None:
        n_ties = np.minimum(copies.repeat(np.diff(graph.starts)), copies[graph.others])
        graph = graph._replace(weights=graph.weights * n_ties.astype(np.float32))
        strengths *= copies
    labels = np.arange(n_nodes, dtype=np.int32)
    for _ in range(_ITERATIONS):
        labels = _iterate(graph, strengths, labels, resolution / strengths.sum(), random_state)
    return labels


def _iterate(
    graph: Graph, strengths: Array, labels: Array, price: float, random_state: Array
) -> Array:
    """A node gains its weight to a community, less ``price`` times both of their strengths."""
    node_of = np.arange(len(labels), dtype=np.int32)
    tally = _Tally(np.zeros(len(labels)), np.empty(len(labels), np.int32))
    while True:
        end_if_stopped()
        n_nodes = len(labels)
        order, spare, parts = np.empty((3, n_nodes), np.int32)
        sizes = np.bincount(labels, minlength=n_nodes)
        totals = np.bincount(labels, strengths, n_nodes)
        _shuffle(order, random_state)
        queue = order.copy()
        is_queued, is_alone = np.ones((2, n_nodes), bool)
        _move_nodes(graph, strengths, price, queue, labels, totals, sizes, spare, is_queued, tally)
        weights = np.empty(n_nodes, np.float32)
        _refine(graph, strengths, price, order, labels, parts, totals, is_alone, weights, tally)
        parts, n_parts = _renumbered(parts)
        if n_parts == n_nodes:
            return node_of
        part_labels = np.empty(n_parts, np.int32)
        part_labels[parts] = labels
        n_edges = graph.starts[-1]
        edges = np.empty(n_edges, np.int32), np.empty(n_edges, np.float32)
        joined = Graph(np.zeros(n_parts + 1, np.int64), *edges)
        _aggregate(graph, parts, np.bincount(parts).cumsum(), spare, tally.sums, joined)
        graph = joined
        strengths = np.bincount(parts, strengths)
        labels = _renumbered(part_labels)[0]
        node_of = parts.take(node_of)


def _renumbered(labels: Array) -> tuple[Array, int]:
    numbers = (np.bincount(labels) > 0).cumsum(dtype=np.int32) - 1
    return numbers.take(labels), int(numbers[-1]) + 1


@kernel
def _sum_rows(graph: Graph, strengths: Array) -> None:
    for node in range(len(strengths)):
        strengths[node] = 0
        for edge in range(graph.starts[node], graph.starts[node + 1]):
            strengths[node] += graph.weights[edge]


@kernel
def _shuffle(order: Array, random_state: Array) -> None:
    for node in range(len(order)):
        place = node - int(next_uniform(random_state) * (node % _BLOCK + 1))
        order[node] = order[place]
        order[place] = node


@inline
def _edges(graph: Graph, node: int) -> range:
    """Unsigned, as are all indices below, which spares Numba's test for negative ones."""
    return range(np.uint64(graph.starts[node]), np.uint64(graph.starts[node + 1]))


@inline
def _look_ahead(graph: Graph, order: Array, at: int) -> None:
    """Nodes come in random order, and waiting for their edges would take most of the time."""
    if at + 2 * _AHEAD < len(order):
        prefetch(graph.starts, order[at + 2 * _AHEAD])
        start = graph.starts[np.uint32(order[at + _AHEAD])]
        for offset in (0, 16, 32):
            prefetch(graph.others, start + offset)
            prefetch(graph.weights, start + offset)


@inline
def _look_up(graph: Graph, node: int, group_of: Array, groups: Array, n_listed: int) -> int:
    """List the neighbours' groups. In a loop of their own, these scattered reads overlap."""
    for edge in _edges(graph, node):
        groups[np.uint64(n_listed)] = group_of[np.uint32(graph.others[edge])]
        n_listed += 1
    return n_listed


@inline
def _add_up(tally: _Tally, weights: Array, n_listed: int) -> None:
    for at in range(np.uint64(n_listed)):
        tally.sums[np.uint32(tally.groups[at])] += weights[at]


@inline
def _best_group(
    tally: _Tally, n_listed: int, totals: Array, cost: float, best: int, gain: float
) -> tuple:
    """``best``, unless another gains more than ``gain``. The tally is emptied."""
    for at in range(np.uint64(n_listed)):
        group = np.uint32(tally.groups[at])
        offered = tally.sums[group] - cost * totals[group]
        tally.sums[group] = 0
        best = int(group) if offered > gain else best
        gain = max(offered, gain)
    return best, gain


@kernel
def _move_nodes(
    graph: Graph,
    strengths: Array,
    price: float,
    queue: Array,
    labels: Array,
    totals: Array,
    sizes: Array,
    unused: Array,
    is_queued: Array,
    tally: _Tally,
) -> None:
    """After a move, only the neighbours that it leaves outside are visited again."""
    n_nodes = n_queued = len(queue)
    head = tail = n_unused = 0
    for label in range(n_nodes):
        unused[n_unused] = label
        n_unused += sizes[label] == 0
    while n_queued:
        _look_ahead(graph, queue, head)
        node = np.int64(queue[head])
        head = (head + 1) * (head + 1 < n_nodes)
        n_queued -= 1
        is_queued[node] = False
        home = np.int64(labels[node])
        strength = strengths[node]
        n_listed = _look_up(graph, node, labels, tally.groups, np.int64(0))
        _add_up(tally, graph.weights[graph.starts[node] :], n_listed)
        sizes[home] -= 1
        totals[home] = totals[home] - strength if sizes[home] else 0
        stay = tally.sums[home] - price * strength * totals[home] + _LEAST_GAIN * strength
        best, gain = _best_group(tally, n_listed, totals, price * strength, home, stay)
        if gain < 0:
            n_unused -= 1
            best = unused[n_unused]
        labels[node] = best
        sizes[best] += 1
        totals[best] += strength
        if best == home:
            continue
        if not sizes[home]:
            unused[n_unused] = home
            n_unused += 1
        others = graph.others[graph.starts[node] :]
        for at in range(np.uint64(n_listed)):
            other = np.uint32(others[at])
            if (tally.groups[at] != best) & ~is_queued[other]:
                queue[tail] = other
                is_queued[other] = True
                tail = (tail + 1) * (tail + 1 < n_nodes)
                n_queued += 1


@kernel
def _refine(
    graph: Graph,
    strengths: Array,
    price: float,
    order: Array,
    labels: Array,
    parts: Array,
    totals: Array,
    is_alone: Array,
    weights: Array,
    tally: _Tally,
) -> None:
    """Each node that is still alone joins the best neighbouring part of its own community."""
    for node in range(len(order)):
        parts[node] = node
        totals[node] = strengths[node]
    for turn, node in enumerate(order):
        _look_ahead(graph, order, turn)
        if not is_alone[node]:
            continue
        n_listed = np.int64(0)
        first = graph.starts[node]
        for at in range(_look_up(graph, np.int64(node), labels, tally.groups, np.int64(0))):
            is_inside = tally.groups[at] == labels[node]
            tally.groups[n_listed] = graph.others[first + at]
            weights[n_listed] = graph.weights[first + at]
            n_listed += is_inside
        for at in range(n_listed):
            tally.groups[at] = parts[np.uint32(tally.groups[at])]
        _add_up(tally, weights, n_listed)
        best, _ = _best_group(tally, n_listed, totals, price * strengths[node], np.int64(node), 0.0)
        if best != node:
            parts[node] = best
            is_alone[best] = False
            totals[best] += strengths[node]


@kernel
def _aggregate(
    graph: Graph, parts: Array, ends: Array, members: Array, sums: Array, joined: Graph
) -> None:
    """The graph of the parts. A part's edges are listed where its row begins, and then summed."""
    for node in range(len(parts)):
        ends[parts[node]] -= 1
        members[ends[parts[node]]] = node
    n_edges: Any = np.int64(0)
    next_member = 0
    for part in range(len(ends)):
        first = last = n_edges
        while next_member < len(members) and parts[members[next_member]] == part:
            _look_ahead(graph, members, next_member)
            member = np.int64(members[next_member])
            start = last
            last = _look_up(graph, member, parts, joined.others, start)
            weights = graph.weights[graph.starts[member] :]
            _add_up(_Tally(sums, joined.others[start:]), weights, last - start)
            next_member += 1
        sums[part] = 0
        for at in range(np.uint64(first), np.uint64(last)):
            other = np.uint32(joined.others[at])
            joined.weights[at] = sums[other]
            sums[other] = 0
        for at in range(np.uint64(first), np.uint64(last)):
            other, weight = joined.others[at], joined.weights[at]
            joined.others[np.uint64(n_edges)] = other
            joined.weights[np.uint64(n_edges)] = weight
            n_edges += weight > 0
        joined.starts[part + 1] = n_edges
