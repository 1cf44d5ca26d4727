"""Algorithm 2 of Henelius et al. (2016): co-occurrence from the population, not from resamples.

Each pair of items is clustered together with n - 2 fresh rows from the population. All pairs share
each set of fresh rows, so it is prepared once; a pair's samples are still independent of each other.
"""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpustab._backends.rows import distinct_rows
from gpustab._clusterers.protocol import Samples
from gpustab._data.conversion import as_floats, as_matrix, as_pandas, is_anndata, item_names
from gpustab._data.dataset import Dataset
from gpustab._data.labels import aligned, as_vector, members_of_clusters
from gpustab._data.origin import Origin
from gpustab._data.table import Table
from gpustab._ensemble.records import Provenance
from gpustab._fitting.ensembles import fit_reference, provenance_of
from gpustab._fitting.executors import run_locally, run_once
from gpustab._fitting.intake import dataset_for
from gpustab._fitting.job import Job, plan_job
from gpustab._fitting.options import Execution, Resampling
from gpustab._fitting.runner import ATTEMPTS, Runner
from gpustab._fitting.workers import Local
from gpustab._utils.checks import check_count
from gpustab._utils.errors import warn
from gpustab._utils.memory import require_memory
from gpustab._utils.progress import progress_bar

_PAIRS_PER_TASK = 256
_BYTES_PER_PAIR = 100

Sampler = Callable[[int, np.random.Generator], tuple[np.ndarray, np.ndarray | None]]
"""Gives so many fresh rows, and their classes."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DirectCounts:
    """Pair counts from `sample_pairs`. Pass them to `find_cores` in place of an Ensemble.

    Attributes
    ----------
    together, present : (n, n) int32 arrays
        Only pairs inside one reference cluster are sampled; the others are 0 in both.
    reference, cluster_names, item_names, settings
        As in `Ensemble`.
    """

    together: np.ndarray
    present: np.ndarray
    reference: np.ndarray
    cluster_names: np.ndarray
    item_names: pd.Index | None
    provenance: Provenance
    origin: Origin

    @property
    def settings(self) -> dict[str, Any]:
        return self.provenance.settings()

    def __repr__(self) -> str:
        return f"DirectCounts({self.present.max():,} samples a pair, {len(self.reference):,} items)"


def sample_pairs(
    X: Any,
    n_clusters: int | None = None,
    *,
    population: Any,
    y: Any = None,
    reference: Any = None,
    clusterer: Any = None,
    prepare: Any = None,
    use_rep: str | None = None,
    n_samples: int = 100,
    n_jobs: int | None = -1,
    progress: bool | None = None,
    random_state: Any = None,
) -> DirectCounts:
    """Estimate how often each pair stays together when all *other* items are drawn afresh.

    This takes one fit for each pair and sample, so it suits a few hundred items. Before starting
    it prints the number of fits and an estimate of the time, unless ``progress=False``.

    Parameters
    ----------
    population : (N, d) array-like, or function
        Rows to draw from with replacement, or ``f(n, generator)`` that returns n new rows. Given
        ``y``, a pair of rows and their classes, or a function that returns such a pair. A
        DataFrame with the column names of ``X`` is matched by name.
    n_samples : int
        Fits for each pair. An estimate near 0.9 has standard error ``0.3 / sqrt(n_samples)``.
    X, n_clusters, y, reference, clusterer, prepare, use_rep, n_jobs, progress, random_state
        As in `fit_ensemble`. The population is prepared as X is.

    Returns
    -------
    DirectCounts
    """
    n_samples = check_count("n_samples", n_samples)
    resampling = Resampling(clusterer, n_clusters, "bootstrap", n_samples, random_state)
    data = dataset_for(X, [clusterer], prepare, use_rep, y=y, reference=reference).converted()
    job = plan_job(data, resampling, Execution("numba", n_jobs))
    n_items = data.n_items
    if job.method.takes != "features":
        raise ValueError("Fresh rows have no precomputed distances; pass features and a metric")
    require_memory(
        _BYTES_PER_PAIR * n_items**2, f"The pairs of {n_items:,} items", "Use fit_ensemble."
    )
    place = Local(job)
    (labels, cluster_names, _), agreement = fit_reference(place)
    work = _PairFits(place.runner, _as_sampler(population, data), labels)
    if len(work.pairs) and n_items < 3:
        raise ValueError("X needs at least 3 rows, as each pair is fitted with n - 2 fresh ones")
    counts = np.zeros((2, len(work.pairs)), np.int32)
    n_tasks = n_samples * work.tasks_per_sample
    if n_tasks and progress is not False:
        _state_cost(work, n_samples)
    with progress_bar(n_tasks, "Clustering pairs", progress) as advance:

        def add(results: list[tuple[slice, np.ndarray]]) -> None:
            for part, outcomes in results:
                counts[:, part] += outcomes
                advance(1)

        run_locally(work, range(n_tasks), job.problem.n_threads, add)
    if n_dropped := int((n_samples - counts[1]).sum()):
        warn(f"{n_dropped:,} samples were dropped, because each failed {ATTEMPTS} times in a row.")
    matrices = np.zeros((2, n_items, n_items), np.int32)
    first, second = work.item_pairs.T
    matrices[:, first, second] = matrices[:, second, first] = counts[:, work.pair_of_items]
    matrices[:, np.arange(n_items), np.arange(n_items)] = n_samples
    return DirectCounts(
        together=matrices[0],
        present=matrices[1],
        reference=labels,
        cluster_names=cluster_names,
        item_names=data.item_names,
        provenance=provenance_of(job)._replace(
            resampler="population", reference_agreement=agreement, n_samples=n_samples
        ),
        origin=data.origin,
    )


def _as_sampler(population: Any, data: Dataset) -> Sampler:
    if callable(population):
        return lambda n_rows, generator: _split_classes(population(n_rows, generator), data)
    rows, classes = _split_classes(population, data)

    def draw(n_rows: int, generator: np.random.Generator) -> Any:
        chosen = generator.integers(len(rows), size=n_rows)
        return rows[chosen], None if classes is None else classes[chosen]

    return draw


def _split_classes(sample: Any, data: Dataset) -> tuple[np.ndarray, np.ndarray | None]:
    has_classes = data.y is not None
    if has_classes and not isinstance(sample, tuple):
        raise ValueError("Given y, population must give a tuple of rows and their classes")
    table = as_pandas(sample[0] if isinstance(sample, tuple) else sample)
    if data.recipe:
        found = data.recipe.read(Table.of(table, None, data.recipe.reading.first_obsm))
        rows = as_matrix(data.recipe.features(found.values), "population")
        kept = found.kept
    else:
        rows = as_matrix(_in_order(table, data), "population")
        kept = np.ones(len(rows), bool)
    if not has_classes:
        return rows, None
    name = "population's classes"
    classes = as_vector(name, aligned(name, sample[1], item_names(table)), len(kept))[kept]
    if (is_missing := pd.isna(classes)).any():
        raise ValueError(
            f"Row {is_missing.argmax()} of population has no class. Leave such rows out."
        )
    return rows, classes


def _in_order(table: Any, data: Dataset) -> Any:
    if is_anndata(table):
        known = Table.of(table, None, data.scanpy and data.scanpy.key)
        values = known.cells.iloc[:, known.measured] if known.sparse is None else known.sparse
        table = pd.DataFrame(as_floats(values), columns=[known.names[at] for at in known.measured])
    is_named = isinstance(table, pd.DataFrame) and table.columns.is_unique
    return (
        table[data.feature_names]
        if is_named and set(table) == set(data.feature_names or ())
        else table
    )


class _PairFits:
    """Task t fits one block of pairs with the fresh rows of sample ``t // tasks_per_sample``."""

    batch_size = 1

    def __init__(self, runner: Runner, sampler: Sampler, reference: np.ndarray) -> None:
        self.job: Job = runner.job
        self.parallelism = runner.parallelism
        self.sampler = sampler
        within = [
            items[np.transpose(np.triu_indices(len(items), 1))]
            for items in members_of_clusters(reference)
        ]
        self.item_pairs = np.concatenate([np.empty((0, 2), np.int64), *within])
        # Pairs with the same values need only be fitted once.
        X = self.job.problem.X
        classes = self.job.data.classes
        row_of_item = distinct_rows(X if classes is None else np.c_[X, classes]).row_of_item
        _, first, inverse = np.unique(
            np.sort(row_of_item[self.item_pairs], axis=1),
            axis=0,
            return_index=True,
            return_inverse=True,
        )
        self.pairs = self.item_pairs[first]
        self.pair_of_items = inverse.ravel()
        self.block = _PAIRS_PER_TASK if self.parallelism == "threads" else 16
        self.tasks_per_sample = -(-len(self.pairs) // self.block)

    def run(self, tasks: range) -> list[tuple[slice, np.ndarray]]:
        return [self._fit_block(*divmod(task, self.tasks_per_sample)) for task in tasks]

    def warm_up(self) -> None:
        """Make one fit, which compiles whatever the others need."""
        self._fit_pairs(self.pairs[:1], (0, 0), np.zeros(1, np.uint32))

    def _fit_block(self, sample: int, block: int) -> tuple[slice, np.ndarray]:
        part = slice(block * self.block, (block + 1) * self.block)
        pairs = self.pairs[part]
        together, present = outcomes = np.zeros((2, len(pairs)), np.int32)
        for attempt in range(ATTEMPTS):
            if not len(waiting := np.flatnonzero(present == 0)):
                break
            seeds = np.random.SeedSequence(self.job.seed, spawn_key=(sample, attempt, block))
            fits = self._fit_pairs(
                pairs[waiting], (sample, attempt), seeds.generate_state(len(waiting))
            )
            for index, labels in zip(waiting, fits, strict=True):
                if not isinstance(labels, Exception):
                    first, second = labels[pairs[index]]
                    together[index] = first == second >= 0
                    present[index] = 1
        return part, outcomes

    def _fit_pairs(self, pairs: np.ndarray, key: tuple[int, int], seeds: np.ndarray) -> Any:
        problem = self.job.problem
        n_items = self.job.data.n_items
        generator = np.random.default_rng(np.random.SeedSequence(self.job.seed, spawn_key=key))
        fresh, classes = self.sampler(n_items - 2, generator)
        if fresh.shape != (n_items - 2, problem.X.shape[1]):
            raise ValueError(
                f"population gave shape {fresh.shape} when asked for {n_items - 2} rows of "
                f"{problem.X.shape[1]} features"
            )
        if problem.data.y is not None and classes is not None:
            classes = pd.factorize(np.append(problem.data.y, classes))[0]
        data = problem.data.with_values(np.r_[problem.X, fresh], classes=classes)
        pool = problem._replace(data=data, precomputation="light")
        counts = np.zeros((len(pairs), len(pool.X)), np.int32)
        counts[:, n_items:] = 1
        np.put_along_axis(counts, pairs, 1, axis=1)
        return self.job.method.prepare(pool).fit(Samples(counts, seeds.tolist(), False))


def _state_cost(work: _PairFits, n_samples: int) -> None:
    run_once(work.parallelism, work.warm_up)
    start = time.perf_counter()
    run_once(work.parallelism, lambda: work.run(range(1)))
    seconds = (time.perf_counter() - start) * work.tasks_per_sample * n_samples
    minutes = round(seconds / work.job.problem.n_threads / 60)
    print(
        f"Direct sampling takes {len(work.pairs) * n_samples:,} fits ({len(work.pairs):,} pairs x "
        f"{n_samples:,} samples): "
        + (f"about {minutes:,} minutes." if minutes > 1 else "about a minute or less."),
        file=sys.stderr,
    )
