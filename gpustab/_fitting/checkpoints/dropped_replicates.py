"""Fits again the replicates that an earlier run dropped, since an outage may have been the cause."""

import numpy as np

from gpustab._fitting.runner import ATTEMPTS, BATCH_ARRAYS, Batch, joined_backends
from gpustab._fitting.workers import Place

# If this many in a row fail again, the resamples are taken to be at fault, and the rest are left.
_MAX_FAILED_TRIALS = 3


class Mender:
    def __init__(self, place: Place, n_replicates: int) -> None:
        self.place = place
        self.n_replicates = n_replicates
        self._n_failed_trials = 0

    def __call__(self, batch: Batch) -> Batch:
        first = batch.replicates.start
        fresh = list[Batch]()
        is_dropped = batch.attempts[: self.n_replicates - first] >= ATTEMPTS
        edges = first + np.flatnonzero(np.diff(is_dropped, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2).tolist():
            for trial in range(start, stop)[: _MAX_FAILED_TRIALS - self._n_failed_trials]:
                self.place.run(range(trial, trial + 1), fresh.append)
                if fresh[-1].attempts[0] < ATTEMPTS:
                    self._n_failed_trials = 0
                    self.place.run(range(trial + 1, stop), fresh.append)
                    break
                self._n_failed_trials += 1
        return _replaced(batch, fresh) if fresh else batch


def _replaced(batch: Batch, parts: list[Batch]) -> Batch:
    rows = np.concatenate([part.replicates for part in parts]) - batch.replicates.start
    arrays = {}
    for name in BATCH_ARRAYS:
        old = getattr(batch, name)
        new = np.concatenate([getattr(part, name) for part in parts])
        arrays[name] = old.astype(np.promote_types(old.dtype, new.dtype))
        arrays[name][rows] = new
    return batch._replace(
        **arrays,
        error=next((part.error for part in reversed(parts) if part.error), None),
        backend=joined_backends(part.backend for part in (batch, *parts)),
        labels_all=batch.labels_all and parts[0].labels_all,
    )
