"""Maximum clique, for graphs that are nearly complete.

Such a graph has few *conflicts*, that is missing links, and a largest clique is what remains
when a smallest set of vertices covering all conflicts is dropped.
"""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpustab._cores.clique.bitsets import pack_rows
from gpustab._cores.clique.solve import largest_clique
from gpustab._data.conversion import is_sparse
from gpustab._utils.checks import check_budget
from gpustab._utils.errors import warn
from gpustab._utils.memory import require_memory

DEFAULT_MAX_NODES = 1_000_000


@dataclass(frozen=True, kw_only=True)
class Clique:
    """What `max_clique` found.

    Attributes
    ----------
    members : list
        Row numbers of a matrix, or nodes of a networkx graph.
    exact : bool
        Whether no clique is larger.
    upper_bound : int
        No clique is larger than this.
    """

    members: list[Any]
    exact: bool
    upper_bound: int


def max_clique(graph: Any, *, max_nodes: int = DEFAULT_MAX_NODES) -> Clique:
    """Return a `Clique`: a largest set of vertices that are all linked to each other.

    Parameters
    ----------
    graph : symmetric boolean matrix or networkx.Graph
        Self-links and edge weights are ignored. Ties are broken the same way every time.
    max_nodes : int
        The search budget. Past it, the result is a valid clique with a bound, and a warning.

    Examples
    --------
    >>> import gpustab as gs
    >>> gs.max_clique([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
    Clique(members=[0, 1], exact=True, upper_bound=2)
    """
    max_nodes = check_budget("max_nodes", max_nodes)
    linked, nodes = _as_adjacency(graph)
    positions, upper_bound = largest_clique(pack_rows(linked), max_nodes)
    if len(positions) < upper_bound:
        warn(
            f"The search budget ran out at a clique of {len(positions)}; one of up to "
            f"{upper_bound} may exist. Raise max_nodes to search on."
        )
    members = [nodes[position] for position in positions.tolist()]
    return Clique(members=members, exact=len(members) == upper_bound, upper_bound=upper_bound)


def _as_adjacency(graph: Any) -> tuple[np.ndarray, Any]:
    nx = sys.modules.get("networkx")
    if nx is not None and isinstance(graph, nx.Graph):
        if graph.is_directed():
            raise TypeError("graph must be undirected; convert it with graph.to_undirected()")
        require_memory(len(graph) ** 2, f"A graph of {len(graph):,} nodes", "Search its parts.")
        position = {node: index for index, node in enumerate(graph)}
        linked = np.zeros((len(graph), len(graph)), bool)
        for node, neighbours in graph.adjacency():
            linked[position[node], [position[other] for other in neighbours]] = True
        return linked, list(graph)
    if is_sparse(graph):
        n_bytes = graph.shape[0] ** 2 * graph.dtype.itemsize
        require_memory(n_bytes, f"A graph of {graph.shape[0]:,} nodes", "Search its parts.")
        graph = graph.toarray()
    matrix = np.asarray(graph)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"graph must be a square matrix or a networkx.Graph, got {matrix.shape}")
    linked = matrix.astype(bool, copy=False)
    if matrix.dtype != bool and not np.array_equal(linked, matrix):
        raise ValueError("graph must hold True and False; for probabilities, pass P >= 1 - alpha")
    if not np.array_equal(linked, linked.T):
        row, col = np.argwhere(linked != linked.T)[0]
        raise ValueError(f"graph must be symmetric, but [{row}, {col}] differs from [{col}, {row}]")
    return linked, range(len(linked))
