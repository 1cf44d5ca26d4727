"""Fits any batch of a job's replicates.

Replicate r takes all its randomness from ``SeedSequence(seed, spawn_key=(r, attempt))``, so its
result does not depend on batches, threads or the order of work.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpustab._backends.bootstrap import Bootstraps, bootstraps_of
from gpustab._backends.cuda.availability import DeviceError
from gpustab._clusterers.family import Family
from gpustab._clusterers.kmeans.fitters import DeviceKMeansFitter
from gpustab._clusterers.protocol import Fits, Samples
from gpustab._data.labels import (
    label_dtype,
    number_by_first_item,
    pack_drawn,
)
from gpustab._fitting.job import Job
from gpustab._utils.errors import failed_fit, portable

# A failed fit gets a fresh resample up to five times.
ATTEMPTS = 6
# The fields of a `Batch` that have a row for each replicate.
BATCH_ARRAYS = ("labels", "drawn_bits", "attempts")


class Batch(NamedTuple):
    replicates: range
    labels: np.ndarray
    drawn_bits: np.ndarray
    attempts: np.ndarray
    """How many fits of each replicate failed. At ``ATTEMPTS`` it is dropped, and its rows are void."""
    error: Exception | None
    backend: str
    labels_all: bool

    def of_member(self, index: int) -> "Batch":
        """From the batch of a family."""
        labels = self.labels[:, index]
        return self._replace(labels=labels.astype(label_dtype(labels.max())))

    def tail(self, start: int) -> "Batch":
        rows = slice(max(0, start - self.replicates.start), None)
        return self._replace(
            **{name: getattr(self, name)[rows] for name in ("replicates", *BATCH_ARRAYS)}
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A clusterer's error must not keep a worker process from sending the batch back."""
        return Batch, tuple(self._replace(error=self.error and portable(self.error)))


def joined_backends(names: Iterable[str]) -> str:
    """As in "cuda+numba". A mended batch may itself have such a name."""
    return "+".join(sorted({backend for name in names for backend in name.split("+")}))


def stream_of(seed: int, replicate: int, attempt: int) -> tuple[int, np.random.Generator]:
    """The seed of the replicate's clusterer, and the generator of its resample."""
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(replicate, attempt)))
    return bits.random_raw() >> 32, np.random.Generator(bits)


class Runner:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.fitter = job.method.prepare(job.problem)
        self.parallelism = self.fitter.parallelism
        self.batch_size = self.fitter.batch_size

    def reference(self) -> np.ndarray:
        """The clustering of the full data. If it never succeeds, the clusterer's own error."""
        job = self.job
        for seed in np.random.SeedSequence(job.seed).generate_state(ATTEMPTS).tolist():
            counts = np.ones(job.data.n_items, np.int64)
            if not job.method.fits_full_data(job.problem):
                generator = np.random.default_rng(seed)
                counts = job.resampler.draw(generator, job.units, job.data.n_items).counts
            labels = self.fitter.fit(Samples([counts], [seed], not counts.all()))[0]
            if not isinstance(labels, Exception):
                return np.apply_along_axis(number_by_first_item, -1, labels)
        raise failed_fit(labels)  # type: ignore[arg-type]

    def refit(self, replicate: int, attempt: int) -> np.ndarray:
        """The labels of one attempt."""
        labels = self._attempt([replicate], attempt)[0][0]
        if isinstance(labels, Exception):
            raise failed_fit(labels)
        return labels

    def run(self, replicates: range) -> Batch:
        fits, drawn = self._attempt(replicates, 0)
        attempts = np.zeros(len(replicates), np.uint8)
        error = None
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
        method = self.job.method
        rows = (len(method.members),) if isinstance(method, Family) else ()
        labels = [np.zeros((*rows, self.job.data.n_items), np.int8)] * len(replicates)
        fits = first_fits
        waiting = list(range(len(replicates)))
        error = None
        for attempt in range(1, ATTEMPTS + 1):
            for index, fit in zip(waiting, fits, strict=True):
                if isinstance(fit, Exception):
                    attempts[index] = attempt
                    drawn[index] = 0
                    error = fit
                else:
                    labels[index] = fit
            waiting = np.flatnonzero(attempts == attempt).tolist()
            if not waiting or attempt == ATTEMPTS:
                break
            fits, drawn[waiting] = self._attempt([replicates[index] for index in waiting], attempt)
        return np.array(labels), error

    def bootstraps(self, replicates: Sequence[int], attempt: int = 0) -> Bootstraps:
        job = self.job
        n_draws = job.resampler.sample_size(job.units, job.data.n_items)
        return bootstraps_of(job.seed, replicates, attempt, job.data.n_items, n_draws)

    def samples(self, replicates: Sequence[int], attempt: int = 0) -> tuple[Samples, np.ndarray]:
        """The resamples, and as bits, which items each one drew."""
        job = self.job
        if job.demand.is_plain_bootstrap:
            draws = self.bootstraps(replicates, attempt)
            counts = draws.counts()
            return Samples(counts, draws.seeds, job.label_all), pack_drawn(counts > 0)
        return self._drawn([stream_of(job.seed, replicate, attempt) for replicate in replicates])

    def _drawn(self, streams: list[tuple[int, np.random.Generator]]) -> tuple[Samples, np.ndarray]:
        job = self.job
        draws = [
            job.resampler.draw(generator, job.units, job.data.n_items) for _, generator in streams
        ]
        counts, drawn = zip(*draws, strict=True)
        seeds = [seed for seed, _ in streams]
        return Samples(counts, seeds, job.label_all), pack_drawn(np.array(drawn))

    def _attempt(self, replicates: Sequence[int], attempt: int) -> tuple[Fits, np.ndarray]:
        """The fits, and as bits, which items each one drew."""
        job, fitter = self.job, self.fitter
        if job.demand.alters_values:
            streams = [stream_of(job.seed, replicate, attempt) for replicate in replicates]
            samples, drawn_bits = self._drawn(streams)
            fits = [
                self._fit_altered(generator, Samples([counts], [seed], job.label_all))
                for (seed, generator), counts in zip(streams, samples.counts, strict=True)
            ]
            return fits, drawn_bits
        if job.demand.is_plain_bootstrap and isinstance(fitter, DeviceKMeansFitter):
            draws = self.bootstraps(replicates, attempt)
            return fitter.fit_bootstraps(draws, fitter.starts(draws.each_counts(), draws.seeds))
        samples, drawn_bits = self.samples(replicates, attempt)
        return fitter.fit(samples), drawn_bits

    def _fit_altered(
        self, generator: np.random.Generator, sample: Samples
    ) -> np.ndarray | Exception:
        problem = self.job.problem
        X, chosen = self.job.resampler.alter(generator, problem.X)
        names = problem.data.feature_names
        data = problem.data.with_values(X, feature_names=names and [names[at] for at in chosen])
        altered = problem._replace(data=data, n_threads=1)
        try:
            fitter = self.job.method.prepare(altered)
        except DeviceError:
            raise
        except ValueError as error:  # These features may leave too few distinct rows.
            return error
        return fitter.fit(sample)[0]
