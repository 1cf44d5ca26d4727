"""Voting while the replicates are fitted, so that none of them is kept."""

from contextlib import suppress
from typing import Any

from gpustab._data.labels import unpack_drawn
from gpustab._fitting.collector import Failures
from gpustab._fitting.ensembles import describe_job, fit_reference
from gpustab._fitting.job import Job
from gpustab._fitting.runner import Batch
from gpustab._fitting.workers import place_for
from gpustab._utils.progress import progress_bar
from gpustab._voting.votes import Voter, Votes, check_voting


class _Converged(Exception):
    pass


def fit_and_vote(job: Job, matching: str, tol: float | None) -> tuple[Votes, dict[str, Any]]:
    """The votes, and the settings of the job that made them."""
    check_voting(matching, tol)
    n_replicates, predict = job.resampling.n_replicates, job.resampling.label_undrawn
    failures = Failures(n_replicates)
    backends: set[str] = set()
    with (
        progress_bar(n_replicates, "Clustering and voting", job.execution.progress) as advance,
        place_for(job) as place,
        suppress(_Converged),
    ):
        voter = Voter(fit_reference(place)[0].labels, matching, predict, tol, job.seed)

        def take(batch: Batch) -> None:
            kept = failures.add(batch)
            backends.add(batch.backend)
            for labels, bits in zip(batch.labels[kept], batch.drawn_bits[kept], strict=True):
                if voter.add(labels, unpack_drawn(bits, len(labels))):
                    raise _Converged
            advance(len(kept))

        place.run(range(n_replicates), take)
    failures.report()
    return voter.result(job.data.item_names), describe_job(job, backends)
