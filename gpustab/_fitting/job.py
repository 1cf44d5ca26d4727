"""A resampling job, and the fitting of any batch of its replicates.

Replicate r takes all its randomness from ``SeedSequence(seed, spawn_key=(r, attempt))``, so its
result does not depend on batches, threads or the order of work.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpustab._backends import local_backend_name
from gpustab._backends.auto import cpu_if_gpu_fails
from gpustab._backends.bootstrap import bootstraps_of
from gpustab._backends.cuda.availability import DeviceError
from gpustab._backends.protocol import Backend
from gpustab._clusterers import get_method
from gpustab._clusterers.distances import check_no_gaps, check_not_taken_for_features
from gpustab._clusterers.kmeans import DeviceKMeansFitter
from gpustab._clusterers.protocol import Demand, Fits, Method, Problem, Samples
from gpustab._data.conversion import as_matrix, column_names, is_on_device, item_names
from gpustab._data.labels import (
    aligned,
    encode_classes,
    label_dtype,
    number_by_first_item,
    pack_drawn,
)
from gpustab._ensemble.foreign_labels import Reference, read_reference
from gpustab._fitting import dask_tools
from gpustab._fitting.reference import method_for
from gpustab._utils.checks import check_count, check_seed
from gpustab._utils.errors import failed_fit, portable, warn
from gpustab._utils.threads import count_threads
from gpustab.resamplers import Bootstrap, _get_resampler, _Resampler, _Units

# A failed fit gets a fresh resample up to five times.
ATTEMPTS = 6
# The fields of a `Batch` that have a row for each replicate.
BATCH_ARRAYS = ("labels", "drawn_bits", "attempts")


class Job(NamedTuple):
    problem: Problem
    units: _Units
    method: Method
    resampler: _Resampler
    seed: int
    label_all: bool
    asked_backend: str
    demand: Demand
    chose_resampler: bool
    """Whether "auto" did."""
    reference: Reference | None
    """The user's own."""

    @property
    def n_items(self) -> int:
        return self.problem.X.shape[0]

    def thread_bytes(self, on_other_data: bool = False) -> int:
        """About how much memory each thread takes while it fits."""
        prepared, per_fit = self.method.footprint(self.problem)
        n_items, n_features = self.problem.X.shape
        if self.label_all and not self.method.always_labels_all:
            per_fit += 8 * n_items * n_features  # A copy of the undrawn rows.
        n_own_data_sets = on_other_data + self.resampler._alters_values(n_features)
        # Making a data set takes a second copy of it for a moment.
        return per_fit + n_own_data_sets * (prepared + 16 * n_items * n_features)

    def with_clusters(self, clusterer: Any, n_clusters: int) -> "Job":
        """For another number of clusters, on the same checked data and the same backend."""
        method = get_method(clusterer, n_clusters)
        method.check(self.problem)
        _check_large_enough(self.problem.sample_size, n_clusters)
        return self._replace(method=method)

    def with_resampler(self, resampler: _Resampler) -> "Job":
        """Another that draws the same units, and alters no value."""
        problem = self.problem._replace(
            sample_size=resampler._sample_size(self.units, self.n_items)
        )
        return self._replace(problem=problem, resampler=resampler)

    def lightly_prepared(self) -> "Job":
        """For data that are fitted too seldom to repay a full preparation."""
        if self.problem.preparation != "full":
            return self
        return self._replace(problem=self.problem._replace(preparation="light"))


class Batch(NamedTuple):
    replicates: range
    labels: np.ndarray
    drawn_bits: np.ndarray
    attempts: np.ndarray
    """How many fits of each replicate failed. At ``ATTEMPTS`` it is dropped, and its rows are void."""
    error: Exception | None
    backend: str
    labels_all: bool

    def __reduce__(self) -> tuple[Any, ...]:
        """A clusterer's error must not keep a worker process from sending the batch back."""
        return Batch, tuple(self._replace(error=self.error and portable(self.error)))


def joined_backends(names: Iterable[str]) -> str:
    """As in "cuda+numba". A mended batch may itself have such a name."""
    return "+".join(sorted({backend for name in names for backend in name.split("+")}))


def plan_job(
    X: Any,
    n_clusters: int | None,
    *,
    y: Any = None,
    groups: Any = None,
    reference: Any = None,
    clusterer: Any,
    resampler: Any,
    n_replicates: int,
    ks: Sequence[int] = (),
    label_undrawn: bool,
    backend: str,
    n_jobs: int | None,
    random_state: Any,
    client: Any = None,
) -> Job:
    """Check everything that can be checked before the first fit.

    ``ks`` are all the numbers of clusters that will be fitted, if there are several.
    """
    n_replicates = check_count("n_replicates", n_replicates)
    matrix, names = X if is_on_device(X) else as_matrix(X), item_names(X)
    y, groups = aligned("y", y, names), aligned("groups", groups, names)
    if reference is not None:
        reference = read_reference(aligned("reference", reference, names), matrix.shape[0])
    method = method_for(clusterer, n_clusters, reference, matrix)
    scheme = _get_resampler(resampler, method.suits_bootstrap)
    seed, n_threads = check_seed(random_state), count_threads(n_jobs)
    asked_backend, backend = backend, local_backend_name(backend, client is not None)
    if client is not None:
        dask_tools(client)
    check_no_gaps(method, X, matrix)
    alters_values = scheme._alters_values(matrix.shape[-1])
    takes_noise = method.takes_similarities or method.is_pipeline
    if method.takes_distances and (
        scheme._drops_features(matrix.shape[-1]) if takes_noise else alters_values
    ):
        raise ValueError("Precomputed distances have no features to jitter or subsample")
    is_plain_bootstrap = (
        type(scheme) is Bootstrap
        and groups is None
        and not (scheme.stratify or scheme.out_of_bag or alters_values)
    )
    # All the cores, so that the backend, and with it the result, does not depend on n_jobs.
    n_cores = n_threads if n_jobs == -1 or backend != "auto" else count_threads(-1)
    demand = Demand(n_replicates, tuple(ks), is_plain_bootstrap, alters_values, n_cores)
    engine = method.backend(backend, matrix, demand)
    if is_on_device(X):  # Values are altered on the host, where every backend sees the same noise.
        matrix = as_matrix(X) if alters_values else _accepted(X, engine, backend == "auto")
    n_items = matrix.shape[0]
    classes = None if y is None else encode_classes("y", y, n_items)
    group_of_item = None if groups is None else encode_classes("groups", groups, n_items)
    units = scheme._units(n_items, group_of_item, classes)
    problem = Problem(
        matrix,
        engine.name,
        scheme._sample_size(units, n_items),
        classes,
        column_names(X),
        n_threads,
        "none" if alters_values else "full",  # Each altered copy is fitted once.
        may_leave_gpu=asked_backend == "auto",
    )
    method.check(problem)
    if not is_on_device(matrix):
        check_not_taken_for_features(method, matrix)
    _check_large_enough(problem.sample_size, getattr(method, "n_clusters", n_clusters))
    if not (alters_values or scheme._varies_rows(units)):
        _check_sameness_is_meant(units)
    label_all = label_undrawn or method.always_labels_all or getattr(scheme, "out_of_bag", False)
    return Job(
        problem,
        units,
        method,
        scheme,
        seed,
        label_all,
        asked_backend,
        demand,
        resampler == "auto",
        reference,
    )


def _accepted(X: Any, backend: Backend, may_leave_gpu: bool) -> Any:
    if not may_leave_gpu:
        return backend.accept(X)
    with cpu_if_gpu_fails():
        return backend.accept(X)
    return as_matrix(X)


def _check_sameness_is_meant(units: _Units) -> None:
    if units.unit_of_item is not None or units.strata is not None:
        raise ValueError(
            "Every replicate would get the same data, since the groups or classes leave nothing to "
            "choose from. Draw a smaller part, use smaller groups, or do not stratify."
        )
    warn("Every replicate gets the same data, so only the clusterer's own randomness is measured.")


def _check_large_enough(sample_size: int, n_clusters: int | None) -> None:
    if sample_size < (n_clusters or 0):
        raise ValueError(
            f"A resample has {sample_size} item(s), too few for {n_clusters} clusters. "
            "A whole size is a number of items; for a share, give a float such as 0.8 or 1.0."
        )


class Runner:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.alters_values = job.resampler._alters_values(job.problem.X.shape[1])
        self.fitter = job.method.prepare(job.problem)
        self.parallelism, self.batch_size = self.fitter.parallelism, self.fitter.batch_size

    def reference(self) -> np.ndarray:
        """The clustering of the full data. If it never succeeds, the clusterer's own error."""
        job = self.job
        for seed in np.random.SeedSequence(job.seed).generate_state(ATTEMPTS).tolist():
            counts = np.ones(job.n_items, np.int64)
            if not job.method.fits_full_data(job.problem):
                counts = job.resampler._draw(
                    np.random.default_rng(seed), job.units, job.n_items
                ).counts
            labels = self.fitter.fit(Samples([counts], [seed], not counts.all()))[0]
            if not isinstance(labels, Exception):
                return number_by_first_item(labels)
        raise failed_fit(labels)  # type: ignore[arg-type]

    def refit(self, replicate: int, attempt: int) -> np.ndarray:
        """The labels of one attempt."""
        labels = self._attempt([replicate], attempt)[0][0]
        if isinstance(labels, Exception):
            raise failed_fit(labels)
        return labels

    def run(self, replicates: range) -> Batch:
        fits, drawn = self._attempt(replicates, 0)
        attempts, error = np.zeros(len(replicates), np.uint8), None
        if not isinstance(fits, np.ndarray):  # A table cannot hold a failure.
            fits, error = self._retry(replicates, fits, drawn, attempts)
        table = fits.astype(label_dtype(fits.max()), copy=False)
        job, fitter = self.job, self.fitter
        backend = fitter.backend if isinstance(fitter, DeviceKMeansFitter) else job.problem.backend
        return Batch(replicates, table, drawn, attempts, error, backend, job.label_all)

    def _retry(
        self, replicates: range, first_fits: Fits, drawn: np.ndarray, attempts: np.ndarray
    ) -> tuple[np.ndarray, Exception | None]:
        """The labels and the last error. ``drawn`` and ``attempts`` are brought up to date."""
        labels = [np.zeros(self.job.n_items, np.int8)] * len(replicates)
        fits, waiting, error = first_fits, list(range(len(replicates))), None
        for attempt in range(1, ATTEMPTS + 1):
            for index, fit in zip(waiting, fits, strict=True):
                if isinstance(fit, Exception):
                    attempts[index], drawn[index], error = attempt, 0, fit
                else:
                    labels[index] = fit
            waiting = np.flatnonzero(attempts == attempt).tolist()
            if not waiting or attempt == ATTEMPTS:
                break
            fits, drawn[waiting] = self._attempt([replicates[index] for index in waiting], attempt)
        return np.array(labels), error

    def _attempt(self, replicates: Sequence[int], attempt: int) -> tuple[Fits, np.ndarray]:
        """The fits, and as bits, which items each one drew."""
        job = self.job
        if job.demand.is_plain_bootstrap:
            shape = job.n_items, job.resampler._sample_size(job.units, job.n_items)
            draws = bootstraps_of(job.seed, replicates, attempt, *shape)
            if isinstance(self.fitter, DeviceKMeansFitter):
                return self.fitter.fit_bootstraps(draws)
            samples = Samples(table := draws.counts(), draws.seeds, job.label_all)
            return self.fitter.fit(samples), pack_drawn(table > 0)
        drawn = np.empty((len(replicates), job.n_items), bool)
        rows, seeds, fits = [], [], []
        for index, replicate in enumerate(replicates):
            bits = np.random.PCG64(np.random.SeedSequence(job.seed, spawn_key=(replicate, attempt)))
            seed, generator = bits.random_raw() >> 32, np.random.Generator(bits)
            counts, drawn[index] = job.resampler._draw(generator, job.units, job.n_items)
            rows.append(counts)
            seeds.append(seed)
            if self.alters_values:
                fits.append(self._fit_altered(generator, Samples([counts], [seed], job.label_all)))
        return fits or self.fitter.fit(Samples(rows, seeds, job.label_all)), pack_drawn(drawn)

    def _fit_altered(
        self, generator: np.random.Generator, sample: Samples
    ) -> np.ndarray | Exception:
        problem = self.job.problem
        X, chosen = self.job.resampler._alter(generator, problem.X)
        X.flags.writeable = False  # Like checked data, which spares a second compilation.
        columns = problem.columns and [problem.columns[column] for column in chosen]
        altered = problem._replace(X=X, columns=columns, n_threads=1)
        try:
            fitter = self.job.method.prepare(altered)
        except DeviceError:
            raise
        except ValueError as error:  # These features may leave too few distinct rows.
            return error
        return fitter.fit(sample)[0]
