"""Voting while the replicates are fitted, so that none of them is kept."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gpustab._fitting.collector import Failures
from gpustab._fitting.ensembles import describe_job, fit_reference
from gpustab._fitting.job import Batch, Job
from gpustab._fitting.workers import place_for
from gpustab._utils.progress import progress_bar
from gpustab._voting.votes import Voter, Votes, check_voting


class _Converged(Exception):
    pass


def fit_and_vote(
    job: Job,
    *,
    matching: str,
    predict: bool,
    tol: float | None,
    progress: bool | None,
    item_names: pd.Index | None,
    client: Any = None,
) -> tuple[Votes, dict[str, Any]]:
    """The votes, and the settings of the job that made them."""
    check_voting(matching, tol)
    n_replicates = job.demand.n_replicates
    failures = Failures(n_replicates)
    backends: set[str] = set()
    with (
        progress_bar(n_replicates, "Clustering and voting", progress) as advance,
        place_for(job, client) as place,
        suppress(_Converged),
    ):
        voter = Voter(fit_reference(place)[0], matching, predict, tol, job.seed)

        def take(batch: Batch) -> None:
            kept = failures.add(batch)
            backends.add(batch.backend)
            for labels, bits in zip(batch.labels[kept], batch.drawn_bits[kept], strict=True):
                drawn = np.unpackbits(bits, count=len(labels), bitorder="little").view(bool)
                if voter.add(labels, drawn):
                    raise _Converged
            advance(len(kept))

        place.run(range(n_replicates), take)
    failures.report()
    return voter.result(item_names), describe_job(job, backends)
