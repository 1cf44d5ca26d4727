"""The fits that the criteria share. Each is made once, when it is first needed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from gpustab._backends.protocol import Parallelism
from gpustab._ensemble.ensemble import Ensemble
from gpustab._fitting.checkpoints.folder import Checkpoint
from gpustab._fitting.checkpoints.proof import Claim, spread_over
from gpustab._fitting.ensembles import fit_family
from gpustab._fitting.executors import run_locally, run_once, workers_that_fit
from gpustab._fitting.job import Job
from gpustab._fitting.runner import Runner
from gpustab._fitting.undrawn import Snapshot
from gpustab._fitting.workers import Local
from gpustab._scores.coordinates import Coordinates, coordinates_of_job
from gpustab._selection.candidates import Candidates, Key
from gpustab._utils.errors import failed_fit

# Spawn keys of the study's own random streams, far above any replicate's number.
_STREAMS = {name: 2**31 + index for index, name in enumerate(["gap", "critical", "halves", "null"])}
_MAX_FAMILY = 64  # Each member holds a checkpoint's lock open.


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
    candidates: Candidates
    n_replicates: int
    alpha: float
    checkpoint: Checkpoint | None
    ensembles: dict[Key, Ensemble] = field(default_factory=dict)
    last_error: Exception | None = None
    """Of a fit that a criterion did without."""
    _references: dict[Key, np.ndarray] = field(default_factory=dict)
    _snapshot: Snapshot = field(default_factory=Snapshot)

    _coordinates: dict[Any, Coordinates | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        execution = self.candidates.common.execution
        self.keys, self.seed = list(self.candidates.keys), self.candidates.common.seed
        self.n_threads, self.progress = execution.n_threads, execution.progress
        # Criteria count on this machine, whose GPU "auto" may use if there is one.
        self.backend = "auto" if execution.backend == "auto" else execution.local_backend

    def plan(self, key: Key) -> Job:
        return self.candidates.job(key)

    @cached_property
    def first_job(self) -> Job:
        return self.plan(self.keys[0])

    @cached_property
    def _parallelism(self) -> Parallelism:
        """One that suits every candidate."""
        jobs = map(self.plan, self.keys[: 1 if self.candidates.are_ks else None])
        kinds = {
            job.method.prepare(job.problem._replace(preparation="none")).parallelism for job in jobs
        }
        return "serial" if "serial" in kinds else "processes" if "processes" in kinds else "threads"

    def coordinates(self, key: Key) -> Coordinates | None:
        """The last are kept, since the next candidate mostly sees the items alike."""
        job = self.first_job if self.candidates.are_ks else self.plan(key)
        method = job.method
        is_own = method.runs_users_code and not self.candidates.are_ks
        view = key if is_own else (method.takes, method.metric, job.data.is_irregular)
        if view not in self._coordinates:
            self._coordinates = {view: coordinates_of_job(job)}
        return self._coordinates[view]

    def n_clusters(self, key: Key) -> int:
        return key if self.candidates.are_ks else self.ensemble(key).n_clusters

    def ensemble(self, key: Key) -> Ensemble:
        """The other candidates of its family are fitted with it."""
        if key not in self.ensembles:
            jobs = {key: self.plan(key)}
            if (family := jobs[key].method.family) is not None:
                waiting = ((own, self.plan(own)) for own in self.keys if own not in self.ensembles)
                jobs |= islice(
                    ((own, job) for own, job in waiting if job.method.family == family), _MAX_FAMILY
                )
            fitted = fit_family([self._in_own_folder(*own) for own in jobs.items()], self._snapshot)
            self.ensembles.update(zip(jobs, fitted, strict=True))
        return self.ensembles[key]

    def _in_own_folder(self, key: Key, job: Job) -> Job:
        folder = self.checkpoint.folder / self.candidates.folder(key) if self.checkpoint else None
        return job._replace(execution=replace(job.execution, checkpoint=folder))

    def reference(self, k: Key) -> np.ndarray:
        if k in self.ensembles:
            return self.ensembles[k].reference
        if k == 1 and not self.first_job.method.trims:
            return np.zeros(self.first_job.data.n_items, np.int64)
        if k not in self._references:
            try:
                job = self.plan(k)
            except ValueError as error:
                # This k is next to a candidate, and the data do not allow it.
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
