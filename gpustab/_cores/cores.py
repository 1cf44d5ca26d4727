"""Core clusters: Algorithm 1 of Henelius, Puolamäki, Boström and Papapetrou (2016)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from gpustab._backends import backend_at_hand
from gpustab._cores.clique import DEFAULT_MAX_NODES
from gpustab._cores.clique.bitsets import unpack_rows
from gpustab._cores.clique.streamed import DEFAULT_MAX_MEMORY, Budget
from gpustab._cores.findings import findings_of_cores
from gpustab._cores.links import STEPS_PER_ITEM, EnsembleLinks, links_of
from gpustab._cores.splits import Split, find_splits
from gpustab._data.identities import renamed
from gpustab._data.labels import (
    NOISE,
    encode_classes,
    given_names,
    members_of_clusters,
    triviality,
)
from gpustab._ensemble.ensemble import Ensemble, check_ensemble
from gpustab._ensemble.records import Gaps
from gpustab._fitting.direct_sampling import DirectCounts
from gpustab._fitting.options import Execution
from gpustab._pairs.link_rule import LinkRule
from gpustab._scores import destinations
from gpustab._scores.findings import Findings, Shown
from gpustab._scores.purity import majority_counts, purity
from gpustab._scores.stability import Stability, cluster_stability
from gpustab._scores.verdicts import PARTLY, TRIVIAL, UNKNOWN, UNSTABLE, Verdict, judge
from gpustab._separation.gaps import gaps_given
from gpustab._utils.checks import check_budget, check_count
from gpustab._utils.errors import warn
from gpustab._utils.memory import require_memory
from gpustab._utils.progress import progress_bar
from gpustab._utils.wording import listed, option

if TYPE_CHECKING:
    import networkx as nx

_BYTES_PER_GRAPH_EDGE = 250


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cores(Shown):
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
    """

    labels: np.ndarray
    exact: np.ndarray
    upper_bound: np.ndarray
    alpha: float
    confidence: float | None
    backend: str
    ensemble: Ensemble | DirectCounts
    # If the data were given beside the ensemble, and told more than it knew.
    gaps_of_X: Gaps | None
    n_wanted: int  # If there were too few replicates, how many would do.
    execution: Execution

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
        """Return the share of items whose known class ``y`` is the commonest in their cluster."""
        return purity(self.reference, self._classes(y))

    def core_purity(self, y: Any) -> float:
        """Return `purity` among the items inside cores."""
        return purity(self.labels, self._classes(y))

    def _classes(self, y: Any) -> np.ndarray:
        y = self.ensemble.origin.of_items("y", y, self.ensemble.item_names)
        return encode_classes("y", y, len(self.labels))

    @cached_property
    def stability(self) -> Stability | None:
        """`cluster_stability` of the ensemble; None for directly sampled counts."""
        if not isinstance(self.ensemble, Ensemble):
            return None
        backend = backend_at_hand(self.execution.backend)
        return cluster_stability(self.ensemble, backend=backend, n_jobs=self.execution.n_jobs)

    @property
    def verdicts(self) -> list[str]:
        """For each cluster "holds", or what is so instead."""
        return [str(verdict) for verdict in self.judgements]

    @cached_property
    def judgements(self) -> list[Verdict]:
        if triviality(self.reference):
            return len(self.exact) * [Verdict(TRIVIAL)]
        sizes = self.cluster_sizes, self.core_sizes
        of_one_group = self.ensemble.of_one_group if isinstance(self.ensemble, Ensemble) else ()
        names = self.ensemble.cluster_names
        verdicts = judge(*sizes, names, self.stability, self.gaps, of_one_group)
        if self.n_wanted and {PARTLY, UNSTABLE} & {verdict.kind for verdict in verdicts}:
            return len(verdicts) * [Verdict(UNKNOWN)]
        return verdicts

    @cached_property
    def separation(self) -> pd.DataFrame | None:
        """As `gpustab.separation` gives it. None if the ensemble does not know where its items lie."""
        return self.gaps and self.gaps.table(self.ensemble.origin.numbering)

    @property
    def gaps(self) -> Gaps | None:
        if self.gaps_of_X or not isinstance(self.ensemble, Ensemble):
            return self.gaps_of_X
        return self.ensemble.gaps

    @property
    def cluster_numbers(self) -> np.ndarray:
        """Those in every table. In a fit that follows another they may have gaps, unlike `labels`."""
        return self._numbered(np.arange(len(self.exact)))

    def _numbered(self, positions: Any) -> Any:
        return self.ensemble.origin.numbering.of(positions)

    def rename(self, names: Mapping[Any, str]) -> Self:
        """Name some clusters, as in ``{0: "Students"}``, here and in the ensemble. Return the cores."""
        fit, _ = self._replicated()
        fit.cluster_names = renamed(fit.cluster_names, len(self.exact), fit.origin.numbering, names)
        vars(self).pop("judgements", None)  # They name the clusters that merge.
        return self

    @property
    def _has_names(self) -> bool:
        return given_names(self.ensemble.cluster_names) is not None

    def summary(self, y: Any = None) -> pd.DataFrame:
        """Return a row per cluster: sizes, `stability`, verdict, and given classes ``y``, purities."""
        table = pd.DataFrame({"size": self.cluster_sizes, "core_size": self.core_sizes})
        table["weak_fraction"] = 1 - self.core_sizes / self.cluster_sizes
        table = table.assign(exact=self.exact, upper_bound=self.upper_bound).rename_axis("cluster")
        if self._has_names:
            table.insert(0, "name", self.ensemble.cluster_names)
        if self.stability is not None:
            table = table.join(self.stability.summary().set_axis(table.index))
        if y is not None:
            classes = self._classes(y)
            k = len(table)
            table["purity"] = majority_counts(self.reference, classes, k) / self.cluster_sizes
            table["core_purity"] = majority_counts(self.labels, classes, k) / self.core_sizes
        table["verdict"] = pd.Series(self.verdicts, table.index, object)
        return table.set_axis(pd.Index(self.cluster_numbers, name="cluster"))

    def items(self) -> pd.DataFrame:
        """Return a row per item, under the data's row names.

        ``status`` is "core", "weak" or "noise". ``runner_up`` is the other cluster to which the item
        goes most often, or -1, and ``p_runner_up`` the share of the replicates that drew it in which it
        does. ``part`` is 0 in a core, the group's number in one of the `splits`, and otherwise -1.
        """
        codes = (self.labels < 0).astype(np.int8) + (self.reference < 0)
        status = pd.Categorical.from_codes(codes, pd.Index(["core", "weak", "noise"]))
        columns = {"cluster": self._numbered(self.reference), "status": status}
        table = pd.DataFrame(columns, self.ensemble.item_names)
        if self._has_names:
            names = pd.Index(self.ensemble.cluster_names)
            table.insert(1, "cluster_name", pd.Categorical.from_codes(self.reference, names))
        if self.stability is None:
            return table
        part = np.where(self.labels >= 0, 0, -1)
        for split in self.hidden_groups:
            part[split.items] = split.part
        runner_up, share = self.runners_up
        runner_up = self._numbered(runner_up)
        consensus = self.stability.item_consensus
        return table.assign(consensus=consensus, runner_up=runner_up, p_runner_up=share, part=part)

    def merges(self) -> pd.DataFrame:
        """Return a row per pair of clusters, ``cluster`` and ``other``, with those that merge most first.

        ``share`` is that of the replicates in which most of the one and most of the other lie together.
        """
        table = destinations.merges(self._replicated()[1])
        return table.assign(**{side: self._numbered(table[side]) for side in ("cluster", "other")})

    def splits(self) -> pd.DataFrame:
        """Return a row per group of weak items that would be a core of its own, and is no mere fringe.

        ``part`` numbers a ``cluster``'s groups from 1, as in `items`. ``apart`` is the share of the
        replicates in which the group is not with the core.
        """
        self._replicated()
        rows = [
            (self.cluster_numbers[cluster], part, len(items), apart)
            for cluster, part, items, apart in self.hidden_groups
        ]
        kinds = {"cluster": int, "part": int, "size": int, "apart": float}
        return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)

    def _replicated(self) -> tuple[Ensemble, Stability]:
        if not isinstance(self.ensemble, Ensemble) or self.stability is None:
            raise ValueError(
                "Directly sampled counts keep no replicates. Use fit_ensemble for this."
            )
        return self.ensemble, self.stability

    @cached_property
    def runners_up(self) -> destinations.RunnersUp:
        ensemble, stability = self._replicated()
        n_threads = self.execution.n_threads
        return destinations.runners_up(ensemble, stability.stands_for, n_threads)

    @cached_property
    def hidden_groups(self) -> list[Split]:
        if not isinstance(self.ensemble, Ensemble):
            return []
        rule = LinkRule.of(self.reference, self.alpha, self.confidence)
        on_cpu = Execution("numba", self.execution.n_jobs)
        return find_splits(EnsembleLinks(self.ensemble, rule, on_cpu), self.labels)

    def graph(self, cluster: int) -> "nx.Graph":
        """Return one cluster's links. Nodes are row positions, and their ``core`` attribute a boolean."""
        import networkx as nx

        if check_count("cluster", cluster, minimum=0) not in (numbers := self.cluster_numbers):
            raise ValueError(f"There is no cluster {cluster}: they are {listed(numbers.tolist())}")
        members = np.flatnonzero(self._numbered(self.reference) == cluster)
        require_memory(
            _BYTES_PER_GRAPH_EDGE * len(members) ** 2 // 2,
            f"A networkx graph of {len(members):,} densely linked items",
            "Read blocks of cooccurrence(ensemble, rows, cols) instead.",
        )
        on_cpu = Execution("numba", self.execution.n_jobs)
        links = links_of(self.ensemble, self.alpha, self.confidence, on_cpu).among(members)
        linked = unpack_rows(links, len(members))
        graph: nx.Graph = nx.Graph()
        graph.add_nodes_from((int(i), {"core": bool(self.labels[i] >= 0)}) for i in members)
        graph.add_edges_from(members[np.argwhere(np.triu(linked, 1))].tolist())
        return graph

    def findings(self, y: Any = None) -> Findings:
        """Return what printing and the report say. Given known classes ``y``, that includes the purity."""
        return findings_of_cores(self, y)


def find_cores(
    ensemble: Ensemble | DirectCounts,
    alpha: float = 0.1,
    confidence: float | None = None,
    *,
    X: Any = None,
    use_rep: str | None = None,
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
    X, use_rep : optional
        The data, as in `separation`. An ensemble of another tool's labels needs them, or no cluster
        can be said to hold.
    max_nodes : int
        The search budget for each cluster. Past it, a core is valid but may not be a largest.
    max_memory : int
        Bytes for the links that the search holds, with the same effect if they do not suffice.
        It never takes more than half of what the machine or container has free.
    backend, n_jobs, progress, client
        As in `fit_ensemble`. The cores depend on none of them.

    Returns
    -------
    Cores

    Examples
    --------
    >>> import gpustab as gs
    >>> ensemble = gs.Ensemble.from_labels(50 * [[0, 0, 0, 1], [0, 0, 1, 1]], reference=[0, 0, 0, 1])
    >>> gs.find_cores(ensemble).labels.tolist()
    [0, 0, -1, 1]
    """
    links = links_of(ensemble, alpha, confidence, Execution(backend, n_jobs, client=client))
    budget = Budget(check_budget("max_nodes", max_nodes), check_budget("max_memory", max_memory))
    gaps = None if X is None else gaps_given(check_ensemble(ensemble), X, use_rep)
    n_wanted = links.warn_if_too_few()
    clusters = members_of_clusters(ensemble.reference)
    labels = np.full(len(ensemble.reference), NOISE)
    n_steps = STEPS_PER_ITEM * sum(map(len, clusters))
    with progress_bar(n_steps, "Finding cores", progress) as advance:
        found = links.cores(clusters, budget, advance)
    for cluster, (core, _) in enumerate(found):
        labels[clusters[cluster][core]] = cluster
    upper_bound = np.array([bound for _, bound in found], np.int64)
    exact = upper_bound == [len(core) for core, _ in found]
    if not exact.all():
        warn(
            f"The search budget ran out in clusters {np.flatnonzero(~exact).tolist()}. Their cores "
            "are valid, but larger ones, up to upper_bound, may exist. Raise "
            f"{option('max_nodes')} or {option('max_memory')} to search on."
        )
    return Cores(
        labels=labels,
        exact=exact,
        upper_bound=upper_bound,
        alpha=links.rule.alpha,
        confidence=links.rule.confidence,
        backend=links.backend,
        ensemble=ensemble,
        gaps_of_X=gaps,
        n_wanted=n_wanted,
        execution=Execution(backend, n_jobs),
    )
