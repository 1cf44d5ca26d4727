"""The report of a choice among candidates."""

from functools import partial

from gpustab import plots
from gpustab._report.item_data import ItemData
from gpustab._report.of_changes import listing_of_agreement
from gpustab._report.of_cores import with_clusters
from gpustab._report.page import Figure, Listing, Report
from gpustab._selection.criteria import CRITERIA
from gpustab._selection.selection import Selection
from gpustab.plots._of_selection import tree_height

_MAX_HEATMAPS = 12
_MAX_TRACKS = 3
_PAIRS = "How many pairs of neighbouring clusters"
_GLOSSARY = {
    "n_clusters": "In all the data. Nine resamples in ten have from fewest to most.",
    "n_holding": "How many of the clusters hold.",
    "weak_fraction": "The share of items outside the cores.",
    "score": "The information in the clustering, as far as it comes back. The highest is chosen.",
    "ari": "Agreement with the known classes: 1 is full, and 0 is as by chance.",
    "lowest_jaccard": "How well the least stable cluster came back in the resamples: 1 is perfectly.",
    "separate": f"{_PAIRS} have a gap between them.",
    "undecided": f"{_PAIRS} may have one.",
    "continuous": f"{_PAIRS} have none.",
}


def report_of_selection(selection: Selection, known: ItemData) -> Report:
    directions = {
        name: f"{'Higher' if CRITERIA[name].higher_is_better else 'Lower'} is better."
        for name in selection.scores
    }
    report = Report(selection.findings(), _figures(selection, known), _GLOSSARY | directions)
    if selection.segments not in selection.ensembles:
        return report
    report = report._replace(listings=_listings(selection))
    cores = selection.quiet_cores()
    return report if cores.n_wanted else with_clusters(report, cores, known)


def _listings(selection: Selection) -> list[Listing]:
    listings = []
    if selection.best is None:
        caption = (
            "Each row is a segment of the best cut, and each column a candidate. 1 means that the candidate "
            "has the very same segment, and 0.5 that it is about halved or doubled there."
        )
        table = selection.persistence().reset_index()
        listings.append(
            Listing("persistence", "How each segment fares in the other cuts", caption, table)
        )
    if selection.has_several_methods:
        listings.append(listing_of_agreement(selection.agreement()))
    return listings


def _figures(selection: Selection, known: ItemData) -> list[Figure]:
    figures = [
        Figure(
            name.replace("_", " ").capitalize(), "", partial(plots.criterion, selection, name), 3.6
        )
        for name in [*([] if selection.evidence is None else ["score"]), *selection.scores]
    ]
    if not selection.ensembles:
        return figures
    tree = Figure(
        "How the clusters split",
        "Each row is a candidate, and each circle a cluster. Yellow ones always come back.",
        partial(plots.tree, selection),
        tree_height(selection),
    )
    return [tree, *figures, *(_consensus_figures(selection, known) if selection.is_of_k else [])]


def _consensus_figures(selection: Selection, known: ItemData) -> list[Figure]:
    chosen = selection.segments or 1
    nearest = sorted(selection.ensembles, key=lambda k: abs(k - chosen))[:_MAX_HEATMAPS]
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
