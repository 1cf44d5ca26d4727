"""The fits that the criteria share. Each is made once, when it is first needed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gpustab._backends.protocol import Parallelism
from gpustab._ensemble.ensemble import Ensemble
from gpustab._fitting.checkpoints.folder import Checkpoint
from gpustab._fitting.checkpoints.proof import Claim, spread_over
from gpustab._fitting.ensembles import fit_job
from gpustab._fitting.executors import run_locally, run_once, workers_that_fit
from gpustab._fitting.job import Job
from gpustab._fitting.runner import Runner
from gpustab._fitting.undrawn import Snapshot
from gpustab._fitting.workers import Local
from gpustab._scores.coordinates import Coordinates, coordinates_of_job
from gpustab._utils.errors import failed_fit

# Spawn keys of the study's own random streams, far above any replicate's number.
_STREAMS = {name: 2**31 + index for index, name in enumerate(["gap", "critical", "halves", "null"])}


class Score(NamedTuple):
    value: float
    error: float = float("nan")
    """The standard error due to the finite number of replicates."""
    replicates: np.ndarray | None = None

    @classmethod
    def mean_of(cls, values: np.ndarray) -> "Score":
        error = values.std(ddof=1) / len(values) ** 0.5 if len(values) > 1 else np.nan
        return cls(float(values.mean()) if len(values) else np.nan, float(error), values)


@dataclass
class _Tasks:
    function: Callable[[int], Any]
    parallelism: Parallelism
    batch_size: int = 1

    def run(self, numbers: range) -> list[Any]:
        return [self.function(number) for number in numbers]


@dataclass
class Study:
    first_job: Job
    """For two clusters, whatever the candidates, since k is no part of what identifies a study."""
    ks: Sequence[int]
    n_replicates: int
    alpha: float
    checkpoint: Checkpoint | None
    ensembles: dict[int, Ensemble] = field(default_factory=dict)
    last_error: Exception | None = None
    """Of a fit that a criterion did without."""
    _references: dict[int, np.ndarray] = field(default_factory=dict)
    _snapshot: Snapshot = field(default_factory=Snapshot)

    def __post_init__(self) -> None:
        execution = self.first_job.execution
        self.n_threads, self.progress = execution.n_threads, execution.progress
        # Criteria count on this machine, whose GPU "auto" may use if there is one.
        self.backend = "auto" if execution.backend == "auto" else execution.local_backend

    def plan(self, k: int) -> Job:
        return self.first_job.with_clusters(k)

    @cached_property
    def _parallelism(self) -> Parallelism:
        problem = self.first_job.problem._replace(preparation="none")
        return self.first_job.method.prepare(problem).parallelism

    @cached_property
    def coordinates(self) -> Coordinates | None:
        return coordinates_of_job(self.first_job)

    def ensemble(self, k: int) -> Ensemble:
        if k not in self.ensembles:
            folder = self.checkpoint.folder / f"k{k}" if self.checkpoint else None
            execution = replace(self.first_job.execution, checkpoint=folder)
            self.ensembles[k] = fit_job(self.plan(k)._replace(execution=execution), self._snapshot)
        return self.ensembles[k]

    def reference(self, k: int) -> np.ndarray:
        if k in self.ensembles:
            return self.ensembles[k].reference
        if k == 1 and not self.first_job.method.trims:
            return np.zeros(self.first_job.data.n_items, np.int64)
        if k not in self._references:
            try:
                job = self.plan(k)
            except (
                ValueError
            ) as error:  # This k is next to a candidate, and the data do not allow it.
                raise failed_fit(error) from None
            self._references[k] = Local(job).once(Runner.reference)
        return self._references[k]

    def features(self) -> np.ndarray:
        return self.first_job.data.matrix

    def map(
        self, name: str, function: Callable[[int], Any], n_tasks: int, task_bytes: int
    ) -> np.ndarray:
        """Run as many fits at once as cores and memory allow, unless the checkpoint has ``name``.

        ``function`` may be pickled, so it must not refer to the study.
        """

        def compute() -> np.ndarray:
            results: list[Any] = []
            tasks = _Tasks(function, self._parallelism)
            n_workers = workers_that_fit(self.first_job, tasks.parallelism, task_bytes)
            run_locally(tasks, range(n_tasks), n_workers, results.extend)
            return np.array(results)

        def refit(task: int) -> np.ndarray:
            return np.array(run_once(self._parallelism, partial(function, task)))

        def claims_of(stored: np.ndarray) -> list[Claim]:
            # Zeros and NaN stand for fits that failed, perhaps in an outage.
            sound = [at for at, own in enumerate(stored) if np.isfinite(own).all() and np.any(own)]
            return [Claim(stored[task], partial(refit, task)) for task in spread_over(sound, 2)]

        return self.checkpoint.remember(name, compute, claims_of) if self.checkpoint else compute()


def stream(job: Job, name: str, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(job.seed, spawn_key=(_STREAMS[name], *key)))


def on_other_data(job: Job, X: np.ndarray, generator: np.random.Generator) -> Runner:
    """The same method and resampler, with other rows and a fresh seed."""
    units = (
        job.units
        if len(X) == job.data.n_items
        else job.units._replace(n_units=len(X), unit_of_item=None, strata=None)
    )
    job = job.with_problem(data=job.data.with_values(X, is_irregular=False))
    return Runner(job._replace(units=units, seed=int(generator.integers(2**32))))
