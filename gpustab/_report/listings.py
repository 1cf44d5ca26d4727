"""The tables that say what the clusters are, for the page and as files."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.disclosure import FEWEST_ROWS
from gpustab._data.identities import identified
from gpustab._data.origin import Origin
from gpustab._explaining.associations import associations_of
from gpustab._report.descriptions import Descriptions
from gpustab._report.item_data import MAX_LEVEL_LENGTH
from gpustab._report.page import Listing, Report
from gpustab._utils.wording import number, percent

_MAX_COLUMNS = 12
_MAX_PROFILED_CLUSTERS = 200
_MAX_CROSSED = 3
_MAX_CROSSED_CELLS = 5000
_LEVEL = 0.05
_LEAST_P = 1e-300


class Roster(NamedTuple):
    """An entry for each cluster."""

    numbers: np.ndarray
    names: Sequence[Any]
    sizes: np.ndarray
    verdicts: Sequence[str]


def with_listings(
    report: Report, roster: Roster, descriptions: Descriptions, origin: Origin
) -> Report:
    listings = [_overview(roster, descriptions)]
    exports = {"markers.csv": descriptions.markers, "topics.csv": descriptions.topics}
    exports = {
        name: identified(table, roster.names, origin.numbering)
        for name, table in exports.items()
        if table is not None
    }
    if (means := descriptions.means()) is not None:
        names = np.array([*map(str, roster.names), "All items"], object)[means.index]
        exports["profiles.csv"] = pd.concat([_heading(roster, means.index, names), means], axis=1)
        listings += [_profiles(means, names)] if len(means) <= _MAX_PROFILED_CLUSTERS else []
    if (annotations := descriptions.known.annotations) is not None and annotations.shape[1]:
        found = associations_of(descriptions.clusters, roster.names, annotations, origin)
        exports["associations.csv"] = found.drop(columns="table")
        listings += _associations(found.dropna(subset="effect"))
    return report._replace(listings=[*listings, *report.listings], exports=exports)


def _heading(roster: Roster, clusters: pd.Index, names: np.ndarray) -> pd.DataFrame:
    numbers = np.array([*roster.numbers, "all"], object)[clusters]
    return pd.DataFrame({"cluster": numbers, "cluster_name": names}, clusters)


def _overview(roster: Roster, descriptions: Descriptions) -> Listing:
    table = pd.DataFrame({"Cluster": [*map(str, roster.names)], "Items": roster.sizes})
    table["Share"] = [f"{share:.1%}" for share in roster.sizes / len(descriptions.clusters)]
    table["Verdict"] = roster.verdicts
    if any(briefs := [*map(descriptions.in_brief, range(len(table)))]):
        table["What sets it apart"] = briefs
    caption = "Click a heading to sort. A share in brackets is of the whole cluster."
    return Listing("clusters", "The clusters", caption, table[roster.sizes > 0])


def _profiles(means: pd.DataFrame, names: np.ndarray) -> Listing:
    """With the columns in which the clusters differ most, against their size."""
    values = means.drop(columns="n_items")
    contrast = (values.max() - values.min()) / abs(values).max()
    shown = values.loc[:, values.columns.isin(contrast.nlargest(_MAX_COLUMNS).index)]
    table = {"Cluster": names}
    for name, column in shown.items():
        is_share = "=" in str(name) and column.dropna().between(0, 1).all()
        table[str(name)] = column.map(
            percent if is_share else number, na_action="ignore"
        ).to_numpy()
    caption = (
        "Means and shares of each whole cluster, weak items included, beside those of all items."
    )
    if shown.shape[1] < values.shape[1]:
        caption += f" These are {shown.shape[1]} of the {values.shape[1]} columns."
    return Listing("profiles", "Profiles", caption, pd.DataFrame(table))


def _associations(found: pd.DataFrame) -> list[Listing]:
    if found.empty:
        return []
    p_values = found["p_value"].clip(lower=_LEAST_P).map("{:.2g}".format, na_action="ignore")
    columns = {"Annotation": found["annotation"], "Effect": found["effect"].map("{:.2f}".format)}
    table = pd.DataFrame(
        columns | {"p": p_values, "Items": found["n_items"], "Test": found["test"]}
    )
    caption = (
        "The effect is 0 if an annotation has nothing to do with the clusters, and 1 if one tells the other. "
        f"A p under {_LEVEL} is more than chance, even among so many annotations."
    )
    listings = [Listing("associations", "What the clusters go with", caption, table)]
    for at, row in enumerate(found[found["p_value"] < _LEVEL].head(_MAX_CROSSED).itertuples()):
        crossed: Any = row.table
        if "median" in crossed and crossed.dtypes.iloc[0].kind == "f":
            continue  # A quartile is some item's own value.
        crossed = crossed[crossed.sum(axis=1) >= FEWEST_ROWS]
        crossed = crossed.loc[:, crossed.sum() >= FEWEST_ROWS]
        are_texts = any(len(str(level)) > MAX_LEVEL_LENGTH for level in crossed)
        if crossed.size <= _MAX_CROSSED_CELLS and not are_texts:
            title = f"Clusters by {row.annotation}"
            shown = crossed.reset_index(allow_duplicates=True)
            listings.append(
                Listing(f"crossed-{at}", title, "Items of each whole cluster.", shown, at > 0)
            )
    return listings
