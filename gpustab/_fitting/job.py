"""A job is data and options that have been checked, and matched to each other."""

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

from gpustab._backends import GPU_BACKENDS, device_backend
from gpustab._backends.auto import cpu_if_gpu_fails
from gpustab._backends.protocol import SMALLER_RESAMPLES
from gpustab._clusterers.distances import check_kind
from gpustab._clusterers.protocol import DRAWN_ROWS, PLAIN, Demand, Method, Problem
from gpustab._data.dataset import Dataset
from gpustab._data.irregular import size_in_bytes
from gpustab._fitting.options import Execution, Resampling
from gpustab._fitting.reference import method_for
from gpustab._utils.checks import check_seed
from gpustab._utils.errors import warn
from gpustab._utils.limits import ALWAYS_DRAWN, MAX_DRAWS_PER_ITEM, check_limit
from gpustab._utils.memory import require_memory
from gpustab._utils.threads import count_threads
from gpustab.resamplers import Bootstrap, Resampler, Units, get_resampler

USUAL_REPLICATES = 1000
_FEWEST_REPLICATES = 200
_WORK_OF_A_JOB = 10**12


def default_replicates(method: Method, shape: Sequence[int]) -> int:
    """By the job's size alone, in whole hundreds. A method that has no k counts as having 100."""
    n_features = shape[1] if method.takes == "features" else 0
    k = max(int(method.n_clusters), 10) if isinstance(method.n_clusters, Integral) else 100
    n_affordable = _WORK_OF_A_JOB // max(shape[0] * (n_features + 20) * k, 1)
    return min(max(n_affordable // 100 * 100, _FEWEST_REPLICATES), USUAL_REPLICATES)


class Job(NamedTuple):
    resampling: Resampling
    execution: Execution
    problem: Problem
    demand: Demand
    method: Method
    resampler: Resampler
    units: Units
    seed: int
    label_all: bool
    n_by_default: int | None = None
    """The replicates with which a checkpoint began by default."""

    @property
    def default_replicates(self) -> int:
        return self.n_by_default or default_replicates(self.method, self.problem.X.shape)

    @property
    def n_replicates(self) -> int:
        return self.resampling.n_asked or self.default_replicates

    @property
    def data(self) -> Dataset:
        return self.problem.data

    @property
    def init(self) -> str:
        """The kind of start that its k-means takes."""
        kmeans = self.method.our_kmeans
        return kmeans.chosen_init(self.problem.init) if kmeans else self.problem.init

    @property
    def draws_within_groups(self) -> bool:
        has_strata = self.units.strata is not None
        return has_strata and self.data.groups is not None and self.units.unit_of_item is None

    def thread_bytes(self, on_other_data: bool = False) -> int:
        """About how much memory each thread takes while it fits."""
        prepared, per_fit, _ = self.method.footprint(self.problem)
        n_items, n_features = self.problem.X.shape
        if self.label_all and not self.method.always_labels_all:
            per_fit += size_in_bytes(self.problem.X)  # A copy of the undrawn rows.
        n_own_data_sets = on_other_data + self.demand.alters_values
        # Making a data set takes a second copy of it for a moment.
        return per_fit + n_own_data_sets * (prepared + 16 * n_items * n_features)

    def with_problem(self, **changes: object) -> "Job":
        return self._replace(problem=self.problem._replace(**changes))  # type: ignore[arg-type]

    def with_method(self, method: Method) -> "Job":
        """For the same clusterer with another k, on the same checked data and the same backend."""
        return _checked(self._replace(method=method))

    def for_few_fits(self) -> "Job":
        """For data that are fitted too seldom to repay a full precomputation."""
        return self if self.demand.alters_values else self.with_problem(precomputation="light")


def plan_job(
    data: Dataset, resampling: Resampling, execution: Execution, ks: Sequence[int] = ()
) -> Job:
    """Check everything that can be checked before the first fit.

    ``ks`` are all the numbers of clusters that will be fitted, if there are several.
    """
    method = method_for(resampling.clusterer, resampling.n_clusters, data)
    data = data if method.is_pipeline else data.flattened()  # Its steps may want the vectors.
    resampler = get_resampler(resampling.resampler, method.suits_bootstrap)
    n_features = data.values.shape[1]
    alters_values = resampler.alters_values(n_features)
    takes_noise = method.takes == "similarities" or method.is_pipeline
    if method.takes != "features" and (
        resampler.drops_features(n_features) if takes_noise else alters_values
    ):
        raise ValueError("Precomputed distances have no features to jitter or subsample")
    is_plain_bootstrap = (
        type(resampler) is Bootstrap
        and data.groups is None
        and not (resampler.stratify or resampler.out_of_bag or alters_values)
    )
    # All the cores, so that the backend, and with it the result, does not depend on n_jobs.
    n_cores = execution.n_threads if execution.n_jobs == -1 else count_threads(-1)
    init = _automatic_init(method, data, data.n_items, ks)  # Near enough to choose a backend by.
    n_replicates = resampling.n_asked or default_replicates(method, data.values.shape)
    demand = Demand(n_replicates, tuple(ks), is_plain_bootstrap, alters_values, n_cores, init)
    backend = method.backend(execution.local_backend, data.values, demand).name
    # Values are altered on the host, where every backend sees the same noise.
    stays = data.is_on_device and backend in GPU_BACKENDS and not alters_values
    stays &= method.metric == "euclidean"
    if stays:
        data = _on_device(data, backend, execution)
    else:
        data = data.converted() if alters_values else method.accept(data)
    if not (data.is_on_device or data.is_irregular):
        check_kind(method.takes, data.floats, data.was_sparse)
    units = resampler.units(data.n_items, data.groups, data.classes)
    sample_size = resampler.sample_size(units, data.n_items)
    problem = Problem(
        data,
        backend,
        sample_size,
        execution.n_threads,
        "none" if alters_values else "full",  # Each altered copy is fitted once.
        may_leave_gpu=execution.backend == "auto",
        init=_automatic_init(method, data, sample_size, ks),
    )
    problem = problem._replace(shortcut=method.shortcut(problem))
    seed = check_seed(resampling.random_state)
    is_free = method.always_labels_all and problem.shortcut != DRAWN_ROWS
    label_all = resampling.label_undrawn or is_free or resampler.counts_undrawn
    job = Job(resampling, execution, problem, demand, method, resampler, units, seed, label_all)
    _checked(job)
    if not (alters_values or resampler.varies_rows(units)):
        _check_sameness_is_meant(units)
    return job


def _automatic_init(method: Method, data: Dataset, n_rows: int, ks: Sequence[int]) -> str:
    # A user's reference was most likely made from plain starts, so it is judged with those.
    if method.our_kmeans is None or data.reference is not None:
        return PLAIN
    return str(method.our_kmeans.init_that_pays(n_rows, ks))


def _on_device(data: Dataset, backend: str, execution: Execution) -> Dataset:
    if execution.backend != "auto":
        return data.with_values(device_backend(backend, 1).accept(data.values))
    with cpu_if_gpu_fails():
        return data.with_values(device_backend(backend, 1).accept(data.values))
    return data.converted()


def _checked(job: Job) -> Job:
    most = max(MAX_DRAWS_PER_ITEM * job.data.n_items, ALWAYS_DRAWN)
    check_limit("The draws of one resample", job.problem.sample_size, most)
    job.method.check(job.problem)
    if job.execution.client is None and (least := job.method.footprint(job.problem).least):
        require_memory(least, f"k-means on {job.data.n_items:,} rows", SMALLER_RESAMPLES)
    if (size := job.problem.sample_size) < (job.method.n_clusters or 0):
        raise ValueError(
            f"A resample has {size} item(s), too few for {job.method.n_clusters} clusters. "
            "A whole size is a number of items; for a share, give a float such as 0.8 or 1.0."
        )
    return job


def _check_sameness_is_meant(units: Units) -> None:
    if units.unit_of_item is not None or units.strata is not None:
        raise ValueError(
            "Every replicate would get the same data, since the groups or classes leave nothing to "
            "choose from. Draw a smaller part, use smaller groups, or do not stratify."
        )
    warn("Every replicate gets the same data, so only the clusterer's own randomness is measured.")
