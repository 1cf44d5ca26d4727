"""Core clusters: Algorithm 1 of Henelius, Puolamäki, Boström and Papapetrou (2016)."""

import html
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpustab._backends import backend_at_hand
from gpustab._cores.clique import DEFAULT_MAX_NODES
from gpustab._cores.clique.bitsets import unpack_rows
from gpustab._cores.clique.streamed import DEFAULT_MAX_MEMORY, Budget
from gpustab._cores.links import STEPS_PER_ITEM, EnsembleLinks, links_of
from gpustab._cores.splits import Split, find_splits
from gpustab._data.labels import (
    NOISE,
    aligned,
    encode_classes,
    members_of_clusters,
    own_names,
)
from gpustab._ensemble.ensemble import Ensemble, check_ensemble
from gpustab._fitting.direct_sampling import DirectCounts
from gpustab._fitting.options import Execution
from gpustab._pairs.link_rule import LinkRule
from gpustab._scores import destinations
from gpustab._scores.headline import Basis, headline
from gpustab._scores.purity import majority_counts, purity
from gpustab._scores.separation import coordinates_of_items, gaps, recorded_separation
from gpustab._scores.stability import Stability, cluster_stability
from gpustab._scores.verdicts import PARTLY, TRIVIAL, UNKNOWN, UNSTABLE, Verdict, judge
from gpustab._utils.checks import check_budget, check_count
from gpustab._utils.errors import warn
from gpustab._utils.memory import require_memory
from gpustab._utils.progress import progress_bar

if TYPE_CHECKING:
    import networkx as nx

_BYTES_PER_GRAPH_EDGE = 250


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cores:
    """The core of each reference cluster, as `find_cores` returns it.

    Attributes
    ----------
    labels : (n,) integer array
        The cluster's number for items inside its core, and -1 for weak items and noise.
    exact : (k,) boolean array
        Whether the core is proven to be a largest one. Its pairs are all linked either way.
    upper_bound : (k,) integer array
        No core of the cluster is larger than this.
    alpha, confidence
        The link rule.
    backend : str
        The backend that counted the pairs.
    ensemble : Ensemble or DirectCounts
    separation : DataFrame or None
        As `separation` gives it. None if the data were not at hand.
    """

    labels: np.ndarray
    exact: np.ndarray
    upper_bound: np.ndarray
    alpha: float
    confidence: float | None
    backend: str
    ensemble: Ensemble | DirectCounts
    separation: pd.DataFrame | None
    _n_wanted: int  # If there were too few replicates, how many would do.
    _execution: Execution

    @property
    def reference(self) -> np.ndarray:
        """Each item's reference cluster; -1 where it is noise."""
        return self.ensemble.reference

    @property
    def weak_fraction(self) -> float:
        """The share of items outside every core. As in the paper, that includes noise."""
        return float(np.mean(self.labels == NOISE))

    @property
    def noise_fraction(self) -> float:
        """The share of items that the reference puts in no cluster."""
        return float(np.mean(self.reference == NOISE))

    @property
    def cluster_sizes(self) -> np.ndarray:
        return np.bincount(self.reference[self.reference >= 0])

    @property
    def core_sizes(self) -> np.ndarray:
        return np.bincount(self.labels[self.labels >= 0])

    def purity(self, y: Any) -> float:
        """The share of items whose known class ``y`` is the commonest in their cluster."""
        return purity(self.reference, self._classes(y))

    def core_purity(self, y: Any) -> float:
        """`purity` among the items inside cores."""
        return purity(self.labels, self._classes(y))

    def _classes(self, y: Any) -> np.ndarray:
        return encode_classes("y", aligned("y", y, self.ensemble.item_names), len(self.labels))

    @cached_property
    def stability(self) -> Stability | None:
        """`cluster_stability` of the ensemble; None for directly sampled counts."""
        if not isinstance(self.ensemble, Ensemble):
            return None
        backend = backend_at_hand(self._execution.backend)
        return cluster_stability(self.ensemble, backend=backend, n_jobs=self._execution.n_jobs)

    @property
    def verdicts(self) -> list[str]:
        """For each cluster "holds", or what is so instead."""
        return [str(verdict) for verdict in self._verdicts]

    @cached_property
    def _verdicts(self) -> list[Verdict]:
        if Basis.of(self.ensemble).trivial:
            return len(self.exact) * [Verdict(TRIVIAL)]
        sizes = self.cluster_sizes, self.core_sizes
        own = judge(*sizes, self.ensemble.cluster_names, self.stability, self.separation)
        if self._n_wanted and {PARTLY, UNSTABLE} & {one.kind for one in own}:
            return len(own) * [Verdict(UNKNOWN)]
        return own

    @property
    def _has_names(self) -> bool:
        return own_names(self.ensemble.cluster_names) is not None

    @property
    def _colours(self) -> list[str] | None:
        """Those that scanpy has for these clusters."""
        return self.ensemble.source.get("colours") if isinstance(self.ensemble, Ensemble) else None

    def _sizes(self) -> pd.DataFrame:
        table = pd.DataFrame(
            {
                "size": self.cluster_sizes,
                "core_size": self.core_sizes,
                "weak_fraction": 1 - self.core_sizes / self.cluster_sizes,
                "exact": self.exact,
                "upper_bound": self.upper_bound,
            }
        ).rename_axis("cluster")
        if self._has_names:
            table.insert(0, "name", self.ensemble.cluster_names)
        return table

    def summary(self, y: Any = None) -> pd.DataFrame:
        """A row per cluster: sizes, `stability`, verdict, and given known classes ``y``, purities."""
        table = self._sizes()
        if self.stability is not None:
            table = table.join(self.stability.summary())
        if y is not None:
            classes = self._classes(y)
            table["purity"] = majority_counts(self.reference, classes, len(table)) / table["size"]
            table["core_purity"] = (
                majority_counts(self.labels, classes, len(table)) / self.core_sizes
            )
        return table.assign(verdict=pd.Series(self.verdicts, table.index, object))

    def items(self) -> pd.DataFrame:
        """A row per item, under the data's row names.

        ``status`` is "core", "weak" or "noise". ``runner_up`` is the other cluster to which the item
        goes most often, or -1, and ``p_runner_up`` the share of the replicates that drew it in which it
        does. ``part`` is 0 in a core, the group's number in one of the `splits`, and otherwise -1.
        """
        codes = (self.labels < 0).astype(np.int8) + (self.reference < 0)
        status = pd.Categorical.from_codes(codes, pd.Index(["core", "weak", "noise"]))
        table = pd.DataFrame(
            {"cluster": self.reference, "status": status}, self.ensemble.item_names
        )
        if self._has_names:
            names = pd.Index(self.ensemble.cluster_names)
            table.insert(1, "cluster_name", pd.Categorical.from_codes(self.reference, names))
        if self.stability is None:
            return table
        part = np.where(self.labels >= 0, 0, -1)
        for split in self._splits:
            part[split.items] = split.part
        runner_up, share = self._runners_up
        consensus = self.stability.item_consensus
        return table.assign(consensus=consensus, runner_up=runner_up, p_runner_up=share, part=part)

    def merges(self) -> pd.DataFrame:
        """A row per pair of clusters, ``cluster`` and ``other``, with those that merge most first.

        ``share`` is that of the replicates in which most of the one and most of the other lie together.
        """
        return destinations.merges(self._replicated[1])

    def splits(self) -> pd.DataFrame:
        """A row per group of weak items that would be a core of its own, and is no border's fringe.

        ``part`` numbers a ``cluster``'s groups from 1, as in `items`. ``apart`` is the share of the
        replicates in which the group is not with the core.
        """
        rows = [(own.cluster, own.part, len(own.items), own.apart) for own in self._splits]
        kinds = {"cluster": int, "part": int, "size": int, "apart": float}
        return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)

    @property
    def _replicated(self) -> tuple[Ensemble, Stability]:
        if not isinstance(self.ensemble, Ensemble) or self.stability is None:
            raise ValueError(
                "Directly sampled counts keep no replicates. Use fit_ensemble for this."
            )
        return self.ensemble, self.stability

    @cached_property
    def _runners_up(self) -> destinations.RunnersUp:
        (ensemble, stability), n_threads = self._replicated, self._execution.n_threads
        return destinations.runners_up(
            ensemble.table, self.reference, stability._stands_for, n_threads
        )

    @cached_property
    def _splits(self) -> list[Split]:
        rule = LinkRule.of(self.reference, self.alpha, self.confidence)
        on_cpu = Execution("numba", self._execution.n_jobs)
        return find_splits(EnsembleLinks(self._replicated[0], rule, on_cpu), self.labels)

    def graph(self, cluster: int) -> "nx.Graph":
        """One cluster's links. Nodes are row positions, and their ``core`` attribute a boolean."""
        import networkx as nx

        if check_count("cluster", cluster, minimum=0) >= len(self.exact):
            raise ValueError(f"There is no cluster {cluster}: they are 0 to {len(self.exact) - 1}")
        members = np.flatnonzero(self.reference == cluster)
        require_memory(
            _BYTES_PER_GRAPH_EDGE * len(members) ** 2 // 2,
            f"A networkx graph of {len(members):,} densely linked items",
            "Read blocks of cooccurrence(ensemble, rows, cols) instead.",
        )
        on_cpu = Execution("numba", self._execution.n_jobs)
        links = links_of(self.ensemble, self.alpha, self.confidence, on_cpu).among(members)
        linked = unpack_rows(links, len(members))
        graph: nx.Graph = nx.Graph()
        graph.add_nodes_from((int(i), {"core": bool(self.labels[i] >= 0)}) for i in members)
        graph.add_edges_from(members[np.argwhere(np.triu(linked, 1))].tolist())
        return graph

    def _headline(self) -> str:
        return headline(self._figures(), Basis.of(self.ensemble))

    def _figures(self) -> str:
        rule = "" if self.confidence is None else f", confidence={self.confidence:g}"
        weak = float(np.mean((self.labels < 0) & (self.reference >= 0)))
        noise = f" and {_percent(self.noise_fraction)} noise" if self.noise_fraction else ""
        return (
            f"Cores at alpha={self.alpha:g}{rule}: {self.core_sizes.sum():,} of "
            f"{len(self.labels):,} items, {_percent(weak)} weak{noise}"
        )

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self._sizes().round(3)}"

    def _repr_html_(self) -> str:
        return (
            f"<p>{html.escape(self._headline())}</p>{self._sizes().round(3).to_html(max_rows=60)}"
        )


def _percent(share: float) -> str:
    return f"{share:.{4 if 0 < share < 0.001 else 1}%}"


def find_cores(
    ensemble: Ensemble | DirectCounts,
    alpha: float = 0.1,
    confidence: float | None = None,
    *,
    X: Any = None,
    max_nodes: int = DEFAULT_MAX_NODES,
    max_memory: int = DEFAULT_MAX_MEMORY,
    backend: str = "auto",
    n_jobs: int | None = -1,
    progress: bool | None = None,
    client: Any = None,
) -> Cores:
    """Find in each reference cluster a largest set whose pairs all stay together.

    Parameters
    ----------
    ensemble : Ensemble or DirectCounts
    alpha : float
        Two items are linked when they stay together with probability at least ``1 - alpha``.
    confidence : float, optional
        Link only pairs for which a binomial test shows that, so that all links hold at once with
        this confidence. The guarantee is about the resampling distribution, not the population.
    X : array-like, optional
        The data, as in `separation`. Without them, no cluster can be said to hold, unless the
        ensemble comes from `CoreClustering`, `select_k`, `annotate` or the command.
    max_nodes : int
        The search budget for each cluster. Past it, a core is valid but may not be a largest.
    max_memory : int
        Bytes for the links that the search holds, with the same effect if they do not suffice.
        It never takes more than half of what the machine or container has free.
    backend, n_jobs, progress, client
        As in `fit_ensemble`. The cores depend on none of them.

    Examples
    --------
    >>> import gpustab as gs
    >>> ensemble = gs.Ensemble.from_labels(50 * [[0, 0, 0, 1], [0, 0, 1, 1]], reference=[0, 0, 0, 1])
    >>> gs.find_cores(ensemble).labels.tolist()
    [0, 0, -1, 1]
    """
    links = links_of(ensemble, alpha, confidence, Execution(backend, n_jobs, client=client))
    budget = Budget(check_budget("max_nodes", max_nodes), check_budget("max_memory", max_memory))
    separation = _separation(ensemble, X)
    n_wanted = links.warn_if_too_few()
    clusters = members_of_clusters(ensemble.reference)
    labels = np.full(len(ensemble.reference), NOISE)
    exact, upper_bound = np.ones(len(clusters), bool), np.zeros(len(clusters), np.int64)
    n_steps = STEPS_PER_ITEM * sum(map(len, clusters))
    with progress_bar(n_steps, "Finding cores", progress) as advance:
        found = links.cores(clusters, budget, advance)
    for cluster, (members, (core, bound)) in enumerate(zip(clusters, found, strict=True)):
        labels[members[core]] = cluster
        exact[cluster], upper_bound[cluster] = len(core) == bound, bound
    if not exact.all():
        warn(
            f"The search budget ran out in clusters {np.flatnonzero(~exact).tolist()}. Their cores "
            "are valid, but larger ones, up to upper_bound, may exist. Raise max_nodes or "
            "max_memory to search on."
        )
    return Cores(
        labels=labels,
        exact=exact,
        upper_bound=upper_bound,
        alpha=links.rule.alpha,
        confidence=links.rule.confidence,
        backend=links.backend,
        ensemble=ensemble,
        separation=separation,
        _n_wanted=n_wanted,
        _execution=Execution(backend, n_jobs),
    )


def _separation(ensemble: Ensemble | DirectCounts, X: Any) -> pd.DataFrame | None:
    if X is None:
        return recorded_separation(ensemble) if isinstance(ensemble, Ensemble) else None
    ensemble = check_ensemble(ensemble)
    found = gaps(ensemble, coordinates_of_items(ensemble, X))
    return None if found is None else found.table()
