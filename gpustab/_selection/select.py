"""``select`` and ``select_k``, which plan their candidates and have them compared."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from gpustab._data.dataset import Dataset
from gpustab._fitting.job import plan_job
from gpustab._fitting.options import Execution, Resampling
from gpustab._selection.candidates import Candidates, check_named, plan_named
from gpustab._selection.comparison import Question, compare
from gpustab._selection.feasibility import (
    DEFAULT_CANDIDATES,
    candidates_that_suit,
    check_candidates,
    check_feasible,
    check_need_no_k,
    check_room,
    makes_ensembles,
    those_that_work,
)
from gpustab._selection.grid import Grid
from gpustab._selection.selection import Selection

N_REPLICATES = 200


def select(
    X: Any,
    candidates: Mapping[str, Any],
    criterion: str | Sequence[str] = "auto",
    *,
    null_test: bool | None = None,
    alpha: float = 0.1,
    y: Any = None,
    groups: Any = None,
    resampler: Any = "auto",
    n_replicates: int = N_REPLICATES,
    backend: str = "auto",
    n_jobs: int | None = -1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    run_name: str | None = None,
    client: Any = None,
    random_state: Any = None,
) -> Selection:
    """Choose among any clusterers, such as Leiden's resolutions. All see the same resamples.

    Parameters
    ----------
    candidates : dict
        From a name to a clusterer, as in `fit_ensemble`. `grid` makes one.
    criterion : str or list of str
        As in `select_k`. "auto" takes the finest candidate whose clusters hold. "gap", "jump", "slope"
        and "prediction_strength" need a grid of the number of clusters alone.
    resampler : str or object from `gpustab.resamplers`
        "auto" is the bootstrap if that suits every candidate, and otherwise an 80% subsample.
    null_test, alpha, n_replicates
        As in `select_k`.
    X, y, groups, backend, n_jobs, progress, checkpoint, run_name, client, random_state
        As in `fit_ensemble`. A checkpoint may be resumed with other candidates and criteria.

    Examples
    --------
    >>> import gpustab as gs
    >>> X, _ = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> gs.select(X, gs.grid("leiden", resolution=[0.5, 4]), random_state=0).best
    'resolution=0.5'
    """
    check_named(candidates)
    data = X if isinstance(X, Dataset) else Dataset.of(X, y, groups)
    resampling = Resampling(None, None, resampler, n_replicates, random_state)
    execution = Execution(backend, n_jobs, progress, checkpoint, run_name, client)
    if isinstance(candidates, Grid) and list(candidates) == list(candidates.ks):
        names = {k: name for name, k in candidates.ks.items()}
        resampling = replace(resampling, clusterer=candidates.clusterer)
        return choose_k(data, resampling, execution, names, criterion, null_test, alpha, names)
    question = Question.of(criterion, null_test, alpha, n_replicates)
    check_need_no_k(question.criteria)
    resampling = replace(resampling, label_undrawn=question.labels_undrawn)
    planned = plan_named(data, candidates, resampling, execution)
    for job in planned.jobs.values():
        check_feasible(job, 2, question.criteria, bool(null_test))
    check_room([2] * len(planned.keys), question.criteria, n_replicates, data.n_items)
    return compare(planned, question)


def select_k(
    X: Any,
    k_values: Iterable[int] | None = None,
    criterion: str | Sequence[str] = "auto",
    *,
    null_test: bool | None = None,
    alpha: float = 0.1,
    y: Any = None,
    groups: Any = None,
    clusterer: Any = "kmeans",
    resampler: Any = "auto",
    n_replicates: int = N_REPLICATES,
    backend: str = "auto",
    n_jobs: int | None = -1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    run_name: str | None = None,
    client: Any = None,
    random_state: Any = None,
) -> Selection:
    """Score each candidate number of clusters. The same resamples serve every k and criterion.

    Parameters
    ----------
    k_values : iterable of int, optional
        The candidates, each at least 2. By default 2 to 10, or as many as the data allow. One that
        cannot be fitted is left out, with a warning.
    criterion : str or list of str
        The first decides. "auto" takes the largest k whose clusters are stable and have gaps between
        them; failing that the most stable k, or 1 if there is no evidence of clusters. Its column of
        ``scores`` is "normalized_instability". Lower is better for that and "instability" (each also
        with the ending "_model_free"), "pair_jaccard", "critical", "weak_fraction" and "pac";
        higher for "cic", "gap", "jump", "slope" and "prediction_strength".
    null_test : bool, optional
        If True, cluster Gaussian, uniform and shuffled data as X is clustered, and answer 1 if
        ``p_value > 0.05``. That makes up to 4,720 more fits for each k. By default "auto" makes a
        quick comparison of its own where it needs one, and False turns that off too.
    alpha : float
        For "weak_fraction".
    n_replicates : int
        Resamples for each k. Instability compares them two by two.
    X, y, groups, clusterer, resampler, backend, n_jobs, progress, checkpoint, run_name, client, random_state
        As in `fit_ensemble`. A checkpoint may be resumed with other candidates and criteria.

    Examples
    --------
    >>> import gpustab as gs
    >>> X, _ = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> gs.select_k(X, range(2, 7), random_state=0).best_k
    3
    """
    data = X if isinstance(X, Dataset) else Dataset.of(X, y, groups)
    resampling = Resampling(clusterer, None, resampler, n_replicates, random_state)
    execution = Execution(backend, n_jobs, progress, checkpoint, run_name, client)
    return choose_k(data, resampling, execution, k_values, criterion, null_test, alpha)


def choose_k(
    data: Dataset,
    resampling: Resampling,
    execution: Execution,
    k_values: Iterable[int] | None = None,
    criterion: str | Sequence[str] = "auto",
    null_test: bool | None = None,
    alpha: float = 0.1,
    names: Mapping[int, str] | None = None,
) -> Selection:
    ks = list(DEFAULT_CANDIDATES) if k_values is None else check_candidates(k_values)
    question = Question.of(criterion, null_test, alpha, resampling.n_replicates)
    n_fitted = question.n_replicates if makes_ensembles(question.criteria) else 1
    # For two clusters, whatever the candidates, since k is no part of what identifies a checkpoint.
    resampling = replace(
        resampling, n_clusters=2, n_replicates=n_fitted, label_undrawn=question.labels_undrawn
    )
    common = plan_job(data, resampling, execution, ks)
    ks = candidates_that_suit(common) if k_values is None else ks
    check_feasible(common, ks[-1], question.criteria, bool(null_test))
    ks, errors = those_that_work(
        ks, common.with_clusters, lambda error: isinstance(error, ValueError)
    )
    check_room(ks, question.criteria, question.n_replicates, data.n_items)
    return compare(Candidates(common, ks, errors), question, names)
