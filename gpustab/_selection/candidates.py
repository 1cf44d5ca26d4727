"""The planned jobs among which a choice is made. They share their resamples."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gpustab._clusterers.protocol import MERGED, PLAIN, Method
from gpustab._data.dataset import Dataset
from gpustab._fitting.job import Job, plan_job
from gpustab._fitting.options import Execution, Resampling
from gpustab._fitting.reference import method_for
from gpustab._utils.limits import MAX_CANDIDATES, check_limit

Key = Any
"""A candidate's number of clusters, or its name."""


@dataclass(frozen=True)
class Candidates:
    """Numbers of clusters for one clusterer."""

    common: Job
    """It has the seed, and identifies a checkpoint whatever the candidates are."""
    keys: Sequence[Key]
    errors: Mapping[Key, Exception]
    """Of those that were refused."""

    are_ks = True

    def job(self, key: Key) -> Job:
        return self.common.with_clusters(key)

    def described(self, key: Key) -> str:
        return f"k={key}"

    def slug(self, key: Key) -> str:
        """For the names of a checkpoint's files."""
        return str(key)

    def folder(self, key: Key) -> str:
        return f"k{key}"


@dataclass(frozen=True)
class NamedCandidates(Candidates):
    """Any clusterers."""

    jobs: Mapping[str, Job]

    are_ks = False

    def job(self, key: Key) -> Job:
        job = self.jobs[key].with_problem(init=self.common.problem.init)
        return job._replace(seed=self.common.seed, resampling=self.common.resampling)

    def described(self, key: Key) -> str:
        return repr(key)

    def slug(self, key: Key) -> str:
        return hashlib.sha256(key.encode(errors="replace")).hexdigest()[:16]

    def folder(self, key: Key) -> str:
        return f"candidate-{self.slug(key)}"


def check_named(clusterers: Any) -> None:
    if not (
        isinstance(clusterers, Mapping)
        and clusterers
        and all(isinstance(name, str) for name in clusterers)
    ):
        raise TypeError(
            'candidates must be a dict from names to clusterers, such as gpustab.grid("leiden") gives. '
            "For numbers of clusters, use select_k."
        )
    check_limit("The candidates", len(clusterers), MAX_CANDIDATES)


def plan_named(
    data: Dataset, clusterers: Mapping[str, Any], resampling: Resampling, execution: Execution
) -> NamedCandidates:
    methods = [method_for(own, None, data) for own in clusterers.values()]
    if resampling.resampler == "auto" and not all(own.suits_bootstrap for own in methods):
        resampling = replace(resampling, resampler="subsample")
    jobs, errors = {}, dict[Key, Exception]()
    for name, clusterer in clusterers.items():
        try:
            jobs[name] = plan_job(data, replace(resampling, clusterer=clusterer), execution)
        except ValueError as error:
            errors[name] = error
    if not jobs:
        raise next(iter(errors.values()))
    common = next(iter(jobs.values()))._replace(method=Method(), resampling=resampling)
    init = MERGED if any(job.init == MERGED for job in jobs.values()) else PLAIN
    return NamedCandidates(common.with_problem(init=init), list(jobs), errors, jobs)
