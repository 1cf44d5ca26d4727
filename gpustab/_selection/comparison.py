"""Fits each candidate, scores it, and chooses."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from gpustab._cores.cores import Cores, find_cores
from gpustab._fitting.checkpoints.folder import open_checkpoint
from gpustab._fitting.ensembles import provenance_of
from gpustab._pairs.link_rule import check_rule
from gpustab._scores.verdicts import HOLDS, UNCHECKED, UNKNOWN
from gpustab._selection.candidates import Candidate, Lineup, Name
from gpustab._selection.criteria import CRITERIA
from gpustab._selection.feasibility import check_criteria, makes_ensembles
from gpustab._selection.findings import called
from gpustab._selection.selection import Selection
from gpustab._selection.structure import evidence as rule
from gpustab._selection.structure.evidence import Answer, Evidence
from gpustab._selection.structure.null_test import LEVEL, null_p_value
from gpustab._selection.structure.unclustered import beats_unclustered
from gpustab._selection.study import Score, Study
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


def compare(lineup: Lineup, question: Question, varied: Mapping[Name, Any]) -> Selection:
    criteria = question.criteria
    purpose = "select_k" if lineup.largest_k else "select"
    with open_checkpoint(lineup.common, purpose) as (store, common):
        study = Study(lineup._replace(common=common), question.n_replicates, question.alpha, store)
        errors = {**lineup.errors, **_fit(study, criteria)}
        left_out = {
            name: f"{type(errors[name]).__name__}: {errors[name]}" for name in sorted(errors)
        }
        if left_out:
            warn(
                f"{called(left_out)} cannot be fitted, and so cannot be chosen. {left_out[min(errors)]}"
            )
        scores = _score(study, criteria)
        picks = {name: CRITERIA[name].choose(study, scores[name]) for name in criteria}
        is_divided = max(map(study.n_clusters, study.candidates)) > 1
        first_choice = picks[criteria[0]][0]
        if picks[criteria[0]] == (None, None) and is_divided:
            raise ValueError(
                f"{criteria[0]} is undefined for every candidate: {_cause(study)}"
            ) from study.last_error
        p_value = null_p_value(study) if question.null_test and is_divided else None
    candidates = {candidate.name: candidate for candidate in study.candidates}
    ensembles = {
        name: study.ensembles[one] for name, one in candidates.items() if one in study.ensembles
    }
    evidence = {
        name: _evidence(study, one) for name, one in candidates.items() if question.uses_rule
    }
    cores: dict[Name, Cores] = {}
    if not is_divided or (p_value is not None and p_value > LEVEL):
        answer = Answer(None, rule.LIKE_NOISE if is_divided else rule.UNDIVIDED)
    elif question.uses_rule:
        answer = _by_rule(study, evidence, candidates[first_choice], question.null_test, cores)
    else:
        answer = Answer(first_choice if first_choice in candidates else None, "")
    best = candidates.get(answer.best, study.candidates[0])
    if best.k == lineup.largest_k and best != study.candidates[0]:
        warn(f"The best k, {best.k}, is the largest candidate. Try larger ones too.")
    index = pd.Index(list(candidates), name="candidate" if isinstance(best.name, str) else "k")
    shown = ensembles.get(best.name)
    return Selection(
        best=answer.best,
        reason=answer.reason if question.uses_rule or not is_divided else None,
        coarser=answer.coarser,
        finer=answer.finer,
        evidence=rule.evidence_table(evidence, index) if evidence else None,
        **_tables(scores, index),
        choices={name: pick[0] for name, pick in picks.items()},
        runners_up={name: pick[1] for name, pick in picks.items()},
        p_value=p_value,
        ensembles=ensembles,
        left_out=left_out,
        null_test=question.null_test,
        n_replicates=question.n_replicates,
        # Dask workers choose their own backends.
        provenance=provenance_of(
            study.plan(best), [str(shown.provenance.backend)] if shown else []
        ),
        origin=common.data.origin,
        varied=varied,
        n_clusters={name: study.n_clusters(candidate) for name, candidate in candidates.items()},
        execution=study.execution,
        found_cores=cores,
    )


def _tables(scores: dict[str, dict[Candidate, Score]], index: pd.Index) -> dict[str, Any]:
    paths = {name: list(path.values()) for name, path in scores.items()}
    values = {name: [score.value for score in path] for name, path in paths.items()}
    errors = {name: [score.error for score in path] for name, path in paths.items()}
    terms = {
        name: pd.DataFrame([pd.Series(score.replicates, dtype=float) for score in path], index)
        for name, path in paths.items()
        if any(score.replicates is not None for score in path)
    }
    return {
        "scores": pd.DataFrame(values, index),
        "standard_errors": pd.DataFrame(errors, index),
        "replicate_scores": terms,
    }


def _fit(study: Study, criteria: list[str]) -> dict[Name, Exception]:
    """Leave out the candidates that cannot be fitted, and return their errors."""
    errors: dict[Name, Exception] = {}
    if criteria == ["prediction_strength"]:
        return errors
    bar = progress_bar(len(study.candidates), "Trying each candidate", study.execution.progress)
    with bar as advance:
        for candidate in study.candidates:
            fit = (
                study.reference if candidate.k and not makes_ensembles(criteria) else study.ensemble
            )
            try:
                fit(candidate)
            except Exception as error:
                if not is_failed_fit(error):
                    raise
                errors[candidate.name] = error
            advance(1)
    study.candidates = [candidate for candidate in study.candidates if candidate.name not in errors]
    if not study.candidates:
        raise next(iter(errors.values()))
    return errors


def _evidence(study: Study, candidate: Candidate) -> Evidence:
    ensemble = study.ensembles[candidate]
    has_any_shape = not (candidate.k or candidate.method.has_k)
    return Evidence.of(ensemble, study.gaps[candidate], candidate.k, study.n_threads, has_any_shape)


def _by_rule(
    study: Study,
    evidence: dict[Name, Evidence],
    stablest: Candidate,
    null_test: bool | None,
    cores: dict[Name, Cores],
) -> Answer:
    """``cores`` gains any that had to be found."""
    job = study.plan(stablest)

    def beats(kinds: Sequence[int]) -> bool:
        if null_test is not None or (points := study.coordinates(stablest)) is None:
            return True
        rows = points.spread_rows
        return beats_unclustered(rows, kinds, job.problem.backend, study.n_threads, job.seed)

    answer = rule.choose(evidence, stablest.name, job.data.n_items, beats)
    if stablest.k or answer.reason != rule.STABLEST or evidence[stablest.name].is_stable:
        return answer
    # The data have clusters, but all the candidates may have missed them.
    cores[stablest.name] = find_cores(study.ensembles[stablest], **study.execution.where)
    may_hold = {HOLDS, UNCHECKED, UNKNOWN} & {*cores[stablest.name].verdicts}
    return answer if may_hold else Answer(None, rule.NONE_HOLDS)


def _score(study: Study, names: list[str]) -> dict[str, dict[Candidate, Score]]:
    scores: dict[str, dict[Candidate, Score]] = {name: {} for name in names}
    bar = progress_bar(len(study.candidates), "Scoring each candidate", study.execution.progress)
    with bar as advance:
        for candidate in study.candidates:
            for name in names:
                try:
                    scores[name][candidate] = CRITERIA[name].score(study, candidate)
                except Exception as error:  # Some criteria fit other data, or a neighbouring k.
                    if not is_failed_fit(error):
                        raise
                    scores[name][candidate] = Score(float("nan"))
                    study.last_error = error
                    warn(f"{name} has no score at {candidate}, as a fit failed with {error!r}.")
            advance(1)
    return scores


def _cause(study: Study) -> str:
    if study.last_error:
        return f"the fits failed, with {study.last_error!r}"
    return "the resamples hold or share too few items, or put no two of them together"
