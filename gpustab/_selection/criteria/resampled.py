"""Criteria that are functions of each candidate's ensemble, so that a second one costs no fit."""

import math
from dataclasses import replace

import numpy as np

from gpustab._cores.cores import find_cores
from gpustab._pairs.consensus import ambiguous_share
from gpustab._scores.agreement import Agreement, compare, successive_pairs
from gpustab._selection.candidates import Candidate
from gpustab._selection.study import Score, Study
from gpustab._utils.errors import warn
from gpustab._voting.votes import vote

_SHARE_WORTH_A_WARNING = 0.1
# So many items all but never lie in one cluster, or all apart, by chance.
_HANDFUL_BEYOND_K = 8


def _can_judge(
    study: Study,
    candidate: Candidate,
    pairs: np.ndarray,
    n_shared_pairs: np.ndarray,
    is_undefined: np.ndarray,
) -> np.ndarray:
    """Which comparisons on shared items count.

    One that is 0 / 0 usually shows trivial or unsteady clusterings, and counts against them. But
    small resamples may just share a handful of items.
    """
    n_few_pairs = math.comb(study.n_clusters(candidate) + _HANDFUL_BEYOND_K, 2)
    is_excused = is_undefined & (n_shared_pairs <= n_few_pairs)
    if is_excused.any():
        table = study.ensemble(candidate).table
        with_itself = np.arange(len(table.labels)).repeat(2).reshape(-1, 2)
        itself = compare(table.labels, with_itself, table.drawn_bits, study.n_threads)
        is_excused &= n_shared_pairs.mean() < itself.total.mean() / 4  # Under half of the items.
        is_excused &= (itself.chance_distance() > 0)[pairs].any(axis=1)
    if (share := is_excused.sum() / max(len(pairs), 1)) > _SHARE_WORTH_A_WARNING:
        warn(
            f"At {candidate}, {share:.0%} of the comparisons are left out, as "
            "the two resamples share too few items. Draw larger ones, or use normalized_instability."
        )
    return ~is_excused


def _successive(study: Study, candidate: Candidate, model_free: bool) -> Agreement:
    ensemble = study.ensemble(candidate)
    labels = ensemble.table.labels if model_free else ensemble.labels
    bits = ensemble.table.drawn_bits if model_free else None
    return compare(labels, successive_pairs(len(labels)), bits, study.n_threads)


def instability(study: Study, candidate: Candidate, model_free: bool = False) -> Score:
    agreement = _successive(study, candidate, model_free)
    return Score.mean_of(agreement.distance()[agreement.total > 0])


def normalized_instability(study: Study, candidate: Candidate, model_free: bool = False) -> Score:
    agreement = _successive(study, candidate, model_free)
    is_undefined = agreement.chance_distance() == 0
    counted = np.ones(len(is_undefined), bool)
    if model_free:
        pairs = successive_pairs(2 * len(counted))
        counted = _can_judge(study, candidate, pairs, agreement.total, is_undefined)
    # Among other candidates than k, such as resolutions, one cluster is an everyday result.
    if candidate.k and (n_trivial := np.count_nonzero(is_undefined & counted)):
        warn(
            f"At {candidate}, {n_trivial} comparisons are between trivial "
            "clusterings (one cluster, or all items apart). Each counts as normalised instability 1, "
            "no better than chance."
        )
    return Score.mean_of(agreement.normalized_distance()[counted])


def pair_jaccard(study: Study, candidate: Candidate) -> Score:
    """von Luxburg's mean over all pairs of replicates, here on the items drawn in both."""
    ensemble = study.ensemble(candidate)
    m = ensemble.n_replicates
    pairs = np.transpose(np.triu_indices(m, 1))
    agreement = compare(ensemble.table.labels, pairs, ensemble.table.drawn_bits, study.n_threads)
    joins_none = agreement.in_first + agreement.in_second == 0
    counted = _can_judge(study, candidate, pairs, agreement.total, joins_none)
    sides = pairs[counted].ravel()
    sums = np.bincount(sides, agreement.jaccard_distance()[counted].repeat(2), m)
    n_terms = np.bincount(sides, minlength=m)
    score = Score.mean_of(sums[n_terms > 0] / n_terms[n_terms > 0])
    return score._replace(error=2 * score.error)  # Each replicate is on both sides of the mean.


def pac(study: Study, candidate: Candidate) -> Score:
    return Score(ambiguous_share(study.ensemble(candidate), study.backend, study.n_threads))


def cic(study: Study, candidate: Candidate) -> Score:
    ensemble = study.ensemble(candidate)
    votes = vote(ensemble, matching="heuristic", progress=False, random_state=study.common.seed)
    return Score(votes.cic)


def weak_fraction(study: Study, candidate: Candidate) -> Score:
    where = replace(study.execution, progress=False).where
    return Score(find_cores(study.ensemble(candidate), study.alpha, **where).weak_fraction)
