"""The report of cores."""

from functools import partial

import numpy as np
import pandas as pd

from gpustab import plots
from gpustab._cores.cores import Cores
from gpustab._report import profiles
from gpustab._report.descriptions import Descriptions
from gpustab._report.item_data import ItemData
from gpustab._report.listings import Roster, with_listings
from gpustab._report.page import Figure, Report
from gpustab._scores.verdicts import TRIVIAL, UNKNOWN

_GLOSSARY = {
    "core_size": "The size of the largest set in which every pair stays together.",
    "weak_fraction": "The share of the cluster's items outside its core.",
    "upper_bound": "The search ran out of budget, but no core is larger than this.",
    "jaccard": "Mean overlap with the best-matching cluster of a resample: 1 is identical, "
    "above 0.75 is recovered, 0.5 or less is dissolved.",
    "consensus": "How often a typical pair of the cluster stays together.",
    "purity": "The share of the cluster that is of its commonest known class.",
    "core_purity": "The same, inside the core.",
}


def report_of_cores(cores: Cores, known: ItemData) -> Report:
    report = Report(cores.findings(known.classes), [], _GLOSSARY)
    if not len(cores.exact):
        return report
    report = report._replace(figures=_figures(cores))
    if cores.judgements[0].kind in (TRIVIAL, UNKNOWN):
        return report._replace(figures=[*_figure_of_items(cores, known), *report.figures])
    return with_clusters(report, cores, known)


def with_clusters(report: Report, cores: Cores, known: ItemData) -> Report:
    """With what each cluster is, and where its doubt lies."""
    n_threads = cores.execution.n_threads
    descriptions = Descriptions(
        known, cores.reference, cores.labels >= 0, len(cores.exact), n_threads
    )
    figures = _figure_of_items(cores, known) + descriptions.figures(cores.ensemble.cluster_names)
    roster = Roster(
        cores.cluster_numbers,
        cores.ensemble.cluster_names.tolist(),
        cores.cluster_sizes,
        cores.verdicts,
    )
    return with_listings(report, roster, descriptions, cores.ensemble.origin)._replace(
        figures=[*figures, *report.figures],
        profiles=profiles.profiles_of_cores(cores, known, descriptions),
        n_clusters=len(cores.exact),
        doubtful=_doubtful(cores, known),
    )


def _doubtful(cores: Cores, known: ItemData) -> pd.DataFrame:
    if cores.stability is None:
        return pd.DataFrame()
    items = cores.items()
    names = cores.ensemble.cluster_names
    columns = {
        "Cluster": profiles.names_of(cores.reference, names),
        "Runner-up": profiles.names_of(cores.runners_up[0], names),
        "Goes there": items["p_runner_up"].to_numpy(),
        "Consensus": cores.stability.item_consensus,
    }
    weak = np.flatnonzero((items["status"] == "weak") & (items["part"] < 0))
    doubt = columns["Goes there"] - columns["Consensus"]
    return profiles.doubtful_items(known, weak, doubt, columns)


def _figure_of_items(cores: Cores, known: ItemData) -> list[Figure]:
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
