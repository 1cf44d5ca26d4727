"""The candidates among which a choice is made. They share their resamples."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from gpustab._clusterers import get_method
from gpustab._clusterers.protocol import MERGED, PLAIN, Method
from gpustab._data.dataset import Dataset
from gpustab._fitting.job import Job, plan_job
from gpustab._fitting.options import Execution, Resampling
from gpustab._fitting.reference import method_for

Name = Any
"""A text, or for `select_k` the number of clusters."""


@dataclass(frozen=True)
class Candidate:
    name: Name
    k: int | None
    """Its number of clusters, if the candidates differ in nothing else."""
    method: Method = field(compare=False)
    job: Job | None = field(default=None, compare=False)
    """Other candidates may each take the data in another form."""
    clusterer: Any = field(default=None, compare=False)
    init: str | None = field(default=None, compare=False)
    """Its k-means' starts, if they are not those that the first candidates share."""

    @property
    def slug(self) -> str:
        """For the names of a checkpoint's files."""
        return _slug(self.name, self.k)

    def __str__(self) -> str:
        return f"k={self.k}" if self.k else repr(self.name)


def _slug(name: Name, k: int | None) -> str:
    return str(k) if k else hashlib.sha256(name.encode(errors="replace")).hexdigest()[:16]


def folder_of(name: Name, k: int | None) -> str:
    """Within a checkpoint."""
    return f"k{k}" if k else f"candidate-{_slug(name, k)}"


class Lineup(NamedTuple):
    common: Job
    """It has the seed, and identifies a checkpoint whatever the candidates are."""
    candidates: Sequence[Candidate]
    errors: Mapping[Name, Exception]
    """Of those that were refused."""
    largest_k: int
    """Among them all, or 0 if they differ in more than k."""


def line_up(
    data: Dataset,
    clusterers: Mapping[Name, Any],
    ks: Mapping[Name, int],
    resampling: Resampling,
    execution: Execution,
) -> Lineup:
    """``ks`` has each candidate's number of clusters, or is empty."""
    methods = {
        name: method_for(clusterer, ks.get(name), data) for name, clusterer in clusterers.items()
    }
    if resampling.resampler == "auto" and not all(one.suits_bootstrap for one in methods.values()):
        resampling = replace(resampling, resampler="subsample")
    common = None
    if ks:  # For two clusters, since k is no part of what identifies a checkpoint.
        first = replace(resampling, clusterer=next(iter(clusterers.values())), n_clusters=2)
        common = plan_job(data, first, execution, list(ks.values()))
    jobs = {}
    errors: dict[Name, Exception] = {}
    for name in sorted(clusterers, key=lambda name: ks.get(name, 0)):
        try:
            alone = replace(resampling, clusterer=clusterers[name])
            jobs[name] = (
                common.with_method(methods[name]) if common else plan_job(data, alone, execution)
            )
        except ValueError as error:
            errors[name] = error
    if not jobs:
        raise next(iter(errors.values()))
    candidates = [
        Candidate(name, ks.get(name), job.method, None if common else job, clusterers[name])
        for name, job in jobs.items()
    ]
    if common is None:
        init = MERGED if any(job.init == MERGED for job in jobs.values()) else PLAIN
        common = next(iter(jobs.values())).with_problem(init=init)
        common = common._replace(method=Method(), resampling=resampling)
    return Lineup(common, candidates, errors, max(ks.values(), default=0))


def added(common: Job, name: Name, clusterer: Any, k: int | None) -> Candidate:
    """One more, after the first have been fitted."""
    if k is None:
        job = plan_job(
            common.data, replace(common.resampling, clusterer=clusterer), common.execution
        )
        return Candidate(name, None, job.method, job, clusterer)
    job = common.with_method(method_for(clusterer, k, common.data))
    kmeans = job.method.our_kmeans
    init = kmeans and kmeans.init_that_pays(job.problem.sample_size, [k])
    return Candidate(name, k, job.method, None, clusterer, init)


def with_k(common: Job, k: int) -> Candidate:
    """One that may be no candidate of the user's, for a criterion that compares neighbouring k."""
    method = get_method(common.resampling.clusterer, k)
    return Candidate(k, k, common.with_method(method).method)
