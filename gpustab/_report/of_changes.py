"""The reports of a comparison, of several clusterings' agreement, and of drift."""

from functools import partial

import numpy as np
import pandas as pd

from gpustab import plots
from gpustab._comparing.comparison import Comparison
from gpustab._comparing.fates import SAME
from gpustab._comparing.many import Common
from gpustab._model.drift import Drift
from gpustab._report.page import Figure, Listing, Report
from gpustab._utils.wording import number, percent
from gpustab.plots._of_changes import agreement_grid, flows_height

_MAX_FEATURES = 100
_MAX_AGREEING = 40


def report_of_comparison(comparison: Comparison) -> Report:
    caption = "Each band is items that go from a cluster on the left to one on the right."
    figure = Figure(
        "Where the items went", caption, partial(plots.flows, comparison), flows_height(comparison)
    )
    table = comparison.clusters.sort_values("fate", key=lambda fates: fates == SAME, kind="stable")
    headings = {"a": "Before", "b": "After", "fate": "Fate", "is_real": "Beyond chance"}
    headings |= {"n_shared": "Items in both", "jaccard": "Overlap"}
    shown = table[[name for name in headings if name in table]].rename(columns=headings)
    caption = "The overlap is the Jaccard index: the items in both, over the items in either."
    return Report(
        comparison.findings(),
        [figure],
        {},
        [Listing("fates", "Each cluster's fate", caption, shown)],
    )


def listing_of_agreement(ari: pd.DataFrame) -> Listing:
    caption = "The adjusted Rand index is 1 for the same clustering, and 0 for agreement by chance."
    table = ari.iloc[:, :_MAX_AGREEING].rename_axis("").reset_index(allow_duplicates=True)
    return Listing("agreement", "How far they agree", caption, table)


def report_of_common(common: Common) -> Report:
    figure = Figure(
        "How far they agree", "Dark pairs are alike.", partial(agreement_grid, common.ari), 5
    )
    caption = "Each row is a group, with its cluster in each clustering."
    table = common.table.reset_index(allow_duplicates=True)
    groups = Listing("groups", "The groups that keep together", caption, table)
    return Report(common.findings(), [figure], {}, [groups, listing_of_agreement(common.ari)])


def report_of_drift(drift: Drift) -> Report:
    clusters = drift.clusters.reindex(
        columns=[*{*drift.clusters, "moved_in", "first_mean", "mean"}]
    )
    moves = [
        ""
        if pd.isna(row.moved_in)
        else f"{row.moved_in}, from {number(row.first_mean)} to {number(row.mean)}"
        for row in clusters.itertuples()
    ]
    of_clusters = {
        "Cluster": clusters.get("name", clusters.index),
        "New items": clusters["size"],
        "First share": clusters["first_share"].map(percent),
        "New share": clusters["share"].map(percent),
        "Share changed": clusters["share_changed"],
        "Moved most in": moves,
    }
    caption = "Novel items are in no cluster's share."
    listings = [Listing("shares", "The clusters", caption, pd.DataFrame(of_clusters))]
    if len(features := drift.features.head(_MAX_FEATURES)):
        of_features = {
            "Feature": features.index,
            f"First {drift.mean_word}": features["first_mean"].map(number),
            f"New {drift.mean_word}": features["mean"].map(number),
            "Shift": features["shift"].map("{:+.2f}".format),
            "Drifted": features["has_drifted"],
        }
        caption = (
            "The shift is how far items moved within their clusters, in standard deviations. A mean can also "
            "change just because the clusters' shares did."
        )
        listings.append(Listing("features", "The features", caption, pd.DataFrame(of_features)))
    height = float(np.clip(1.6 + 0.3 * len(clusters), 3, 6))
    caption = "Each cluster's share of the first items and of the new ones."
    findings = drift.findings()
    figures = [Figure("Shares", caption, partial(plots.drift, drift), height)]
    return Report(findings._replace(explanation=[findings.figures]), figures, {}, listings)
