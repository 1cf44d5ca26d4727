"""``select_k`` and its result."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from gpustab._analysis.cores import Cores, find_cores
from gpustab._analysis.link_rule import check_rule
from gpustab._ensemble.checkpoint import open_checkpoint
from gpustab._ensemble.ensemble import Ensemble
from gpustab._ensemble.fitting import describe_job, fit_job
from gpustab._ensemble.job import plan_job
from gpustab._ensemble.undrawn import Snapshot
from gpustab._runtime.checks import check_count
from gpustab._runtime.data import item_names
from gpustab._runtime.errors import warn
from gpustab._runtime.progress import progress_bar
from gpustab._selection.criteria import CRITERIA
from gpustab._selection.null_test import LEVEL, null_p_value
from gpustab._selection.request import (
    check_candidates,
    check_criteria,
    check_feasible,
    check_room,
    makes_ensembles,
)
from gpustab._selection.study import Score, Study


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
    k_values: Iterable[int] = range(2, 11),
    criterion: str | Sequence[str] = "normalized_instability",
    *,
    null_test: bool = False,
    alpha: float = 0.1,
    y: Any = None,
    groups: Any = None,
    clusterer: Any = "kmeans",
    resampler: Any = "bootstrap",
    n_replicates: int = 200,
    backend: str = "auto",
    n_jobs: int | None = -1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    random_state: Any = None,
) -> Selection:
    """Score each candidate number of clusters. The same resamples serve every k and criterion.

    Parameters
    ----------
    k_values : iterable of int
        The candidates, each at least 2.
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
    X, y, groups, clusterer, resampler, backend, n_jobs, progress, checkpoint, client, random_state
        As in `fit_ensemble`. A checkpoint may be resumed with other candidates and criteria.

    Examples
    --------
    >>> import gpustab as gs
    >>> X, _ = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> gs.select_k(X, range(2, 7), random_state=0).best_k
    3
    """
    ks, names = check_candidates(k_values), check_criteria(criterion)
    n_replicates = check_count("n_replicates", n_replicates, minimum=2)
    alpha = check_rule(alpha, None)[0]
    largest_k = ks[-1] + ("slope" in names)
    largest = plan_job(
        X,
        largest_k,
        y=y,
        groups=groups,
        clusterer=clusterer,
        resampler=resampler,
        n_replicates=n_replicates if makes_ensembles(names) else 1,
        ks=ks,
        label_undrawn=any(CRITERIA[name].labels_undrawn for name in names),
        backend=backend,
        n_jobs=n_jobs,
        random_state=random_state,
        client=client,
    )
    check_feasible(largest, largest_k, names, null_test)
    # k is no part of what identifies the study, so it is always planned as 2.
    first = largest.with_clusters(clusterer, 2)
    check_room(ks, names, n_replicates, first.n_items)
    with open_checkpoint(checkpoint, "select_k", first, random_state is None) as (store, first):
        plan, snapshot = partial(first.with_clusters, clusterer), Snapshot()

        def fit(k: int) -> Ensemble:
            return fit_job(
                plan(k),
                n_replicates,
                snapshot,
                names=item_names(X),
                progress=progress,
                checkpoint=store.folder / f"k{k}" if store else None,
                client=client,
            )

        # With a client, only the ensembles are fitted on its workers.
        study = Study(ks, plan, fit, n_replicates, alpha, store, client is not None)
        scores = _score(study, names, progress)
        picks = {name: CRITERIA[name].choose(study, scores[name]) for name in names}
        if (best_k := picks[names[0]][0]) is None:
            raise ValueError(
                f"{names[0]} is undefined for every k: {_cause(study)}"
            ) from study.last_error
        p_value = null_p_value(study, progress) if null_test else None
    if p_value is not None and p_value > LEVEL:
        best_k = 1
    elif best_k == ks[-1] and len(ks) > 1:
        warn(f"The best k, {best_k}, is the largest candidate. Try larger ones too.")

    def table(part: str) -> pd.DataFrame:
        columns = {name: [getattr(scores[name][k], part) for k in ks] for name in names}
        return pd.DataFrame(columns, pd.Index(ks, name="k"))

    settings = describe_job(study.plan(best_k) if best_k in ks else study.first_job)
    if fitted := study.ensembles.get(best_k, next(iter(study.ensembles.values()), None)):
        settings["backend"] = fitted.settings["backend"]  # Dask workers choose their own.
    return Selection(
        best_k=best_k,
        scores=table("value"),
        standard_errors=table("error"),
        replicate_scores={
            name: pd.DataFrame(
                [pd.Series(score.replicates) for score in path.values()], pd.Index(ks, name="k")
            )
            for name, path in scores.items()
            if path[ks[0]].replicates is not None
        },
        choices={name: pick[0] for name, pick in picks.items()},
        runners_up={name: pick[1] for name, pick in picks.items()},
        p_value=p_value,
        ensembles=study.ensembles,
        settings=settings | {"n_replicates": n_replicates},
    )


def _score(study: Study, names: list[str], progress: bool | None) -> dict[str, dict[int, Score]]:
    scores: dict[str, dict[int, Score]] = {name: {} for name in names}
    with progress_bar(len(study.ks), "Trying each k", progress) as advance:
        for k in study.ks:
            for name in names:
                scores[name][k] = CRITERIA[name].score(study, k)
            advance(1)
    return scores


def _cause(study: Study) -> str:
    if study.last_error:
        return f"the fits failed, with {study.last_error!r}"
    return "the resamples share too few items, or put no two of them together"
