"""``select_k``: fits each candidate number of clusters, scores it, and chooses."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from gpustab._data.dataset import Dataset
from gpustab._fitting.checkpoints.folder import open_checkpoint
from gpustab._fitting.ensembles import describe_job
from gpustab._fitting.job import plan_job
from gpustab._fitting.options import Execution, Resampling
from gpustab._pairs.link_rule import check_rule
from gpustab._scores.separation import record_gaps
from gpustab._selection.criteria import CRITERIA
from gpustab._selection.evidence import LIKE_NOISE, Answer, Evidence, choose, evidence_table
from gpustab._selection.feasibility import (
    DEFAULT_CANDIDATES,
    candidates_that_suit,
    check_candidates,
    check_criteria,
    check_feasible,
    check_room,
    makes_ensembles,
    those_that_work,
)
from gpustab._selection.null_test import LEVEL, null_p_value
from gpustab._selection.selection import Selection
from gpustab._selection.study import Score, Study
from gpustab._selection.unclustered import beats_unclustered
from gpustab._utils.checks import check_count
from gpustab._utils.errors import is_failed_fit, warn
from gpustab._utils.progress import progress_bar

N_REPLICATES = 200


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
) -> Selection:
    ks = list(DEFAULT_CANDIDATES) if k_values is None else check_candidates(k_values)
    names, uses_rule = check_criteria(criterion)
    n_replicates = check_count("n_replicates", resampling.n_replicates, minimum=2)
    alpha, progress = check_rule(alpha, None)[0], execution.progress
    n_fitted = n_replicates if makes_ensembles(names) else 1
    labels_undrawn = any(CRITERIA[name].labels_undrawn for name in names)
    resampling = replace(
        resampling, n_clusters=2, n_replicates=n_fitted, label_undrawn=labels_undrawn
    )
    first = plan_job(data, resampling, execution, ks)
    ks = candidates_that_suit(first) if k_values is None else ks
    check_feasible(first, ks[-1], names, bool(null_test))
    ks, errors = those_that_work(ks, first.with_clusters, _is_refusal)
    check_room(ks, names, n_replicates, first.data.n_items)
    with open_checkpoint(first, "select_k") as (store, first):
        study = Study(first, ks, n_replicates, alpha, store)
        if names != ["prediction_strength"]:
            first_fit = study.ensemble if makes_ensembles(names) else study.reference
            with progress_bar(len(ks), "Trying each k", progress) as advance:
                ks, failures = those_that_work(ks, first_fit, is_failed_fit, advance)
            study.ks, errors = ks, errors | failures
        left_out = {k: f"{type(errors[k]).__name__}: {errors[k]}" for k in sorted(errors)}
        if left_out:
            listed, reason = ", ".join(map(str, left_out)), left_out[min(left_out)]
            warn(f"k = {listed} cannot be fitted, and so cannot be chosen. {reason}")
        scores = _score(study, names)
        picks = {name: CRITERIA[name].choose(study, scores[name]) for name in names}
        if (best_k := picks[names[0]][0]) is None:
            raise ValueError(
                f"{names[0]} is undefined for every k: {_cause(study)}"
            ) from study.last_error
        p_value = null_p_value(study) if null_test else None
    is_noise = p_value is not None and p_value > LEVEL
    gaps = {
        k: record_gaps(study.ensembles[k], study.coordinates) for k in ks if k in study.ensembles
    }
    answer, evidence = None, None
    if uses_rule:
        evidence = {k: Evidence.of(study.ensembles[k], gaps[k], study.n_threads) for k in ks}
        answer = Answer(1, LIKE_NOISE) if is_noise else _by_rule(study, evidence, best_k, null_test)
    best_k = answer.k if answer else 1 if is_noise else best_k
    if best_k == ks[-1] and len(ks) > 1 and max(left_out, default=0) < best_k:
        warn(f"The best k, {best_k}, is the largest candidate. Try larger ones too.")

    def table(part: str) -> pd.DataFrame:
        columns = {name: [getattr(scores[name][k], part) for k in ks] for name in names}
        return pd.DataFrame(columns, pd.Index(ks, name="k"))

    settings = describe_job(study.plan(best_k if best_k in ks else ks[0]))
    if fitted := study.ensembles.get(best_k, next(iter(study.ensembles.values()), None)):
        settings["backend"] = fitted.settings["backend"]  # Dask workers choose their own.
    return Selection(
        best_k=best_k,
        reason=answer.reason if answer else None,
        coarser_k=answer.coarser_k if answer else None,
        finer_k=answer.finer_k if answer else None,
        evidence=evidence_table(evidence) if evidence else None,
        scores=table("value"),
        standard_errors=table("error"),
        replicate_scores={
            name: pd.DataFrame(
                [pd.Series(score.replicates, dtype=float) for score in path.values()],
                pd.Index(ks, name="k"),
            )
            for name, path in scores.items()
            if any(score.replicates is not None for score in path.values())
        },
        choices={name: pick[0] for name, pick in picks.items()},
        runners_up={name: pick[1] for name, pick in picks.items()},
        p_value=p_value,
        ensembles=study.ensembles,
        left_out=left_out,
        settings=settings | {"n_replicates": n_replicates},
    )


def _by_rule(
    study: Study, evidence: dict[int, Evidence], stablest: int, null_test: bool | None
) -> Answer:
    job, points = study.first_job, study.coordinates

    def beats(kinds: Sequence[int]) -> bool:
        if null_test is not None or points is None:
            return True
        return beats_unclustered(
            points.spread_rows, kinds, job.problem.backend, study.n_threads, job.seed
        )

    return choose(evidence, stablest, job.data.n_items, beats)


def _is_refusal(error: Exception) -> bool:
    return isinstance(error, ValueError)


def _score(study: Study, names: list[str]) -> dict[str, dict[int, Score]]:
    scores: dict[str, dict[int, Score]] = {name: {} for name in names}
    with progress_bar(len(study.ks), "Scoring each k", study.progress) as advance:
        for k in study.ks:
            for name in names:
                try:
                    scores[name][k] = CRITERIA[name].score(study, k)
                except Exception as error:  # Some criteria fit other data, or a neighbouring k.
                    if not is_failed_fit(error):
                        raise
                    scores[name][k], study.last_error = Score(float("nan")), error
                    warn(f"{name} has no score at k={k}, as a fit failed with {error!r}.")
            advance(1)
    return scores


def _cause(study: Study) -> str:
    if study.last_error:
        return f"the fits failed, with {study.last_error!r}"
    return "the resamples hold or share too few items, or put no two of them together"
