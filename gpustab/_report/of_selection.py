"""The report of a choice among candidates."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from gpustab import plots
from gpustab._report.known import Known, same_clusterer
from gpustab._report.of_cores import doubtful_of_cores, figure_of_items
from gpustab._report.page import Advice, Figure, Report, Step
from gpustab._report.profiles import Descriptions, profiles_of_cores
from gpustab._selection.criteria import CRITERIA
from gpustab._selection.selection import Selection
from gpustab._utils.errors import StabilityWarning
from gpustab.plots._of_selection import tree_height

_MAX_HEATMAPS, _MAX_TRACKS = 12, 3
_PAIRS = "How many pairs of neighbouring clusters"
_GLOSSARY = {
    "n_clusters": "In all the data. Nine resamples in ten have from fewest to most.",
    "n_holding": "How many of the clusters hold.",
    "weak_fraction": "The share of items outside the cores.",
    "lowest_jaccard": "How well the least stable cluster came back in the resamples: 1 is perfectly.",
    "separate": f"{_PAIRS} have a gap between them.",
    "undecided": f"{_PAIRS} may have one.",
    "continuous": f"{_PAIRS} have none.",
}


def report_of_selection(
    selection: Selection, known: Known, null_test: bool | None, has_features: bool = True
) -> Report:
    directions = {
        name: f"{'Higher' if CRITERIA[name].higher_is_better else 'Lower'} is better."
        for name in selection.scores
    }
    report = Report(
        _title(selection),
        _findings(selection, null_test),
        _advice(selection, has_features, null_test),
        _figures(selection, known),
        selection._table().reset_index(),
        _GLOSSARY | directions,
    )
    if selection.best not in selection.ensembles:
        return report
    with warnings.catch_warnings(action="ignore", category=StabilityWarning):
        cores = selection.cores()
    if cores._n_wanted:  # The replicates were enough to choose, but not to find cores.
        return report
    descriptions = Descriptions(
        known, cores.reference, cores.labels >= 0, cores._execution.n_threads
    )
    figures = figure_of_items(cores, known) + descriptions.figures(cores.ensemble.cluster_names)
    return report._replace(
        figures=[*figures, *report.figures],
        profiles=profiles_of_cores(cores, known, descriptions),
        n_clusters=len(cores.exact),
        doubtful=doubtful_of_cores(cores, known),
    )


def _title(selection: Selection) -> str:
    if selection.best_k > 1:
        title = f"The data support {selection.best_k} clusters best"
        return title if selection._is_of_k else f"{title}, with {selection.best}"
    if selection._is_significant and selection.reason is None:
        return f"The data are clustered, but {selection.scores.columns[0]} finds no k for them"
    if selection._may_want_smaller_k:
        return "None of these numbers of clusters suits the data"
    return selection._denial


def _findings(selection: Selection, null_test: bool | None) -> list[str]:
    called = selection._called
    findings = [
        f"The criterion {name} chooses {called(key)}." for name, key in selection.choices.items()
    ]
    name, best, second = selection.scores.columns[0], selection.best, selection.runner_up
    if selection.reason is not None:
        findings = [selection._headline(), *findings[1:]]
    elif best is not None and second is not None:
        scores, errors = selection.scores[name], selection.standard_errors[name]
        is_close = abs(scores[best] - scores[second]) <= 2 * np.hypot(errors[best], errors[second])
        verdict = ", and the two are too close to call" if is_close else ""
        findings[0] += f" Its runner-up is {called(second)}{verdict}."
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


def _advice(selection: Selection, has_features: bool, null_test: bool | None) -> list[Advice]:
    advice, names, is_of_k = [], list(selection.scores), selection._is_of_k
    command, ks = "select-k" if is_of_k else "select", selection.scores.index.tolist()

    def again(flags: dict[str, Any], arguments: str = "", data: str = "X") -> Step:
        if is_of_k:
            call = f"gs.select_k({data}, {ks}{arguments}{same_clusterer(selection.settings)})"
        else:
            call = f"gs.select({data}, candidates{arguments})"
        return Step(command, flags, call)

    if selection._may_want_smaller_k and is_of_k:
        call = f"gs.select_k(X, range(2, {ks[0] + 1}){same_clusterer(selection.settings)})"
        advice.append(Advice("Try fewer clusters:", Step(command, {"k": f"2-{ks[0]}"}, call)))
    if selection.best is None and has_features:
        step = again({"scale": True}, data="sklearn.preprocessing.scale(X)")
        advice.append(Advice("Clusters may hide behind differing units:", step))
    for key, text in (
        (selection.best, "Find the cores of those clusters:"),
        (selection._shown if selection.best is None else None, "See the best cut all the same:"),
        (selection.finer, "See the finer structure:"),
        (selection.coarser, "See the coarser structure:"),
    ):
        if key is not None:
            advice.append(Advice(text, _cores_step(selection, key)))
    if has_features and null_test is False:
        step = again({"null_test": True}, ", null_test=True")
        advice.append(Advice("Test whether there are any clusters at all:", step))
    if len(names) == 1:
        others = ("gap", "pac") if has_features and is_of_k else ("pac", "instability")
        both = [names[0] if selection.reason is None else "auto"]
        both.append(next(name for name in others if name not in names))
        step = again({"criterion": ",".join(both)}, f", {both}")
        advice.append(Advice("Get a second opinion:", step))
    return advice


def _cores_step(selection: Selection, key: Any) -> Step:
    call = f"choice.cores({key!r})"
    if key not in selection.ensembles:
        call = f"gs.CoreClustering({key}{same_clusterer(selection.settings)}).fit(X)"
    return Step("cores", {"k": key} if selection._is_of_k else {"candidate": key}, call)


def _figures(selection: Selection, known: Known) -> list[Figure]:
    figures = [
        Figure(
            name.replace("_", " ").capitalize(), "", partial(plots.criterion, selection, name), 3.6
        )
        for name in selection.scores
    ]
    if not selection.ensembles:
        return figures
    tree = Figure(
        "How the clusters split",
        "Each row is a candidate, and each circle a cluster. Yellow ones always come back.",
        partial(plots.tree, selection),
        tree_height(selection),
    )
    return [tree, *figures, *(_consensus_figures(selection, known) if selection._is_of_k else [])]


def _consensus_figures(selection: Selection, known: Known) -> list[Figure]:
    nearest = sorted(selection.ensembles, key=lambda k: abs(k - selection.best_k))[:_MAX_HEATMAPS]
    tracks = known.words and known.words.table.iloc[:, :_MAX_TRACKS]
    heatmaps = [
        Figure(
            f"Consensus at k = {k}",
            "How often each pair stays together. Dark squares on white are clear classes.",
            partial(plots.consensus, selection.ensembles[k], tracks),
            6,
        )
        for k in sorted(nearest)
    ]
    return [
        Figure(
            "Consensus CDF",
            "A flat middle means that few pairs are in doubt.",
            partial(plots.consensus_cdf, selection),
        ),
        Figure(
            "Delta area",
            "What each k adds to the area under that curve. It falls with k even without clusters.",
            partial(plots.delta_area, selection),
            3.6,
        ),
        Figure(
            "Tracking",
            "Each stripe is an item, in the colour of its consensus class.",
            partial(plots.tracking, selection),
            0.7 * tree_height(selection),
        ),
        *heatmaps,
    ]
