"""The report of cores."""

from functools import partial

import numpy as np
import pandas as pd

from gpustab import plots
from gpustab._cores.cores import Cores
from gpustab._report import profiles
from gpustab._report.known import Known, grid_name, has_k, same_clusterer
from gpustab._report.page import Advice, Figure, Report, Step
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

_ENOUGH_TO_CERTIFY = 1000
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


def report_of_cores(cores: Cores, known: Known) -> Report:
    summary = cores.summary(known.classes)
    verdicts = np.array([verdict.kind for verdict in cores._verdicts], str)
    headline, k = _headline(cores, verdicts), len(summary)
    findings = _findings(cores, verdicts, known.classes)
    advice = _other_clusterings(cores, verdicts) + _next_steps(cores)
    if UNKNOWN in verdicts:
        headline = "There were too few resamples to judge"
        findings = ["With so few, even items that always agree may be left out of a core."]
        name = "samples" if cores.stability is None else "replicates"
        call = f"n_{name}={cores._n_wanted}"
        advice = [Advice("Fit again with more:", Step("cores", {name: cores._n_wanted}, call))]
    if (basis := Basis.of(cores.ensemble)).trivial:
        headline = basis.before[0].removesuffix(".")
        findings = ["Such a clustering says nothing about the data, however stable it is."]
    report = Report(headline, findings + basis.after, advice, [], _table(cores, summary), _GLOSSARY)
    if not k:
        return report
    if basis.trivial or UNKNOWN in verdicts:
        return report._replace(figures=figure_of_items(cores, known) + _figures(cores))
    n_threads, names = cores._execution.n_threads, cores.ensemble.cluster_names
    descriptions = profiles.Descriptions(known, cores.reference, cores.labels >= 0, n_threads)
    return report._replace(
        figures=figure_of_items(cores, known) + descriptions.figures(names) + _figures(cores),
        profiles=profiles.profiles_of_cores(cores, known, descriptions),
        n_clusters=k,
        doubtful=doubtful_of_cores(cores, known),
        markers=descriptions.markers,
    )


def doubtful_of_cores(cores: Cores, known: Known) -> pd.DataFrame:
    if cores.stability is None:
        return pd.DataFrame()
    items, names = cores.items(), cores.ensemble.cluster_names
    columns = {
        "Cluster": profiles.names_of(cores.reference, names),
        "Runner-up": profiles.names_of(items["runner_up"].to_numpy(), names),
        "Goes there": items["p_runner_up"].to_numpy(),
        "Consensus": cores.stability.item_consensus,
    }
    weak = np.flatnonzero((items["status"] == "weak") & (items["part"] < 0))
    doubt = columns["Goes there"] - columns["Consensus"]
    return profiles.doubtful_items(known, weak, doubt, columns)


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
    if cores.stability is not None and cores._splits:
        names = cores.ensemble.cluster_names[
            sorted({own.cluster for own in cores._splits})
        ].tolist()
        hides = "hide groups of their own" if names[1:] else "hides a group of its own"
        findings.append(f"{clusters(names)} {hides} among the weak items.")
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
    k, advice, settings = len(verdicts), [], cores.ensemble.settings
    is_settled, has_splits = set(verdicts) <= {HOLDS, UNCHECKED}, cores.stability and cores._splits
    if name := grid_name(settings):
        text = "Other settings may hold as well." if is_settled else "Other settings may do better."
        step = Step("select", {}, f'gs.select(X, gs.grid("{name}"))')
        return [Advice(f"{text} Compare them:", step)]
    if not has_k(settings):
        return []
    if has_splits:
        more, text = k + len(cores._splits), "See whether more clusters set the hidden items apart:"
        call = f"gs.CoreClustering({more}{same_clusterer(settings)}).fit(X)"
        step = Step("cores", {"k": more}, call)
        advice.append(Advice(text, step))
    if TOO_SMALL in verdicts or _is_lopsided(cores):
        text = "Outliers may be using up clusters. A trimming method sets them aside:"
        call = f'gs.CoreClustering({k}, clusterer="tkmeans").fit(X)'
        advice.append(Advice(text, Step("cores", {"clusterer": "tkmeans"}, call)))
    text = f"k = {k} may be the wrong number of clusters. Compare others:"
    if is_settled:
        text = "Another number of clusters may hold as well. Compare them:"
    last = max(k + 3, 6)
    call = f"gs.select_k(X, range(2, {last + 1}){same_clusterer(settings)})"
    return [*advice, Advice(text, Step("select-k", {"k": f"2-{last}"}, call))]


def _next_steps(cores: Cores) -> list[Advice]:
    advice, alpha = [], f"alpha={cores.alpha:g}"
    if cores.weak_fraction:
        text = "Draw conclusions from the core items."
        if cores.stability is not None and cores._splits:
            text += " Do not discard a hidden group: it may be a kind of its own."
        advice.append(Advice(f"{text} Each is marked in", Step(None, "items.csv", "cores.items()")))
    if cores.confidence is None:
        text = "Before publishing, guard the cores against the luck of the resamples:"
        call = f"gs.find_cores(cores.ensemble, {alpha}, confidence=0.95, X=X)"
        flags: dict[str, object] = {"confidence": 0.95}
        if getattr(cores.ensemble, "n_replicates", _ENOUGH_TO_CERTIFY) < _ENOUGH_TO_CERTIFY:
            flags["replicates"] = _ENOUGH_TO_CERTIFY
        advice.append(Advice(text, Step("cores", flags, call)))
    if not cores.exact.all():
        text = "Some cores are valid but may not be the largest. Search further:"
        call = f"gs.find_cores(cores.ensemble, {alpha}, max_nodes=10**8, max_memory=8 * 10**9, X=X)"
        advice.append(Advice(text, Step("cores", {"max_nodes": 10**8, "max_memory": 8}, call)))
    return advice


def figure_of_items(cores: Cores, known: Known) -> list[Figure]:
    caption = "Each point is an item. Clusters that overlap in this flat view may still be apart."
    draw = partial(plots.cores, cores, embedding=known.plane)
    return [] if known.plane is None else [Figure("Cores and weak items", caption, draw, 5)]


def _figures(cores: Cores) -> list[Figure]:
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
    # The last has a line and nine searches for each cluster.
    return figures if len(cores.exact) <= profiles.MAX_PROFILES else figures[:-1]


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
