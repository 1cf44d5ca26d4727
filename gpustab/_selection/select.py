"""``select_k`` and its result."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gpustab._cores.cores import Cores, find_cores
from gpustab._data.dataset import Dataset
from gpustab._ensemble.ensemble import Ensemble
from gpustab._fitting.checkpoints.folder import open_checkpoint
from gpustab._fitting.ensembles import describe_job
from gpustab._fitting.job import plan_job
from gpustab._fitting.options import Execution, Resampling
from gpustab._pairs.link_rule import check_rule
from gpustab._selection.criteria import CRITERIA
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
from gpustab._selection.study import Score, Study
from gpustab._utils.checks import check_count
from gpustab._utils.errors import is_failed_fit, warn
from gpustab._utils.progress import progress_bar


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection:
    """What `select_k` returns.

    Attributes
    ----------
    best_k : int
        The first criterion's choice; 1 if the null test finds no evidence of clusters.
    scores, standard_errors : DataFrame
        Indexed by k, with a column per criterion. An error is NaN where a score is not a mean.
    replicate_scores : dict of DataFrame
        For each criterion that is a mean, its terms: a row per k, padded with NaN if some were left out.
    choices, runners_up : dict
        Each criterion's k, and its best-scoring other candidate. Ties go to the larger k.
    p_value : float or None
        From the null test, if it ran and enough of its fits succeeded.
    ensembles : dict of Ensemble
        By k. Empty if no criterion needed resamples.
    left_out : dict
        For each candidate that could not be fitted, why.
    settings : dict
    """

    best_k: int
    scores: pd.DataFrame
    standard_errors: pd.DataFrame
    replicate_scores: dict[str, pd.DataFrame]
    choices: dict[str, int | None]
    runners_up: dict[str, int | None]
    p_value: float | None
    ensembles: dict[int, Ensemble]
    left_out: dict[int, str]
    settings: dict[str, Any]

    @property
    def runner_up(self) -> int | None:
        return self.runners_up[self.scores.columns[0]]

    def cores(
        self, k: int | None = None, *, alpha: float = 0.1, confidence: float | None = None
    ) -> Cores:
        """The cores for ``best_k`` or another candidate, with no refit.

        ``alpha`` is independent of the one that `select_k` had for "weak_fraction".
        """
        if (k := self.best_k if k is None else k) not in self.ensembles:
            raise ValueError(
                f"No resamples were clustered for k={k}, only for {list(self.ensembles)}. "
                "Name one of those, or call fit_ensemble."
            )
        return find_cores(self.ensembles[k], alpha, confidence)

    @property
    def _is_significant(self) -> bool:
        return self.p_value is not None and self.p_value <= LEVEL

    @property
    def _may_want_smaller_k(self) -> bool:
        """Whether a criterion rejects every candidate, but smaller ones were not tried."""
        return self.best_k == 1 and self.p_value is None and self.scores.index[0] > 2

    def _headline(self) -> str:
        left_out = ", ".join(map(str, self.left_out))
        return f"{self._answer()}." + f" k = {left_out} could not be fitted." * bool(left_out)

    def _answer(self) -> str:
        if self._may_want_smaller_k:
            return f"No candidate suits {self.scores.columns[0]}, so best k = 1; try from k = 2"
        test = "" if self.p_value is None else f" (p = {self.p_value:.3g} against unclustered data)"
        if self.best_k == 1 and not self._is_significant:
            return f"There is no evidence of clusters{test}: best k = 1"
        second = "" if self.runner_up is None else f", then {self.runner_up}"
        return f"Best k = {self.best_k} by {self.scores.columns[0]}{second}{test}"

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.scores.round(3)}"

    def _repr_html_(self) -> str:
        return f"<p>{self._headline()}</p>{self.scores.round(3).to_html()}"


def select_k(
    X: Any,
    k_values: Iterable[int] | None = None,
    criterion: str | Sequence[str] = "normalized_instability",
    *,
    null_test: bool = False,
    alpha: float = 0.1,
    y: Any = None,
    groups: Any = None,
    clusterer: Any = "kmeans",
    resampler: Any = "auto",
    n_replicates: int = 200,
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
        The first decides. Lower is better for "normalized_instability", "instability" (each also
        with the ending "_model_free"), "pair_jaccard", "critical", "weak_fraction" and "pac";
        higher for "cic", "gap", "jump", "slope" and "prediction_strength".
    null_test : bool
        Also test against Gaussian and uniform data, and answer 1 if ``p_value > 0.05``.
        It makes up to 3,160 more fits for each k.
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
    ks = list(DEFAULT_CANDIDATES) if k_values is None else check_candidates(k_values)
    names = check_criteria(criterion)
    n_replicates = check_count("n_replicates", n_replicates, minimum=2)
    alpha = check_rule(alpha, None)[0]
    n_fitted = n_replicates if makes_ensembles(names) else 1
    labels_undrawn = any(CRITERIA[name].labels_undrawn for name in names)
    first = plan_job(
        X if isinstance(X, Dataset) else Dataset.of(X, y, groups),
        Resampling(clusterer, 2, resampler, n_fitted, random_state, labels_undrawn),
        Execution(backend, n_jobs, progress, checkpoint, run_name, client),
        ks,
    )
    ks = candidates_that_suit(first) if k_values is None else ks
    check_feasible(first, ks[-1], names, null_test)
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
    if p_value is not None and p_value > LEVEL:
        best_k = 1
    elif best_k == ks[-1] and len(ks) > 1 and max(left_out, default=0) < best_k:
        warn(f"The best k, {best_k}, is the largest candidate. Try larger ones too.")

    def table(part: str) -> pd.DataFrame:
        columns = {name: [getattr(scores[name][k], part) for k in ks] for name in names}
        return pd.DataFrame(columns, pd.Index(ks, name="k"))

    settings = describe_job(study.plan(best_k if best_k in ks else ks[0]))
    if fitted := study.ensembles.get(best_k, next(iter(study.ensembles.values()), None)):
        settings["backend"] = fitted.settings["backend"]  # Dask workers choose their own.
    return Selection(
        best_k=best_k,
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
