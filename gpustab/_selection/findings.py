"""What there is to say of a choice among candidates."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpustab._clusterers.distances import METRICS_FOR_MISSING, SCALING_METRICS
from gpustab._ensemble.records import MethodFacts
from gpustab._scores.findings import Advice, Findings, remarks_on
from gpustab._selection.candidates import Name
from gpustab._selection.structure.null_test import LEVEL

if TYPE_CHECKING:
    from gpustab._selection.selection import Selection


def called(names: Collection[Name]) -> str:
    listed = ", ".join(map(str, names))
    return listed if all(isinstance(name, str) for name in names) else f"k = {listed}"


def denial(selection: "Selection") -> str:
    return "There is no evidence of clusters" if selection.is_of_k else "No candidate holds"


def findings_of_selection(selection: "Selection") -> Findings:
    if not selection.is_of_k:
        table = selection.summary()
    else:
        table = pd.concat([selection.scores, selection.evidence], axis=1)
    remarks = [f"{name} chooses {called([choice])}." for name, choice in selection.choices.items()][
        1:
    ]
    if selection.left_out:
        remarks.append(f"{called(selection.left_out)} could not be fitted.")
    if selection.null_test is False:
        remarks.append("Whether the data have any clusters at all was not tested.")
    remarks += remarks_on(selection.provenance)
    answer = f"{_answer(selection)}."
    explanation = [answer, *_doubts(selection)]
    return Findings(_headline(selection), table, answer, remarks, explanation, _advice(selection))


def _is_significant(selection: "Selection") -> bool:
    return selection.p_value is not None and selection.p_value <= LEVEL


def _may_want_smaller_k(selection: "Selection") -> bool:
    """Whether a criterion rejects every candidate, but smaller ones were not tried."""
    is_rejected = selection.shown is None and selection.p_value is None
    return is_rejected and min(selection.n_clusters.values()) > 2


def _headline(selection: "Selection") -> str:
    if selection.best_k > 1:
        headline = f"The data support {selection.best_k} clusters best"
        return headline if selection.is_of_k else f"{headline}, with {selection.best}"
    if _is_significant(selection) and selection.reason is None:
        return f"The data are clustered, but {selection.scores.columns[0]} finds no k for them"
    if _may_want_smaller_k(selection):
        return "None of these numbers of clusters suits the data"
    return denial(selection)


def _answer(selection: "Selection") -> str:
    criterion = selection.scores.columns[0]
    if _may_want_smaller_k(selection):
        return f"No candidate suits {criterion}, so best k = 1; try from k = 2"
    p_value = selection.p_value
    test = "" if p_value is None else f" (p = {p_value:.3g} against unclustered data)"
    if selection.best is None and selection.reason is not None:
        cut = f". The most stable cut is at {called([selection.shown])}" if selection.shown else ""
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


def _advice(selection: "Selection") -> list[Advice]:
    method = selection.provenance.method or MethodFacts()
    has_features = method.takes == "features" and not method.is_pipeline
    has_features &= method.metric not in METRICS_FOR_MISSING
    takes_units = method.metric not in SCALING_METRICS
    criteria = list(selection.scores)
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
        (selection.shown if selection.best is None else None, "See the best cut all the same:"),
        (selection.finer, "See the finer structure:"),
        (selection.coarser, "See the coarser structure:"),
    ):
        if name is not None:
            settings = {"n_clusters": name} if selection.is_of_k else selection.varied.get(name, {})
            fitted = {"candidate": name} if name in selection.ensembles else {}
            advice.append(Advice(text, "cores", {**settings, **fitted}))
    if has_features and selection.null_test is False:
        again("Test whether there are any clusters at all:", null_test=True)
    if len(criteria) == 1:
        others = ("gap", "pac") if has_features and selection.is_of_k else ("pac", "instability")
        first = criteria[0] if selection.reason is None else "auto"
        again("Get a second opinion:", criterion=[first, others[others[0] in criteria]])
    return advice
