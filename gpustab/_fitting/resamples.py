"""Draws a finished replicate's resample again, since an ensemble keeps only which items it held."""

import numpy as np

from gpustab._backends.bootstrap import bootstraps_of
from gpustab._clusterers.voters.protocol import Resample
from gpustab._data.labels import unpack_drawn
from gpustab._fitting.job import Job
from gpustab._fitting.runner import ATTEMPTS, stream_of


def redrawn(job: Job, number: int, drawn_bits: np.ndarray) -> Resample:
    """The attempt that succeeded is the one that drew these items."""
    X = job.problem.X
    n_items, n_features = X.shape
    as_given = X, np.arange(n_features)
    was_drawn = unpack_drawn(drawn_bits, n_items)
    for attempt in range(ATTEMPTS):
        seed, generator = stream_of(job.seed, number, attempt)
        if job.demand.is_plain_bootstrap:
            size = job.problem.sample_size
            counts = bootstraps_of(job.seed, [number], attempt, n_items, size).counts()[0]
            drawn = counts > 0
        else:
            counts, drawn = job.resampler.draw(generator, job.units, n_items)
        if np.array_equal(drawn, was_drawn):
            seen = job.resampler.alter(generator, X) if job.demand.alters_values else as_given
            return Resample(counts.astype(np.int32, copy=False), seed, *seen)
    return Resample(was_drawn.astype(np.int32), seed, *as_given)  # A checkpoint's other resampler.
