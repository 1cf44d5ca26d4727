"""Fits each candidate, scores it, and chooses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from gpustab._cores.cores import Cores, find_cores
from gpustab._fitting.checkpoints.folder import open_checkpoint
from gpustab._fitting.ensembles import describe_job
from gpustab._fitting.options import Execution
from gpustab._pairs.link_rule import check_rule
from gpustab._scores.separation import Gaps, record_gaps
from gpustab._scores.verdicts import HOLDS, UNCHECKED, UNKNOWN
from gpustab._selection.candidates import Candidates, Key
from gpustab._selection.criteria import CRITERIA
from gpustab._selection.evidence import (
    LIKE_NOISE,
    NONE_HOLDS,
    STABLEST,
    UNDIVIDED,
    Answer,
    Evidence,
    choose,
    evidence_table,
)
from gpustab._selection.feasibility import (
    check_criteria,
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


class Question(NamedTuple):
    """How the candidates are judged."""

    criteria: list[str]
    uses_rule: bool
    null_test: bool | None
    alpha: float
    n_replicates: int

    @classmethod
    def of(
        cls, criterion: Any, null_test: bool | None, alpha: float, n_replicates: int
    ) -> "Question":
        n_replicates = check_count("n_replicates", n_replicates, minimum=2)
        return cls(*check_criteria(criterion), null_test, check_rule(alpha, None)[0], n_replicates)

    @property
    def labels_undrawn(self) -> bool:
        return any(CRITERIA[name].labels_undrawn for name in self.criteria)


def compare(
    candidates: Candidates, question: Question, names: Mapping[int, str] | None = None
) -> Selection:
    """``names`` take the place of numbers of clusters in the result."""
    criteria, purpose = question.criteria, "select_k" if candidates.are_ks else "select"
    with open_checkpoint(candidates.common, purpose) as (store, common):
        study = Study(
            replace(candidates, common=common), question.n_replicates, question.alpha, store
        )
        left_out = _fit(study, criteria)
        scores = _score(study, criteria)
        picks = {name: CRITERIA[name].choose(study, scores[name]) for name in criteria}
        is_divided = max(map(study.n_clusters, study.keys)) > 1
        if (first_choice := picks[criteria[0]][0]) is None and is_divided:
            every = "k" if candidates.are_ks else "candidate"
            raise ValueError(
                f"{criteria[0]} is undefined for every {every}: {_cause(study)}"
            ) from study.last_error
        p_value = null_p_value(study) if question.null_test and is_divided else None
    keys, is_noise = study.keys, p_value is not None and p_value > LEVEL
    fitted = {key: study.ensembles[key] for key in keys if key in study.ensembles}
    gaps = {key: record_gaps(own, study.coordinates(key)) for key, own in fitted.items()}
    evidence = {key: _evidence(study, key, gaps[key]) for key in keys if question.uses_rule}
    cores: dict[Key, Cores] = {}
    if not is_divided or is_noise:
        answer = Answer(None, LIKE_NOISE if is_divided else UNDIVIDED)
    elif question.uses_rule:
        answer = _by_rule(study, evidence, first_choice, question.null_test, cores)
    else:
        answer = Answer(first_choice if first_choice in keys else None, "")
    best = answer.best
    if candidates.are_ks and best == keys[-1] and len(keys) > 1 and max(left_out, default=0) < best:
        warn(f"The best k, {best}, is the largest candidate. Try larger ones too.")

    def named(key: Key) -> Key:
        return key if names is None else names.get(key)

    index = pd.Index(
        [*map(named, keys)], name="k" if candidates.are_ks and not names else "candidate"
    )

    def table(part: str) -> pd.DataFrame:
        return pd.DataFrame(
            {name: [getattr(own, part) for own in path.values()] for name, path in scores.items()},
            index,
        )

    settings = describe_job(study.plan(keys[0] if best is None else best))
    if own := fitted.get(best, next(iter(fitted.values()), None)):
        settings["backend"] = own.settings["backend"]  # Dask workers choose their own.
    return Selection(
        best=named(best),
        reason=answer.reason if question.uses_rule or not is_divided else None,
        coarser=named(answer.coarser),
        finer=named(answer.finer),
        evidence=evidence_table(evidence, index) if evidence else None,
        scores=table("value"),
        standard_errors=table("error"),
        replicate_scores={
            name: pd.DataFrame(
                [pd.Series(score.replicates, dtype=float) for score in path.values()], index
            )
            for name, path in scores.items()
            if any(score.replicates is not None for score in path.values())
        },
        choices={name: named(pick[0]) for name, pick in picks.items()},
        runners_up={name: named(pick[1]) for name, pick in picks.items()},
        p_value=p_value,
        ensembles={named(key): own for key, own in fitted.items()},
        left_out={named(key): why for key, why in left_out.items()},
        settings=settings | {"n_replicates": question.n_replicates},
        _n_clusters={named(key): study.n_clusters(key) for key in keys},
        _execution=Execution(study.backend, study.n_threads, study.progress),
        _cores=cores,
    )


def _fit(study: Study, criteria: list[str]) -> dict[Key, str]:
    """Return why each candidate that is left out could not be fitted."""
    candidates, failures = study.candidates, dict[Key, Exception]()
    if criteria != ["prediction_strength"]:
        first_fit = (
            study.ensemble
            if makes_ensembles(criteria) or not candidates.are_ks
            else study.reference
        )
        with progress_bar(len(study.keys), "Trying each candidate", study.progress) as advance:
            study.keys, failures = those_that_work(study.keys, first_fit, is_failed_fit, advance)
    errors = {**candidates.errors, **failures}
    left_out = {key: f"{type(errors[key]).__name__}: {errors[key]}" for key in sorted(errors)}
    if left_out:
        listed = "k = " * candidates.are_ks + ", ".join(map(repr, left_out))
        warn(f"{listed} cannot be fitted, and so cannot be chosen. {left_out[min(left_out)]}")
    return left_out


def _evidence(study: Study, key: Key, gaps: Gaps | None) -> Evidence:
    has_any_shape = not study.candidates.are_ks and not study.plan(key).method.has_k
    return Evidence.of(
        study.ensembles[key], gaps, study.n_clusters(key), study.n_threads, has_any_shape
    )


def _by_rule(
    study: Study,
    evidence: dict[Key, Evidence],
    stablest: Key,
    null_test: bool | None,
    cores: dict[Key, Cores],
) -> Answer:
    """``cores`` gains any that had to be found."""
    job = study.plan(stablest)

    def beats(kinds: Sequence[int]) -> bool:
        if null_test is not None or (points := study.coordinates(stablest)) is None:
            return True
        return beats_unclustered(
            points.spread_rows, kinds, job.problem.backend, study.n_threads, job.seed
        )

    answer = choose(evidence, stablest, job.data.n_items, beats)
    if study.candidates.are_ks or answer.reason != STABLEST or evidence[stablest].is_stable:
        return answer
    # The data have clusters, but all the candidates may have missed them.
    options: dict[str, Any] = {
        "backend": study.backend,
        "n_jobs": study.n_threads,
        "progress": study.progress,
    }
    cores[stablest] = find_cores(study.ensembles[stablest], **options)
    return (
        answer
        if {HOLDS, UNCHECKED, UNKNOWN} & {*cores[stablest].verdicts}
        else Answer(None, NONE_HOLDS)
    )


def _score(study: Study, names: list[str]) -> dict[str, dict[Key, Score]]:
    scores: dict[str, dict[Key, Score]] = {name: {} for name in names}
    with progress_bar(len(study.keys), "Scoring each candidate", study.progress) as advance:
        for key in study.keys:
            for name in names:
                try:
                    scores[name][key] = CRITERIA[name].score(study, key)
                except Exception as error:  # Some criteria fit other data, or a neighbouring k.
                    if not is_failed_fit(error):
                        raise
                    scores[name][key], study.last_error = Score(float("nan")), error
                    which = study.candidates.described(key)
                    warn(f"{name} has no score at {which}, as a fit failed with {error!r}.")
            advance(1)
    return scores


def _cause(study: Study) -> str:
    if study.last_error:
        return f"the fits failed, with {study.last_error!r}"
    return "the resamples hold or share too few items, or put no two of them together"
