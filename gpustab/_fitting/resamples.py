"""Draws a finished replicate's resample again, since an ensemble keeps only which items it held."""

from typing import NamedTuple

import numpy as np

from gpustab._backends.bootstrap import bootstraps_of
from gpustab._data.labels import unpack_drawn
from gpustab._fitting.job import Job
from gpustab._fitting.runner import ATTEMPTS, stream_of


class Resample(NamedTuple):
    counts: np.ndarray
    rows: np.ndarray
    """All the items, as the replicate saw them."""
    features: np.ndarray
    """Which columns those have."""


def redrawn(job: Job, X: np.ndarray, number: int, drawn_bits: np.ndarray) -> Resample:
    """The attempt that succeeded is the one that drew these items."""
    n_items, every = len(X), np.arange(X.shape[1])
    was_drawn = unpack_drawn(drawn_bits, n_items)
    for attempt in range(ATTEMPTS):
        if job.demand.is_plain_bootstrap:
            size = job.problem.sample_size
            counts = bootstraps_of(job.seed, [number], attempt, n_items, size).counts()[0]
            drawn = counts > 0
        else:
            generator = stream_of(job.seed, number, attempt)[1]
            counts, drawn = job.resampler._draw(generator, job.units, n_items)
        if np.array_equal(drawn, was_drawn):
            seen = job.resampler._alter(generator, X) if job.demand.alters_values else (X, every)
            return Resample(counts.astype(np.int32, copy=False), *seen)
    return Resample(was_drawn.astype(np.int32), X, every)  # A checkpoint's, with another resampler.
