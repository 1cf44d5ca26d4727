"""Where a cluster's links come from: an Ensemble's bit planes, or directly sampled counts."""

from functools import partial
from typing import Any

import numpy as np

from gpustab._backends import get_backend, with_counter
from gpustab._backends.protocol import Backend, Planes
from gpustab._cores.candidate_graph import core_of_cluster, work_of_clusters
from gpustab._cores.clique.bitsets import pack_rows
from gpustab._cores.clique.solve import largest_clique
from gpustab._cores.clique.streamed import Advance, Budget, Core
from gpustab._ensemble.ensemble import Ensemble, check_ensemble
from gpustab._fitting import dask_tools
from gpustab._fitting.direct_sampling import DirectCounts
from gpustab._fitting.options import Execution
from gpustab._pairs.each_cluster import map_clusters
from gpustab._pairs.link_rule import LinkRule
from gpustab._pairs.shared_draws import warn_if_kept_apart, warn_if_too_few
from gpustab._utils.errors import warn
from gpustab._utils.memory import require_memory

_TOO_FEW = "pairs that always agree may still not be linked, so cores come out too small"


# Progress counts an item when its links are known, and again when its cluster has been searched.
STEPS_PER_ITEM = 2


class EnsembleLinks:
    def __init__(self, ensemble: Ensemble, rule: LinkRule, execution: Execution) -> None:
        self.ensemble = ensemble
        self.rule = rule
        self.client = execution.client
        self.asked_backend = execution.backend
        self.n_threads = execution.n_threads
        self.local = get_backend(execution.local_backend, self.n_threads)
        self.backend = self.local.name
        self.needed = rule.needed(ensemble.n_replicates)

    def warn_if_too_few(self) -> int:
        least_present = self.rule.least_present()
        if least_present:
            warn_if_kept_apart(self.ensemble, "they cannot share a core", self.ensemble.reference)
        return warn_if_too_few(self.ensemble, least_present, self.rule.n_pairs, _TOO_FEW)

    def among(self, items: np.ndarray) -> np.ndarray:
        planes = self._pack(items)
        return self.local.link(planes, planes, self.needed)

    def cores(self, clusters: list[np.ndarray], budget: Budget, advance: Advance) -> list[Core]:
        n_planes, n_words = self.ensemble.table.planes_shape
        largest = max(map(len, clusters), default=0)
        what = f"The bit planes of a cluster of {largest:,} items"
        require_memory(4 * n_planes * n_words * largest, what, "Use fewer replicates.")
        if self.client is not None:
            return self._cores_on_workers(clusters, budget, advance)
        work = work_of_clusters(list(map(len, clusters)), self.ensemble.n_replicates)
        search = partial(self._cores_on_threads, clusters, budget, advance)
        return with_counter(self.asked_backend, self.n_threads, work, search)

    def _cores_on_threads(
        self, clusters: list[np.ndarray], budget: Budget, advance: Advance, counter: Backend
    ) -> list[Core]:
        self.backend = counter.name
        budget = budget.shared_by(sum(len(items) ** 2 for items in clusters))

        def find(planes: Any) -> Core:
            core = core_of_cluster(planes, self.needed, counter, self.n_threads, budget, advance)
            advance(planes.n_items)
            return core

        return map_clusters(find, counter, self.ensemble.table, clusters, self.n_threads)

    def _pack(self, items: np.ndarray) -> Any:
        return self.local.pack(self.ensemble.table, items)

    def _cores_on_workers(
        self, clusters: list[np.ndarray], budget: Budget, advance: Advance
    ) -> list[Core]:
        tools = dask_tools(self.client)
        cores = list[Core]()
        backends = set()

        def keep(result: tuple[Core, str]) -> None:
            advance(STEPS_PER_ITEM * len(clusters[len(cores)]))
            cores.append(result[0])
            backends.add(result[1])

        tasks = ((self._pack(items), self.needed, self.asked_backend, budget) for items in clusters)
        n_workers = len(tools.threads_of_workers(self.client))
        tools.map_cluster(self.client, _core_on_worker, tasks, n_workers, keep)
        self.backend = "+".join(sorted(backends)) or self.backend
        return cores


def _core_on_worker(
    planes: Planes, needed: np.ndarray, backend: str, budget: Budget
) -> tuple[Core, str]:
    from gpustab._fitting.dask import threads_of_this_worker

    n_threads = threads_of_this_worker()

    def find(counter: Backend) -> tuple[Core, str]:
        words = np.require(planes.words, requirements=["C", "W"])
        held = counter.hold(planes._replace(words=words))
        core = core_of_cluster(held, needed.copy(), counter, n_threads, budget, lambda _: None)
        return core, counter.name

    work = work_of_clusters([planes.n_items], len(needed) - 1)
    return with_counter(backend, n_threads, work, find)


class DirectLinks:
    backend = "numpy"

    def __init__(self, counts: DirectCounts, rule: LinkRule) -> None:
        self.counts = counts
        self.rule = rule
        self.n_samples = counts.settings["n_samples"]
        self.needed = rule.needed_without_prior(self.n_samples)

    def warn_if_too_few(self) -> int:
        if self.needed[-1] <= self.n_samples:
            return 0
        enough = self.rule.least_present()
        warn(f"{self.n_samples:,} samples are too few: {_TOO_FEW}. Use at least {enough:,}.")
        return enough

    def among(self, items: np.ndarray) -> np.ndarray:
        block = np.ix_(items, items)
        return pack_rows(self.counts.together[block] >= self.needed[self.counts.present[block]])

    def cores(self, clusters: list[np.ndarray], budget: Budget, advance: Advance) -> list[Core]:
        return [largest_clique(self.among(items), budget.max_nodes) for items in clusters]


def links_of(
    source: Any, alpha: float, confidence: float | None, execution: Execution
) -> EnsembleLinks | DirectLinks:
    if isinstance(source, DirectCounts):
        return DirectLinks(source, LinkRule.of(source.reference, alpha, confidence))
    rule = LinkRule.of(check_ensemble(source).reference, alpha, confidence)
    return EnsembleLinks(source, rule, execution)
