"""The report of ``gpustab cores``."""

from functools import partial

import numpy as np
import pandas as pd

from gpustab import plots
from gpustab._cores.cores import Cores
from gpustab._drawing.projections import Plane
from gpustab._report.page import Advice, Figure, Report
from gpustab._report.wording import clusters, percent, shortened
from gpustab._scores.headline import Basis
from gpustab._scores.separation import count_clouds
from gpustab._scores.verdicts import (
    CUT,
    FIRM,
    HOLDS,
    MERGES,
    PARTLY,
    PARTLY_FIRM,
    TOO_SMALL,
    UNCHECKED,
    UNKNOWN,
    UNSTABLE,
)

_KEPT = f"at least {FIRM:.0%} of the items keep together"
# Each verdict, as said of one cluster and of several, with its reason.
_SENTENCES = {
    HOLDS: ("holds", "hold", f"{_KEPT}, and no neighbour is continuous with them"),
    UNCHECKED: ("is stable", "are stable", _KEPT),
    CUT: (
        f"is {CUT}",
        "are stable cuts through one cloud",
        "the border comes back each time, but the items do not thin out along it",
    ),
    MERGES: ("merges", "merge", "the items keep together, but often share a cluster with others"),
    PARTLY: (f"is {PARTLY}", f"are {PARTLY}", "there is a firm core, with weak items around it"),
    UNSTABLE: (
        "is unstable",
        "are unstable",
        f"under {PARTLY_FIRM:.0%} of the items keep together",
    ),
    TOO_SMALL: (f"is {TOO_SMALL}", f"are {TOO_SMALL}", "one or two items, perhaps outliers"),
}
_GLOSSARY = {
    "Core": "The size of the largest set in which every pair stays together.",
    "Largest possible core": "The search ran out of budget, but no core is larger than this.",
    "Jaccard": "Mean overlap with the best-matching cluster of a resample: 1 is identical, "
    "above 0.75 is recovered, 0.5 or less is dissolved.",
    "Consensus": "How often a typical pair of the cluster stays together.",
    "Purity": "The share of the cluster that is of its commonest known class.",
    "Core purity": "The same, inside the core.",
}


def report_of_cores(
    cores: Cores, plane: Plane | None, classes: np.ndarray | None, can_choose_k: bool
) -> Report:
    summary = cores.summary(classes)
    verdicts = np.array([verdict.kind for verdict in cores._verdicts], str)
    headline, k = _headline(cores, verdicts), len(summary)
    findings = _findings(cores, verdicts, classes)
    advice = (_other_clusterings(cores, verdicts) if can_choose_k else []) + _next_steps(cores)
    if UNKNOWN in verdicts:
        headline = "There were too few resamples to judge"
        findings = ["With so few, even items that always agree may be left out of a core."]
        flag = "--samples" if cores.stability is None else "--replicates"
        advice = [Advice("Run again on the data with", f"{flag} {cores._n_wanted}")]
    if (basis := Basis.of(cores.ensemble)).trivial:
        headline = basis.before[0].removesuffix(".")
        findings = ["Such a clustering says nothing about the data, however stable it is."]
    return Report(
        headline,
        findings + basis.after,
        advice,
        _figures(cores, plane) if k else [],
        _table(cores, summary),
        _GLOSSARY,
    )


def _headline(cores: Cores, verdicts: np.ndarray) -> str:
    k = len(verdicts)
    if cores.separation is not None and k > 1 and count_clouds(cores.separation, k) == 1:
        return f"The {k} clusters are cuts through one cloud"
    if cores.separation is None:
        n_firm, one, several = np.sum(verdicts == UNCHECKED), "is stable", "are stable"
    else:
        n_firm, one, several = np.sum(verdicts == HOLDS), "holds", "hold"
    if n_firm == k:
        whole = {1: f"The one cluster {one}", 2: f"Both clusters {several}"}
        return whole.get(k, f"All {k} clusters {several}")
    return f"{n_firm or 'None'} of {k} clusters {one if n_firm < 2 else several}"


def _gaps(cores: Cores) -> list[str]:
    if cores.separation is None:
        return ["Separation was not checked, so these may be cuts through one cloud."]
    names, findings = cores.ensemble.cluster_names, []
    for verdict, opening in (
        ("continuous", "No gap lies between"),
        (
            "undecided",
            "Too few items, or shapes that are not convex, leave open whether a gap lies between",
        ),
    ):
        pairs = cores.separation[cores.separation["verdict"] == verdict]
        if texts := [f"{names[a]} and {names[b]}" for a, b in pairs[["a", "b"]].to_numpy()]:
            findings.append(f"{opening} clusters {shortened(texts, '; ')}.")
    return findings


def _is_lopsided(cores: Cores) -> bool:
    return len(cores.exact) > 1 and cores.cluster_sizes.max() > 0.95 * len(cores.labels)


def _findings(cores: Cores, verdicts: np.ndarray, classes: np.ndarray | None) -> list[str]:
    findings = []
    for verdict, (one, several, reason) in _SENTENCES.items():
        if names := cores.ensemble.cluster_names[verdicts == verdict].tolist():
            findings.append(f"{clusters(names)} {several if names[1:] else one}: {reason}.")
    findings += _gaps(cores)
    n_inside, n_items = cores.core_sizes.sum(), len(cores.labels)
    if _is_lopsided(cores):
        largest = cores.ensemble.cluster_names[cores.cluster_sizes.argmax()]
        share = percent(cores.cluster_sizes.max() / n_items)
        findings.insert(
            0, f"Cluster {largest} has {share} of the items, so the others may be just outliers."
        )
    certified = f", certified with {cores.confidence:.10g} confidence" if cores.confidence else ""
    findings.append(
        f"The data were resampled and clustered many times. {n_inside:,} of {n_items:,} items "
        f"({percent(n_inside / n_items)}) are in a core, where every pair stayed together at least "
        f"{100 * (1 - cores.alpha):.4g}% of the time{certified}."
    )
    if n_doubtful := cores.cluster_sizes.sum() - n_inside:
        findings[-1] += f" Another {n_doubtful:,} are weak: their cluster is in doubt."
    if n_noise := np.count_nonzero(cores.reference < 0):
        findings[-1] += f" {n_noise:,} are in no cluster, as noise or trimmed."
    if classes is not None and n_inside:
        findings.append(
            f"The known classes agree with the clusters for {percent(cores.purity(classes))} of all "
            f"{'clustered ' if n_noise else ''}items, and for "
            f"{percent(cores.core_purity(classes))} of those in cores."
        )
    return findings


def _other_clusterings(cores: Cores, verdicts: np.ndarray) -> list[Advice]:
    k, advice = len(verdicts), []
    if TOO_SMALL in verdicts or _is_lopsided(cores):
        text = "Outliers may be using up clusters. A trimming method sets them aside:"
        advice.append(Advice(text, "--clusterer tkmeans"))
    flags = f"gpustab select-k FILE -k 2-{max(k + 3, 6)}"
    if set(verdicts) <= {HOLDS, UNCHECKED}:
        advice.append(
            Advice(
                "Another number of clusters may hold as well. Compare them, with the same data flags:",
                flags,
            )
        )
    else:
        advice.append(
            Advice(
                f"k = {k} may be the wrong number of clusters. Compare others, with the same data flags:",
                flags,
            )
        )
    return advice


def _next_steps(cores: Cores) -> list[Advice]:
    advice = []
    if cores.weak_fraction:
        advice.append(
            Advice("Draw conclusions from the core items. Each is marked in", "items.csv")
        )
    if cores.confidence is None:
        text = "Before publishing, guard the cores against the luck of the resamples:"
        advice.append(Advice(text, "--confidence 0.95"))
    if not cores.exact.all():
        text = "Some cores are valid but may not be the largest. To search further, raise"
        advice.append(Advice(text, "--max-nodes and --max-memory"))
    return advice


def _figures(cores: Cores, plane: Plane | None) -> list[Figure]:
    figures = [
        Figure(
            "Which items stay together",
            "A dark square is a stable cluster. Pale edges are weak items, and colour outside "
            "the squares shows clusters that mix.",
            partial(plots.cooccurrence, cores),
            5,
        ),
        Figure(
            "Stability of each cluster",
            "Bars show the share of items in the core. Dots show how well the whole cluster came "
            "back in the resamples, where 1 is perfectly.",
            partial(plots.stability, cores),
            float(np.clip(1.6 + 0.16 * len(cores.exact), 4.4, 9)),
        ),
        Figure(
            "How much the threshold matters",
            "alpha is how often a pair in a core may be apart. The dotted line is this run's.",
            partial(plots.core_sizes, cores),
        ),
    ]
    if plane is not None:
        caption = (
            "Each point is an item. Clusters that overlap in this flat view may still be apart."
        )
        draw = partial(plots.cores, cores, embedding=plane)
        figures.insert(0, Figure("Cores and weak items", caption, draw, 5))
    return figures


def _table(cores: Cores, summary: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Cluster": [str(name) for name in cores.ensemble.cluster_names],
        "Verdict": cores.verdicts,
        "Items": summary["size"],
        "Core": summary["core_size"],
        "Largest possible core": None if cores.exact.all() else summary["upper_bound"],
        "Weak": summary["size"] - summary["core_size"],
        "Jaccard": summary.get("jaccard"),
        "Consensus": summary.get("consensus"),
        "Purity": summary.get("purity"),
        "Core purity": summary.get("core_purity"),
    }
    return pd.DataFrame({name: values for name, values in columns.items() if values is not None})
