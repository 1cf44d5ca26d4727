"""Criteria that are functions of each candidate's ensemble, so that a second one costs no fit."""

import math

import numpy as np

from gpustab._cores.cores import find_cores
from gpustab._pairs.consensus import ambiguous_share
from gpustab._scores.agreement import Agreement, compare, successive_pairs
from gpustab._selection.candidates import Key
from gpustab._selection.study import Score, Study
from gpustab._utils.errors import warn
from gpustab._voting.votes import vote

_SHARE_WORTH_A_WARNING = 0.1
# So many items all but never lie in one cluster, or all apart, by chance.
_HANDFUL_BEYOND_K = 8


def _can_judge(
    study: Study, key: Key, pairs: np.ndarray, n_shared_pairs: np.ndarray, is_undefined: np.ndarray
) -> np.ndarray:
    """Which comparisons on shared items count.

    One that is 0 / 0 usually shows trivial or unsteady clusterings, and counts against them. But
    small resamples may just share a handful of items.
    """
    is_excused = is_undefined & (
        n_shared_pairs <= math.comb(study.n_clusters(key) + _HANDFUL_BEYOND_K, 2)
    )
    if is_excused.any():
        ensemble = study.ensemble(key)
        with_itself = np.arange(ensemble.n_replicates).repeat(2).reshape(-1, 2)
        own = compare(
            ensemble.table.labels, with_itself, ensemble.table.drawn_bits, study.n_threads
        )
        is_excused &= n_shared_pairs.mean() < own.total.mean() / 4  # Under half of the items.
        is_excused &= (own.chance_distance() > 0)[pairs].any(axis=1)
    if (share := is_excused.sum() / max(len(pairs), 1)) > _SHARE_WORTH_A_WARNING:
        warn(
            f"At {study.candidates.described(key)}, {share:.0%} of the comparisons are left out, as "
            "the two resamples share too few items. Draw larger ones, or use normalized_instability."
        )
    return ~is_excused


def _successive(study: Study, key: Key, model_free: bool) -> Agreement:
    ensemble = study.ensemble(key)
    labels, bits = (
        (ensemble.table.labels, ensemble.table.drawn_bits)
        if model_free
        else (ensemble.labels, None)
    )
    return compare(labels, successive_pairs(len(labels)), bits, study.n_threads)


def instability(study: Study, key: Key, model_free: bool = False) -> Score:
    agreement = _successive(study, key, model_free)
    return Score.mean_of(agreement.distance()[agreement.total > 0])


def normalized_instability(study: Study, key: Key, model_free: bool = False) -> Score:
    agreement = _successive(study, key, model_free)
    is_undefined = agreement.chance_distance() == 0
    counted = np.ones(len(is_undefined), bool)
    if model_free:
        counted = _can_judge(
            study, key, successive_pairs(2 * len(counted)), agreement.total, is_undefined
        )
    # Among other candidates than k, such as resolutions, one cluster is an everyday result.
    if study.candidates.are_ks and (n_trivial := np.count_nonzero(is_undefined & counted)):
        warn(
            f"At {study.candidates.described(key)}, {n_trivial} comparisons are between trivial "
            "clusterings (one cluster, or all items apart). Each counts as normalised instability 1, "
            "no better than chance."
        )
    return Score.mean_of(agreement.normalized_distance()[counted])


def pair_jaccard(study: Study, key: Key) -> Score:
    """von Luxburg's mean over all pairs of replicates, here on the items drawn in both."""
    ensemble = study.ensemble(key)
    m = ensemble.n_replicates
    pairs = np.transpose(np.triu_indices(m, 1))
    agreement = compare(ensemble.table.labels, pairs, ensemble.table.drawn_bits, study.n_threads)
    joins_none = agreement.in_first + agreement.in_second == 0
    counted = _can_judge(study, key, pairs, agreement.total, joins_none)
    sides, distances = pairs[counted].ravel(), agreement.jaccard_distance()[counted].repeat(2)
    sums, n_terms = np.bincount(sides, distances, m), np.bincount(sides, minlength=m)
    score = Score.mean_of(sums[n_terms > 0] / n_terms[n_terms > 0])
    return score._replace(error=2 * score.error)  # Each replicate is on both sides of the mean.


def pac(study: Study, key: Key) -> Score:
    return Score(ambiguous_share(study.ensemble(key), study.backend, study.n_threads))


def cic(study: Study, key: Key) -> Score:
    seed = study.seed
    return Score(
        vote(study.ensemble(key), matching="heuristic", progress=False, random_state=seed).cic
    )


def weak_fraction(study: Study, key: Key) -> Score:
    cores = find_cores(
        study.ensemble(key),
        study.alpha,
        backend=study.backend,
        n_jobs=study.n_threads,
        progress=False,
    )
    return Score(cores.weak_fraction)
