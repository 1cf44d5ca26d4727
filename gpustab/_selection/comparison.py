"""Fits each candidate, scores it, and chooses."""

from bisect import bisect
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from gpustab._fitting.checkpoints.folder import open_checkpoint
from gpustab._fitting.ensembles import provenance_of
from gpustab._pairs.link_rule import check_rule
from gpustab._selection.candidates import Candidate, Lineup, Name, added
from gpustab._selection.criteria import CRITERIA
from gpustab._selection.evidence import Evidence, best_of, evidence_table, other_levels
from gpustab._selection.feasibility import check_criteria, makes_ensembles
from gpustab._selection.findings import called
from gpustab._selection.growth import Ladder
from gpustab._selection.selection import Selection
from gpustab._selection.structure.mixing import CLUSTERS, ONE_CLOUD
from gpustab._selection.structure.null_test import LEVEL, null_p_value
from gpustab._selection.study import Score, Study
from gpustab._utils.checks import check_count
from gpustab._utils.errors import TooLargeError, is_failed_fit, warn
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


def compare(lineup: Lineup, question: Question, ladder: Ladder | None) -> Selection:
    """Candidates are added from the ``ladder``, if the default rule decides."""
    criteria = question.criteria
    purpose = "select_k" if lineup.largest_k else "select"
    with open_checkpoint(lineup.common, purpose) as (store, common):
        study = Study(lineup._replace(common=common), question.n_replicates, question.alpha, store)
        errors = {**lineup.errors, **_fit(study, criteria)}
        last = study.candidates[-1] if study.candidates[-1].k == lineup.largest_k else None
        is_grown = ladder is not None and question.uses_rule
        if ladder and is_grown:
            last = _grow(study, ladder, errors)
        left_out = _left_out(errors)
        scores = _score(study, criteria)
        picks = {name: CRITERIA[name].choose(study, scores[name]) for name in criteria}
        is_divided = max(map(study.n_clusters, study.candidates)) > 1
        if picks[criteria[0]] == (None, None) and is_divided:
            raise ValueError(
                f"{criteria[0]} is undefined for every candidate: {_cause(study)}"
            ) from study.last_error
        p_value = null_p_value(study) if question.null_test and is_divided else None
    candidates = {candidate.name: candidate for candidate in study.candidates}
    evidence = _evidence(study) if question.uses_rule else {}
    segments = best_of(evidence) if question.uses_rule else picks[criteria[0]][0]
    segments = segments if segments in candidates else None
    structure = None
    if p_value is not None:
        structure = CLUSTERS if p_value <= LEVEL else ONE_CLOUD
    elif question.uses_rule and question.null_test is None and segments is not None:
        structure = study.mixing(candidates[segments]).structure(evidence[segments])
    best = segments if structure in (None, CLUSTERS) else None
    if best is None and evidence:
        evidence = {name: known._replace(wants_gaps=False) for name, known in evidence.items()}
        segments = best_of(evidence)
    shown = candidates.get(segments, study.candidates[0])
    if best is not None and shown == last != study.candidates[0]:
        warn(_at_the_edge(shown, is_grown))
    coarser, finer = other_levels(evidence, best) if best in evidence else (None, None)
    ensembles = {
        name: study.ensembles[one] for name, one in candidates.items() if one in study.ensembles
    }
    # Dask workers choose their own backends.
    backends = [str(ensembles[shown.name].provenance.backend)] if ensembles else []
    index = pd.Index(list(candidates), name="candidate" if isinstance(shown.name, str) else "k")
    return Selection(
        best=best,
        segments=segments,
        structure=structure,
        coarser=coarser,
        finer=finer,
        evidence=evidence_table(evidence, index) if evidence else None,
        **_tables(scores, index),
        ari=_agreement_with_classes(study, index),
        choices={name: pick[0] for name, pick in picks.items()},
        runners_up={name: pick[1] for name, pick in picks.items()},
        p_value=p_value,
        ensembles=ensembles,
        left_out=left_out,
        null_test=question.null_test,
        n_replicates=question.n_replicates,
        provenance=provenance_of(study.plan(shown), backends),
        origin=common.data.origin,
        candidates={name: one.clusterer for name, one in candidates.items()},
        n_clusters={name: study.n_clusters(candidate) for name, candidate in candidates.items()},
        execution=study.execution,
    )


def _left_out(errors: Mapping[Name, Exception]) -> dict[Name, str]:
    left_out = {name: f"{type(errors[name]).__name__}: {errors[name]}" for name in sorted(errors)}
    if left_out:
        warn(
            f"{called(left_out)} cannot be fitted, and so cannot be chosen. {left_out[min(errors)]}"
        )
    return left_out


def _at_the_edge(best: Candidate, is_grown: bool) -> str:
    if is_grown:
        return f"The best candidate, {best}, is at the limit of the default ones for these data."
    return f"The best k, {best.k}, is the largest candidate. Try larger ones too."


def _evidence(study: Study) -> dict[Name, Evidence]:
    return {candidate.name: study.evidence(candidate) for candidate in study.candidates}


def _grow(study: Study, ladder: Ladder, errors: dict[Name, Exception]) -> Candidate:
    """Return the highest candidate. ``errors`` gains that of one that could not be fitted."""
    values = {ladder.entry(value)[0]: value for value in ladder.values}
    n_pieces = study.mixing(study.candidates[0]).n_pieces if ladder.is_of_k else 0
    is_climbing = True
    while True:
        tried = [values[candidate.name] for candidate in study.candidates]
        best = values.get(best_of(_evidence(study)))
        value = ladder.higher(tried, best, n_pieces) if is_climbing else None
        is_climbing = value is not None
        if (value := value or ladder.between(tried, best, n_pieces)) is None:
            return study.candidates[-1]
        name, clusterer = ladder.entry(value)
        if name in errors:
            return study.candidates[-1]
        try:
            candidate = added(study.common, name, clusterer, value if ladder.is_of_k else None)
            study.ensemble(candidate)
        except Exception as error:
            if not (is_failed_fit(error) or isinstance(error, ValueError | TooLargeError)):
                raise
            errors[name] = error
            is_climbing = False
            continue
        values[name] = value
        study.candidates.insert(bisect(tried, value), candidate)


def _agreement_with_classes(study: Study, index: pd.Index) -> pd.Series | None:
    if (classes := study.common.data.classes) is None:
        return None
    from sklearn.metrics import adjusted_rand_score

    values = [adjusted_rand_score(classes, study.reference(one)) for one in study.candidates]
    return pd.Series(values, index, name="ari")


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
