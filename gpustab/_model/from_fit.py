"""From a job and its replicates to a model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._clusterers.voters.protocol import ABSENT
from gpustab._cores.cores import Cores
from gpustab._data.labels import NOISE, given_names, unpack_drawn
from gpustab._data.preparation.recipe import Recipe
from gpustab._data.table import Reading
from gpustab._ensemble.ensemble import Replicates, check_ensemble
from gpustab._ensemble.records import Provenance
from gpustab._fitting.job import Job
from gpustab._model.contents import Contents
from gpustab._model.matching import Matching
from gpustab._model.model import Model
from gpustab._model.replicates import FittedReplicates, columns_as_given
from gpustab._scores.jaccard import jaccard_and_sums
from gpustab._separation.valleys import matched_numbers
from gpustab._utils.threads import map_threads
from gpustab._voting.votes import Votes

_ALPHA_OF_VOTES = 0.1


class Outcome(NamedTuple):
    """The clustering that new rows are to join."""

    replicates: Replicates
    clusters: np.ndarray
    n_clusters: int
    names: Any
    alpha: float
    provenance: Provenance
    cores: Cores | None

    @classmethod
    def of_cores(cls, cores: Cores) -> "Outcome":
        ensemble = check_ensemble(cores.ensemble)
        clusters = cores.reference, ensemble.n_clusters, given_names(ensemble.cluster_names)
        return cls(ensemble.replicates, *clusters, cores.alpha, ensemble.provenance, cores)

    @classmethod
    def of_votes(cls, votes: Votes, replicates: Replicates) -> "Outcome":
        names = None if votes.cluster_names is None else votes.shown_names
        voted = Replicates(*(array[: votes.n_replicates] for array in replicates))
        clusters = votes.labels, votes.probabilities.shape[1], names
        return cls(voted, *clusters, _ALPHA_OF_VOTES, votes.provenance, None)


def make_model(job: Job, outcome: Outcome) -> Model:
    job = job._replace(seed=outcome.provenance.seed or 0)  # It may have come from a checkpoint.
    fitted = FittedReplicates(job, outcome.replicates, outcome.clusters)
    voters = job.method.voters(fitted)
    reach = fitted.reach(getattr(voters, "held", None))
    n_more = outcome.n_clusters - reach.limits.shape[1]  # The last clusters of votes may be empty.
    reach = reach._replace(
        limits=np.pad(reach.limits, [(0, 0), (0, n_more)]),
        means=None if reach.means is None else np.pad(reach.means, [(0, n_more), (0, 0)]),
    )
    scanpy = job.data.scanpy
    reading = Reading(first_obsm=scanpy and scanpy.key)
    contents = Contents(
        job.data.recipe or Recipe(columns_as_given(job.data), reading, scanpy and scanpy.basis),
        voters,
        _matching(outcome, voters.shape[0], job.problem.n_threads),
        reach,
        outcome.alpha,
        np.bincount(outcome.clusters + 1, minlength=outcome.n_clusters + 1),
        None if outcome.names is None else pd.Series(outcome.names).tolist(),
        outcome.provenance.settings(),
        outcome.cores is None,
        fitted.reveals_rows,
        fitted.on_sphere,
    )
    return Model(contents)


def _matching(outcome: Outcome, n_replicates: int, n_threads: int) -> Matching:
    """As in voting, labels and clusters are matched one to one. For votes, that is the core's home too."""
    labels, drawn_bits, _ = outcome.replicates
    stands_for = np.full((n_replicates, max(int(labels.max()), 0) + 1), NOISE, np.int32)
    homes = np.full((n_replicates, outcome.n_clusters), NOISE, np.int32)

    def match(row: int) -> None:
        drawn = np.where(unpack_drawn(drawn_bits[row], labels.shape[1]), labels[row], NOISE)
        numbers = matched_numbers(drawn, outcome.clusters, outcome.n_clusters)[:-1]
        stands_for[row, : len(numbers)] = numbers
        homes[row, numbers[numbers >= 0]] = np.flatnonzero(numbers >= 0)

    map_threads(match, range(n_replicates), n_threads)
    if outcome.cores is not None:
        table = check_ensemble(outcome.cores.ensemble).table
        crossed = jaccard_and_sums(table, outcome.cores.labels, False, n_threads)
        homes[:] = np.where(np.isnan(crossed.jaccard), ABSENT, crossed.homes)[:n_replicates]
    return Matching(stands_for, homes)
