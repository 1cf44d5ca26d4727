"""The fits that the criteria share. Each is made once, when it is first needed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gpustab._backends.protocol import Parallelism
from gpustab._ensemble.ensemble import Ensemble
from gpustab._fitting.checkpoints.folder import Checkpoint
from gpustab._fitting.checkpoints.proof import Claim, spread_over
from gpustab._fitting.ensembles import fit_family
from gpustab._fitting.executors import run_once
from gpustab._fitting.forecast import Forecast
from gpustab._fitting.job import Job
from gpustab._fitting.options import Execution
from gpustab._fitting.runner import Runner
from gpustab._fitting.snapshot import Snapshot
from gpustab._fitting.tasks import map_tasks
from gpustab._fitting.workers import Local
from gpustab._selection.candidates import Candidate, Lineup, folder_of, with_k
from gpustab._selection.evidence import Evidence
from gpustab._selection.structure.mixing import Mixing, mixing_of, pieces_apart
from gpustab._separation.coordinates import Coordinates
from gpustab._utils.errors import failed_fit
from gpustab.resamplers import Units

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


class Study:
    def __init__(
        self, lineup: Lineup, n_replicates: int, alpha: float, checkpoint: Checkpoint | None
    ) -> None:
        self.common = lineup.common
        self.candidates = list(lineup.candidates)
        self._first_job = self.candidates[0].job or self.common
        self.n_replicates = n_replicates
        self.alpha = alpha
        self.checkpoint = checkpoint
        self.ensembles: dict[Candidate, Ensemble] = {}
        self._evidence: dict[Candidate, Evidence] = {}
        self.last_error: Exception | None = None  # Of a fit that a criterion did without.
        self.snapshot = Snapshot()
        self._forecast = Forecast(len(self.candidates) * n_replicates, may_grow=True)
        self._mixing: tuple[Coordinates, Mixing] | None = None
        self._references: dict[int | None, np.ndarray] = {}
        execution = self.common.execution
        self.n_threads = execution.n_threads
        # Criteria count on this machine, whose GPU "auto" may use if there is one.
        self.backend = "auto" if execution.backend == "auto" else execution.local_backend
        self.execution = Execution(self.backend, self.n_threads, execution.progress)

    def plan(self, candidate: Candidate) -> Job:
        common = self.common
        job = (candidate.job or common).with_problem(init=candidate.init or common.problem.init)
        # A checkpoint may have begun with other draws, or without the shortcut that the first would take.
        if common.data.groups is not None:
            job = job.with_problem(sample_size=common.problem.sample_size)._replace(
                units=common.units
            )
        if self._first_job.problem.shortcut != common.problem.shortcut:
            job = job.with_problem(shortcut=common.problem.shortcut)
        return job._replace(method=candidate.method, seed=common.seed, resampling=common.resampling)

    @cached_property
    def _parallelism(self) -> Parallelism:
        """One that suits every candidate."""
        jobs = [self.plan(candidate) for candidate in self.candidates if candidate.job]
        kinds = {
            job.method.prepare(job.problem._replace(precomputation="none")).parallelism
            for job in jobs or [self.common]
        }
        return "serial" if "serial" in kinds else "processes" if "processes" in kinds else "threads"

    def coordinates(self, candidate: Candidate) -> Coordinates | None:
        geometry = self.snapshot.geometry(self.plan(candidate))
        return geometry.coordinates if geometry else None

    def n_clusters(self, candidate: Candidate) -> int:
        return candidate.k or self.ensemble(candidate).n_clusters

    def ensemble(self, candidate: Candidate) -> Ensemble:
        """The other candidates of its family are fitted with it."""
        if candidate not in self.ensembles:
            family = candidate.method.family
            others = [
                other
                for other in self.candidates
                if family
                and other.method.family == family
                and other not in {*self.ensembles, candidate}
            ]
            members = [candidate, *others][:_MAX_FAMILY]
            # A candidate may have been added since.
            self._forecast.n_left = max(self._forecast.n_left, len(members) * self.n_replicates)
            fitted = fit_family([*map(self._in_its_folder, members)], self.snapshot, self._forecast)
            for member, ensemble in zip(members, fitted, strict=True):
                self.ensembles[member] = ensemble
                # At once, or each would keep its sample of the rows.
                _ = ensemble.gaps
        return self.ensembles[candidate]

    def evidence(self, candidate: Candidate) -> Evidence:
        if candidate not in self._evidence:
            ensemble = self.ensemble(candidate)
            self._evidence[candidate] = Evidence.of(
                ensemble, ensemble.gaps, self.n_threads, self.common.units.unit_of_item
            )
        return self._evidence[candidate]

    def mixing(self, candidate: Candidate) -> Mixing:
        """Of the items as the candidate sees them. If they cannot be placed, of its own replicates."""
        if (points := self.coordinates(candidate)) is None:
            return Mixing(pieces_apart([self.ensemble(candidate)]), self.common.units.n_units)
        if self._mixing is None or self._mixing[0] is not points:
            self._mixing = points, mixing_of(points, self.common.seed, self.n_threads)
        return self._mixing[1]

    def _in_its_folder(self, candidate: Candidate) -> Job:
        job = self.plan(candidate)
        folder = (
            self.checkpoint.folder / folder_of(candidate.name, candidate.k)
            if self.checkpoint
            else None
        )
        return job._replace(execution=replace(job.execution, checkpoint=folder))

    def reference(self, candidate: Candidate) -> np.ndarray:
        if candidate in self.ensembles:
            return self.ensembles[candidate].reference
        if candidate.k not in self._references:
            self._references[candidate.k] = Local(self.plan(candidate)).once(Runner.reference)
        return self._references[candidate.k]

    def reference_at(self, k: int) -> np.ndarray:
        """For a k that may be next to a candidate's."""
        if k == 1 and not self.common.method.trims:
            return np.zeros(self.common.data.n_items, np.int64)
        try:
            candidate = next((one for one in self.candidates if one.k == k), None) or with_k(
                self.common, k
            )
        except ValueError as error:  # The data do not allow it.
            raise failed_fit(error) from None
        return self.reference(candidate)

    def features(self) -> np.ndarray:
        return self.common.data.matrix

    def map(
        self, name: str, function: Callable[[int], Any], n_tasks: int, task_bytes: int
    ) -> np.ndarray:
        """Run as many fits at once as cores and memory allow, unless the checkpoint has ``name``.

        ``function`` may be pickled, so it must not refer to the study.
        """

        def compute() -> np.ndarray:
            job = self.plan(self.candidates[0])
            return np.array(map_tasks(function, n_tasks, job, self._parallelism, task_bytes))

        def refit(task: int) -> np.ndarray:
            return np.array(run_once(self._parallelism, partial(function, task)))

        def claims_of(stored: np.ndarray) -> list[Claim]:
            # Zeros and NaN stand for fits that failed, perhaps in an outage.
            sound = [at for at, row in enumerate(stored) if np.isfinite(row).all() and np.any(row)]
            return [Claim(stored[task], partial(refit, task)) for task in spread_over(sound, 2)]

        return self.checkpoint.remember(name, compute, claims_of) if self.checkpoint else compute()


def stream(job: Job, name: str, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(job.seed, spawn_key=(_STREAMS[name], *key)))


def on_other_data(job: Job, X: np.ndarray, generator: np.random.Generator) -> Runner:
    """The same method and resampler, with other rows and a fresh seed."""
    units = job.units if len(X) == job.data.n_items else Units(len(X), None, None)
    job = job.with_problem(data=job.data.with_values(X, is_irregular=False))
    return Runner(job._replace(units=units, seed=int(generator.integers(2**32))))
