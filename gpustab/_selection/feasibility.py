"""Checks of what `select` and `select_k` are asked, made before the first fit."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from gpustab._backends.rows import count_distinct_rows
from gpustab._data.labels import within_sum_of_squares
from gpustab._fitting.collector import label_bytes
from gpustab._fitting.job import Job
from gpustab._selection.candidates import Lineup, Name
from gpustab._selection.criteria import CRITERIA
from gpustab._utils.checks import check_choice, check_count
from gpustab._utils.errors import TooLargeError
from gpustab._utils.limits import MAX_CANDIDATES, MAX_DEFAULT_K, check_limit
from gpustab._utils.memory import require_memory

DEFAULT_CANDIDATES = range(2, 11)
_BYTES_PER_COMPARISON = 90


def check_candidates(k_values: Iterable[int]) -> list[int]:
    if not isinstance(k_values, Iterable) or isinstance(k_values, str):
        raise TypeError(
            f"k_values must list the candidates, such as range(2, 11); got {k_values!r}"
        )
    given = list(islice(k_values, MAX_CANDIDATES + 1))
    if len(given) > MAX_CANDIDATES:
        raise TooLargeError(f"k_values has over {MAX_CANDIDATES:,} candidates, which is the limit.")
    ks = sorted({check_count("each of k_values", k) for k in given})
    if not ks or ks[0] == 1:
        raise ValueError(
            "k_values must hold candidates of 2 or more. One cluster is always stable; "
            "the default rule answers 1 by itself, as does null_test=True."
        )
    return ks


def check_named(clusterers: Any) -> None:
    has_names = isinstance(clusterers, Mapping) and all(
        isinstance(name, str) for name in clusterers
    )
    if not (has_names and clusterers):
        raise TypeError(
            'candidates must be a dict from names to clusterers, such as gpustab.grid("leiden") gives. '
            "For numbers of clusters, use select_k."
        )
    check_limit("The candidates", len(clusterers), MAX_CANDIDATES)


def most_clusters(job: Job) -> int:
    """For default candidates. Under two items each, clusters are stable merely for being single items."""
    most = min(job.data.n_items // 2, job.problem.sample_size // 2, MAX_DEFAULT_K)
    if not job.data.is_irregular:
        most = min(most, count_distinct_rows(job.problem.X, most))
    return max(2, most)


def those_that_suit(lineup: Lineup, ks: Mapping[Name, int], most: float) -> Lineup:
    candidates = [candidate for candidate in lineup.candidates if ks[candidate.name] <= most]
    errors = {name: error for name, error in lineup.errors.items() if ks[name] <= most}
    return Lineup(lineup.common, candidates, errors, int(min(most, lineup.largest_k)))


def check_lineup(lineup: Lineup, criteria: list[str], null_test: bool, n_replicates: int) -> None:
    ks = [candidate.k or 2 for candidate in lineup.candidates]
    for job in [candidate.job for candidate in lineup.candidates if candidate.job] or [
        lineup.common
    ]:
        _check_feasible(job, max(ks), criteria, null_test)
    _check_room(ks, criteria, n_replicates, lineup.common.data.n_items)


def check_criteria(criterion: str | Sequence[str]) -> tuple[list[str], bool]:
    """The criteria to score, and whether the default rule decides."""
    given = list(criterion) if isinstance(criterion, list | tuple) and criterion else [criterion]
    names = [check_choice("criterion", name, ["auto", *CRITERIA]) for name in given]
    if "auto" in names[1:]:
        raise ValueError('"auto" is a rule that decides, so it must be the first criterion.')
    scored = ("normalized_instability" if name == "auto" else name for name in names)
    return list(dict.fromkeys(scored)), names[0] == "auto"


def _check_feasible(job: Job, k: int, names: list[str], null_test: bool) -> None:
    if job.method.classifies:
        raise ValueError("A classifier has no number of clusters to choose; use a clusterer")
    needing = [name for name in names if CRITERIA[name].needs_features]
    needing += ["null_test"] if null_test else []
    if needing and job.method.takes != "features":
        raise ValueError(f"{needing[0]} needs features, not precomputed distances")
    for name in {"slope", "silhouette"} & {*names} if job.method.takes == "similarities" else ():
        raise ValueError(f"{name} needs features or distances, not similarities")
    measuring = [*needing, "slope"] if "slope" in names else needing
    if measuring and job.method.is_pipeline and job.method.takes == "features":
        raise ValueError(
            f"{measuring[0]} would measure X as it is given, not as the pipeline transforms it. "
            "Transform X first, and pass only the last step as clusterer."
        )
    if job.method.connectivity is not None:
        _check_connectivity(needing)
    if needing:
        _check_scale(job.data.matrix, needing[0])
    if "critical" in names:
        n_features = job.problem.X.shape[1]
        require_memory(
            8 * (k + 4) * n_features**2,
            f"The scatter matrices of {n_features:,} features, which critical needs,",
            "Reduce the features by PCA, or use another criterion.",
        )


def check_need_no_k(names: list[str]) -> None:
    if ordered := [name for name in names if CRITERIA[name].needs_k]:
        raise ValueError(
            f"{ordered[0]} needs candidates that are ordered by their number of clusters. Use select_k, a "
            "grid of n_clusters alone, or a criterion of stability."
        )


def makes_ensembles(names: list[str]) -> bool:
    return not all(CRITERIA[name].makes_own_fits for name in names)


def _check_room(ks: list[int], names: list[str], n_replicates: int, n_items: int) -> None:
    if makes_ensembles(names):
        require_memory(
            sum(label_bytes(n_replicates, n_items, k) for k in ks),
            f"The labels of {n_replicates:,} replicates of {n_items:,} items for {len(ks)} candidates",
            "Use fewer replicates, or fewer candidates at a time.",
        )
    if "pair_jaccard" in names:
        require_memory(
            _BYTES_PER_COMPARISON * math.comb(n_replicates, 2),
            f"pair_jaccard's comparisons of all pairs of {n_replicates:,} replicates",
            "Use fewer replicates, or instability_model_free.",
        )


def _check_connectivity(needing: list[str]) -> None:
    cure = "Give connectivity as a function, such as partial(kneighbors_graph, n_neighbors=10)."
    if "critical" in needing:
        raise ValueError(f"critical adds rows, which the connectivity matrix lacks. {cure}")
    if drawing := [name for name in needing if name in ("gap", "null_test")]:
        raise ValueError(
            f"{drawing[0]} clusters random rows, which the connectivity matrix does not describe. {cure}"
        )


def _check_scale(X: np.ndarray, name: str) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        total = within_sum_of_squares(X, np.zeros(len(X), int))
        if not np.finfo(float).tiny < total < np.inf and np.ptp(X, axis=0).any():
            raise ValueError(
                f"{name} squares the differences between rows, and float64 cannot hold those of X. "
                "Multiply X by a constant that brings them near 1."
            )
