"""From a job and its replicates to a model."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from gpustab._clusterers.voters.held_rows import HeldRows
from gpustab._clusterers.voters.protocol import ABSENT, Voters
from gpustab._clusterers.voters.refitted import Refitted
from gpustab._cores.cores import Cores
from gpustab._data.identities import Numbering
from gpustab._data.irregular import take_rows
from gpustab._data.labels import NOISE, given_names, unpack_drawn
from gpustab._data.moments import Moments
from gpustab._data.preparation.recipe import Recipe
from gpustab._data.table import Reading
from gpustab._ensemble.ensemble import Replicates, check_ensemble
from gpustab._ensemble.records import Provenance
from gpustab._fitting.job import Job
from gpustab._model.contents import Contents
from gpustab._model.matching import Matching
from gpustab._model.model import Model
from gpustab._model.replicates import FittedReplicates, columns_as_given
from gpustab._scores.jaccard import jaccard_and_sums, wander_of
from gpustab._separation.valleys import matched_numbers
from gpustab._utils.threads import map_threads, slices
from gpustab._voting.votes import Votes

_ALPHA_OF_VOTES = 0.1
_MOST_WORK = 2 * 10**10
_FEWEST_JUDGED = 5000
_MOST_JUDGED = 20_000
_BLOCK_ITEMS = 256


class Outcome(NamedTuple):
    """The clustering that new rows are to join."""

    replicates: Replicates
    clusters: np.ndarray
    n_clusters: int
    names: Any
    alpha: float
    provenance: Provenance
    cores: Cores | None
    numbering: Numbering

    @classmethod
    def of_cores(cls, cores: Cores) -> "Outcome":
        ensemble = check_ensemble(cores.ensemble)
        clusters = cores.reference, ensemble.n_clusters, given_names(ensemble.cluster_names)
        return cls(
            ensemble.replicates,
            *clusters,
            cores.alpha,
            ensemble.provenance,
            cores,
            ensemble.origin.numbering,
        )

    @classmethod
    def of_votes(cls, votes: Votes, replicates: Replicates) -> "Outcome":
        names = None if votes.cluster_names is None else votes.shown_names
        voted = Replicates(*(array[: votes.n_replicates] for array in replicates))
        clusters = votes.labels, votes.probabilities.shape[1], names
        numbering = votes.origin.numbering
        return cls(voted, *clusters, _ALPHA_OF_VOTES, votes.provenance, None, numbering)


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
    matching = _matching(outcome, voters.shape[0], job.problem.n_threads)
    voted = _voted(fitted, voters, matching, outcome)
    contents = Contents(
        job.data.recipe or Recipe(columns_as_given(job.data), reading, scanpy and scanpy.basis),
        voters,
        matching,
        reach,
        outcome.alpha,
        np.bincount(outcome.clusters + 1, minlength=outcome.n_clusters + 1),
        None if outcome.names is None else pd.Series(outcome.names).tolist(),
        outcome.provenance.settings(),
        outcome.cores is None,
        fitted.reveals_rows,
        fitted.on_sphere,
        _baseline(fitted, getattr(voters, "held", None), voted, outcome.n_clusters),
        np.bincount(voted[voted != ABSENT] + 1, minlength=outcome.n_clusters + 1),
        _wander(outcome, job.problem.n_threads),
        outcome.numbering,
    )
    return Model(contents)


def _voted(
    fitted: FittedReplicates, voters: Voters, matching: Matching, outcome: Outcome
) -> np.ndarray:
    """The first items' clusters as if they were new: by the votes of the replicates that did not draw them.

    A fit flatters its own items, so new rows would otherwise seem to differ. Of large data only a sample is
    judged, and the others are `ABSENT`.
    """
    n_replicates, n_labels = voters.shape
    n_items, n_features = fitted.job.data.values.shape
    held = getattr(voters, "held", None)
    per_row = n_replicates * n_labels * (n_features + 20) + (n_items * n_features if held else 0)
    n_judged = int(np.clip(_MOST_WORK // max(per_row, 1), _FEWEST_JUDGED, _MOST_JUDGED))
    sample = np.sort(np.random.default_rng(0).permutation(n_items)[:n_judged])
    # To ask these would take another fit of each.
    ballots = (
        None
        if isinstance(voters, Refitted)
        else voters.ballots(fitted.as_new(sample, held), fitted.problem.n_threads)
    )
    voted = np.full(n_items, ABSENT)

    def judge(part: slice) -> None:
        items = sample[part]
        is_drawn = (
            fitted.drawn_bits[:n_replicates, items >> 3] >> (items & 7).astype(np.uint8) & 1
        ) > 0
        labels = ballots.labels(part) if ballots else fitted.labels[:n_replicates, items]
        votes = (~is_drawn | is_drawn.all(axis=0)) if ballots else is_drawn
        shares = matching.shares(np.ascontiguousarray(np.where(votes, labels, ABSENT), np.int32))
        winners, _ = shares.winners(outcome.alpha)
        voted[items] = np.where(votes.any(axis=0), winners, outcome.clusters[items])

    with threadpool_limits(1, "blas"):
        map_threads(judge, slices(len(sample), _BLOCK_ITEMS), fitted.problem.n_threads)
    return voted


def _baseline(
    fitted: FittedReplicates, held: HeldRows | None, clusters: np.ndarray, n_clusters: int
) -> Moments | None:
    if held is not None and (held.rows is None or held.takes_cells):
        return None
    data = fitted.job.data
    # Held rows have codes in place of words.
    rows = held.rows if held is not None and data.is_irregular else data.values
    rows = rows if data.measures is None else data.measures
    if rows.shape[0] != data.n_items:
        return None
    return Moments.of(partial(take_rows, rows), rows.shape[1], clusters, n_clusters)


def _wander(outcome: Outcome, n_threads: int) -> np.ndarray | None:
    if outcome.cores is None:
        return None
    return wander_of(check_ensemble(outcome.cores.ensemble).table, outcome.clusters, n_threads)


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
