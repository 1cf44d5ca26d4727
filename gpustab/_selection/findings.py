"""What there is to say of a choice among candidates."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpustab._clusterers.distances import METRICS_FOR_MISSING, SCALING_METRICS
from gpustab._clusterers.kmeans.starts import FEW_CLUSTERS
from gpustab._clusterers.protocol import MERGED
from gpustab._ensemble.records import MethodFacts
from gpustab._scores.findings import Advice, Findings, remarks_on
from gpustab._scores.stability import RECOVERED
from gpustab._scores.verdicts import HOLDS, UNCHECKED, UNKNOWN
from gpustab._selection.candidates import Name
from gpustab._selection.grid import varied_settings
from gpustab._selection.structure.mixing import TOO_FEW
from gpustab._selection.structure.null_test import LEVEL

if TYPE_CHECKING:
    from gpustab._selection.selection import Selection


def called(names: Collection[Name]) -> str:
    listed = ", ".join(map(str, names))
    return listed if all(isinstance(name, str) for name in names) else f"k = {listed}"


def denial(selection: "Selection") -> str:
    if selection.structure == TOO_FEW:
        return "There are too few items to tell whether the data have clusters"
    return "There is no evidence of clusters"


def reason_of(selection: "Selection") -> str | None:
    if max(selection.n_clusters.values()) < 2:
        return "no candidate gives more than one cluster"
    if selection.evidence is None:
        return None
    if selection.best is not None:
        return "it has the most information that comes back in the resamples"
    if selection.p_value is not None:
        return "the data are not clearly more clustered than data that have no clusters"
    if selection.structure == TOO_FEW:
        return "no part of the data stays apart from the rest, but among so few that proves little"
    return "the data are one cloud, with no natural groups"


def findings_of_selection(selection: "Selection") -> Findings:
    if not selection.is_of_k:
        table = selection.summary()
    else:
        table = pd.concat([selection.evidence, selection.scores, selection.ari], axis=1)
    others = list(selection.choices.items())[1:]
    remarks = [f"{name} chooses {called([choice])}." for name, choice in others]
    if selection.left_out:
        remarks.append(f"{called(selection.left_out)} could not be fitted.")
    if selection.null_test is False:
        remarks.append("Whether the data have any clusters at all was not tested.")
    if selection.best is None and selection.segments in selection.ensembles:
        remarks += _on_segments(selection)
    if selection.has_several_methods and selection.segments in selection.ensembles:
        likest = selection.agreement()[selection.segments].drop(selection.segments).nlargest(3)
        texts = [f"{name} ({ari:.2f})" for name, ari in likest.items()]
        remarks.append(
            f"By the adjusted Rand index, the likest to {selection.segments} are {'; '.join(texts)}."
        )
    remarks += remarks_on(selection.provenance)
    answer = answer_of(selection)
    explanation = [answer, *_doubts(selection)]
    return Findings(_headline(selection), table, answer, remarks, explanation, _advice(selection))


def answer_of(selection: "Selection") -> str:
    return f"{_answer(selection)}."


def _on_segments(selection: "Selection") -> list[str]:
    if selection.evidence is None:
        return []
    is_divided = pd.Series(selection.n_clusters) > 1
    cuts = selection.evidence.index[is_divided & (selection.evidence["lowest_jaccard"] > RECOVERED)]
    if len(cuts):
        return [f"Every segment comes back in the resamples at {called(cuts)}."]
    return ["At no candidate does every segment come back in the resamples."]


def _is_significant(selection: "Selection") -> bool:
    return selection.p_value is not None and selection.p_value <= LEVEL


def _may_want_smaller_k(selection: "Selection") -> bool:
    """Whether a criterion rejects every candidate, but smaller ones were not tried."""
    is_rejected = selection.segments is None and selection.p_value is None
    return is_rejected and min(selection.n_clusters.values()) > 2


def _headline(selection: "Selection") -> str:
    if selection.best_k > 1:
        return _headline_of_clusters(selection)
    if _is_significant(selection) and selection.reason is None:
        return f"The data are clustered, but {selection.scores.columns[0]} finds no k for them"
    if _may_want_smaller_k(selection):
        return "None of these numbers of clusters suits the data"
    return denial(selection)


def _headline_of_clusters(selection: "Selection") -> str:
    k = selection.best_k
    choice = f"{k} clusters" if selection.is_of_k else f"{k} clusters ({selection.best})"
    if selection.best not in selection.ensembles:
        return f"{selection.scores.columns[0]} chooses {choice}"
    verdicts = selection.quiet_cores().verdicts
    if UNKNOWN in verdicts:
        return f"The best cut has {choice}, with too few resamples to judge them"
    if n_stable := verdicts.count(UNCHECKED):
        return f"The best cut has {choice}, with {n_stable} stable; separation was not checked"
    if not (n_holding := verdicts.count(HOLDS)):
        return f"The best cut has {choice}, but none of them holds"
    holding = f"{n_holding} of them {'holds' if n_holding == 1 else 'hold'}"
    return f"The data support {choice} best, and {'each holds' if n_holding == k else holding}"


def _answer(selection: "Selection") -> str:
    criterion = selection.scores.columns[0]
    if _may_want_smaller_k(selection):
        return f"No candidate suits {criterion}, so best k = 1; try from k = 2"
    p_value = selection.p_value
    test = "" if p_value is None else f" (p = {p_value:.3g} against unclustered data)"
    if selection.best is None and selection.reason is not None:
        segments = selection.segments
        cut = f". The best reproducible cut is at {called([segments])}" if segments else ""
        result = ", so best k = 1" if selection.is_of_k else ""
        return f"{denial(selection)}{result}: {selection.reason}{test}{cut}"
    if selection.best is None and not _is_significant(selection):
        return f"There is no evidence of clusters{test}: best k = 1"
    best = f"Best k = {selection.best_k}"
    if isinstance(selection.best, str):
        best = f"Best is {selection.best} ({selection.best_k} clusters)"
    if selection.reason is None:
        second = "" if selection.runner_up is None else f", then {selection.runner_up}"
        return f"{best} by {criterion}{second}{test}"
    levels = {
        "There is also a coarser structure, at {}": selection.coarser,
        "A finer structure, at {}, is stable too, but its gaps are less clear": selection.finer,
    }
    others = [text.format(called([name])) for text, name in levels.items() if name is not None]
    return ". ".join([f"{best}: {selection.reason}{test}", *others])


def _doubts(selection: "Selection") -> list[str]:
    doubts = []
    best, second = selection.best, selection.runner_up
    if selection.reason is None and best is not None and second is not None:
        scores = selection.scores.iloc[:, 0]
        errors = selection.standard_errors.iloc[:, 0]
        if abs(scores[best] - scores[second]) <= 2 * np.hypot(errors[best], errors[second]):
            doubts.append("The two are too close to call.")
    if selection.null_test and selection.p_value is None:
        doubts.append("The test for any clusters at all has no result: too many fits failed.")
    elif selection.null_test:
        degree = "more" if _is_significant(selection) else "not clearly more"
        doubts.append(f"The data are {degree} clustered than Gaussian, uniform and shuffled data.")
    return doubts


def starts_of(selection: "Selection", name: Name) -> dict[str, str]:
    """The setting that repeats a candidate's starts, if it had merged ones only beside larger k."""
    facts = selection.ensembles[name].provenance if name in selection.ensembles else None
    is_merged = facts and facts.method and facts.method.name == "kmeans" and facts.init == MERGED
    return {"init": MERGED} if is_merged and selection.n_clusters[name] <= FEW_CLUSTERS else {}


def _advice(selection: "Selection") -> list[Advice]:
    method = selection.provenance.method or MethodFacts()
    has_features = method.takes == "features" and not method.is_pipeline
    has_features &= method.metric not in METRICS_FOR_MISSING
    takes_units = method.metric not in SCALING_METRICS
    criteria = list(selection.scores)
    varied = varied_settings(selection.candidates)
    advice = []

    def again(text: str, **arguments: Any) -> None:
        if selection.is_of_k:
            arguments.setdefault("k_values", selection.scores.index.tolist())
        advice.append(Advice(text, "select_k" if selection.is_of_k else "select", arguments))

    if _may_want_smaller_k(selection) and selection.is_of_k:
        again("Try fewer clusters:", k_values=range(2, selection.scores.index[0] + 1))
    if selection.best is None and has_features and takes_units and not selection.origin.scaled:
        again("Clusters may hide behind differing units:", scale=True)
    for name, text in (
        (selection.best, "Find the cores of those clusters:"),
        (selection.segments if selection.best is None else None, "Take its segments all the same:"),
        (selection.finer, "See the finer structure:"),
        (selection.coarser, "See the coarser structure:"),
    ):
        if name is not None:
            settings = {"n_clusters": name} if selection.is_of_k else varied.get(name, {})
            fitted = {"candidate": name} if name in selection.ensembles else {}
            advice.append(
                Advice(text, "cores", {**settings, **starts_of(selection, name), **fitted})
            )
    if has_features and selection.null_test is False:
        again("Test whether there are any clusters at all:", null_test=True)
    if len(criteria) == 1:
        others = ("gap", "pac") if has_features and selection.is_of_k else ("pac", "instability")
        first = criteria[0] if selection.reason is None else "auto"
        again("Get a second opinion:", criterion=[first, others[others[0] in criteria]])
    return advice
