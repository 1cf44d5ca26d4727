"""Voting while the replicates are fitted, so that only the first few need be kept."""

from contextlib import suppress

import numpy as np

from gpustab._data.labels import unpack_drawn
from gpustab._ensemble.ensemble import Replicates
from gpustab._fitting.collector import Failures
from gpustab._fitting.ensembles import fit_reference, provenance_of
from gpustab._fitting.forecast import Forecast, announce_delay
from gpustab._fitting.job import Job
from gpustab._fitting.runner import Batch
from gpustab._fitting.workers import place_for
from gpustab._utils.progress import progress_bar
from gpustab._voting.votes import Voter, Votes, check_voting

# So many labels are kept, or so many replicates if that is more.
_KEPT_LABELS = 2**24
_KEPT_REPLICATES = 100


class _Converged(Exception):
    pass


def fit_and_vote(job: Job, matching: str, tol: float | None) -> tuple[Votes, Replicates]:
    """Also the first replicates, through which new rows are scored."""
    check_voting(matching, tol)
    n_replicates = job.n_replicates
    failures = Failures(n_replicates)
    forecast = Forecast(n_replicates)
    announce_delay(job)
    backends: set[str] = set()
    first: list[tuple] = []
    n_first = max(_KEPT_LABELS // job.data.n_items, _KEPT_REPLICATES)
    with (
        progress_bar(n_replicates, "Clustering and voting", job.execution.progress) as advance,
        place_for(job) as place,
        suppress(_Converged),
    ):
        reference = fit_reference(place)[0].labels
        voter = Voter(reference, matching, job.resampling.label_undrawn, tol, job.seed)

        def take(batch: Batch) -> None:
            kept = failures.add(batch)
            backends.add(batch.backend)
            for row in np.flatnonzero(kept).tolist():
                labels = batch.labels[row]
                bits = batch.drawn_bits[row]
                if len(first) < n_first:
                    first.append((labels.copy(), bits.copy(), batch.replicates[row]))
                if voter.add(labels, unpack_drawn(bits, len(labels))):
                    raise _Converged
            advance(len(kept))
            if tol is None:
                forecast.advance(job, len(kept))

        place.run(range(n_replicates), take)
    failures.report()
    votes = voter.result(provenance_of(job, backends), job.data, None)
    return votes, Replicates(*map(np.array, zip(*first, strict=True)))
