"""The report of ``gpustab select-k``."""

from functools import partial

import numpy as np

from gpustab import plots
from gpustab._report.page import Advice, Figure, Report
from gpustab._selection.criteria import CRITERIA
from gpustab._selection.selection import Selection
from gpustab.plots._of_selection import tree_height

_GLOSSARY = {
    "lowest_jaccard": "How well the least stable cluster came back in the resamples: 1 is perfectly.",
    "separate, undecided, continuous": "How many pairs of neighbouring clusters have a gap between "
    "them, may have one, and have none.",
}


def report_of_selection(selection: Selection, has_features: bool, null_test: bool | None) -> Report:
    best, names = selection.best_k, list(selection.scores)
    advice = [
        Advice(
            "See which of those clusters hold, with the same data flags:",
            f"gpustab cores FILE -k {best}",
        )
        if best > 1
        else Advice("Clusters may hide behind differing units or idle features:", "--scale --pca N")
    ]
    if selection._is_of_k and best < (shown := selection._shown or 1):
        advice.append(
            Advice("To look at the best cut all the same:", f"gpustab cores FILE -k {shown}")
        )
    if selection._may_want_smaller_k:
        advice.insert(0, Advice("Try fewer clusters:", f"-k 2-{selection.scores.index[0]}"))
    if has_features and null_test is False:
        advice.append(Advice("Test whether there are any clusters at all:", "--null-test"))
    if len(names) == 1:
        others = ("gap", "pac") if has_features else ("pac", "instability")
        other = next(name for name in others if name not in names)
        first = names[0] if selection.reason is None else "auto"
        advice.append(Advice("Get a second opinion:", f"--criterion {first},{other}"))
    figures = [
        Figure(
            name.replace("_", " ").capitalize(), "", partial(plots.criterion, selection, name), 3.6
        )
        for name in names
    ]
    if selection.ensembles:
        caption = (
            "Each row is a candidate, and each circle a cluster. Yellow ones always come back."
        )
        figures.insert(
            0,
            Figure(
                "How the clusters split",
                caption,
                partial(plots.tree, selection),
                tree_height(selection),
            ),
        )
    return Report(
        _title(selection),
        _findings(selection, null_test),
        advice,
        figures,
        selection._table().reset_index(),
        {
            name: f"{'Higher' if CRITERIA[name].higher_is_better else 'Lower'} is better."
            for name in names
        }
        | ({} if selection.evidence is None else _GLOSSARY),
    )


def _title(selection: Selection) -> str:
    if selection.best_k > 1:
        return f"The data support {selection.best_k} clusters best"
    if selection._is_significant and selection.reason is None:
        return f"The data are clustered, but {selection.scores.columns[0]} finds no k for them"
    if selection._may_want_smaller_k:
        return "None of these numbers of clusters suits the data"
    return "There is no evidence of clusters"


def _findings(selection: Selection, null_test: bool | None) -> list[str]:
    findings = [f"The criterion {name} chooses k = {k}." for name, k in selection.choices.items()]
    name, best, second = selection.scores.columns[0], selection.best_k, selection.runner_up
    if selection.reason is not None:
        findings = [selection._headline(), *findings[1:]]
    elif best > 1 and second is not None:
        scores, errors = selection.scores[name], selection.standard_errors[name]
        is_close = abs(scores[best] - scores[second]) <= 2 * np.hypot(errors[best], errors[second])
        verdict = ", and the two are too close to call" if is_close else ""
        findings[0] += f" Its runner-up is k = {second}{verdict}."
    if null_test is False:
        findings.append("Whether the data have any clusters at all was not tested.")
    elif null_test and selection.p_value is None:
        findings.append("The test for any clusters at all has no result: too many fits failed.")
    elif null_test:
        degree = "more" if selection._is_significant else "not clearly more"
        findings.append(
            f"The data are {degree} clustered than Gaussian, uniform and shuffled data, which have "
            f"no clusters (p = {selection.p_value:.3g})."
        )
    return findings
