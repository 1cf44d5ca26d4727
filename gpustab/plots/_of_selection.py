"""Figures of a choice among candidates."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from gpustab._data.contingency import contingency
from gpustab._drawing import style
from gpustab._drawing.colours import GREY, palette
from gpustab._scores.jaccard import jaccard_and_sums
from gpustab._selection.criteria import CRITERIA
from gpustab._selection.findings import called
from gpustab._selection.selection import Selection
from gpustab._utils.checks import check_choice, check_result

_LEAST_FLOW = 0.1
_MAX_NODES_NAMED = 30


def criterion(selection: Selection, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One criterion for each candidate, by default the deciding one, with two standard errors.

    The default rule's is named "score". Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> choice = gs.select_k(X, range(2, 6), n_replicates=40, random_state=0)
    >>> ax = gs.plots.criterion(choice)
    """
    check_result(selection, Selection, "select or select_k")
    of_rule = None if selection.evidence is None else selection.evidence["score"]
    table = pd.concat([of_rule, selection.scores], axis=1)
    name = check_choice("name", name or table.columns[0], list(table))
    ax = style.axes(ax, 3.6)
    (colour,) = palette(1)
    scores = table[name]
    errors = selection.standard_errors.reindex(columns=table.columns)[name]
    places = candidate_axis(ax, selection, scores.index)
    ax.plot(places, scores, "o-", color=colour, markersize=4)
    if errors.notna().any():
        low, high = scores - 2 * errors, scores + 2 * errors
        ax.fill_between(
            places, low, high, color=colour, alpha=0.2, lw=0, label="± 2 standard errors"
        )
    if (choice := selection.choices.get(name, selection.segments) or 0) in scores.index:
        label = f"its choice, k = {choice}" if selection.is_of_k else "its choice"
        ax.plot(places[choice], scores[choice], "ko", ms=12, mfc="none", label=label)
    is_higher_better = name == "score" or CRITERIA[name].higher_is_better
    ax.set_ylabel(f"{name}\n({'higher' if is_higher_better else 'lower'} is better)")
    if ax.get_legend_handles_labels()[0]:
        style.legend_above(ax)
    return ax


def candidate_axis(ax: Axes, selection: Selection, keys: pd.Index) -> pd.Series:
    """Label the horizontal axis, and return where each candidate lies on it."""
    places = pd.Series(keys if selection.is_of_k else range(len(keys)), keys)
    if selection.is_of_k:
        ax.set_xlabel("Number of clusters, k")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        style.name_ticks(ax.xaxis, places.to_numpy(), keys, len(places) / 20, 40)
        for text in ax.get_xticklabels():
            text.set(rotation=30, ha="right", rotation_mode="anchor")
    return places


def tree(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """How clusters split from one candidate to the next, as in clustree (Zappia and Oshlack 2018).

    Candidates go from the fewest clusters to the most. A node grows with the cluster's size, and its
    colour is the mean Jaccard index. A line brings at least a tenth of the lower cluster's items.

    Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> choice = gs.select_k(X, range(2, 6), n_replicates=40, random_state=0)
    >>> ax = gs.plots.tree(choice)
    """
    check_result(selection, Selection, "select or select_k")
    ensembles = selection.by_size
    ax = style.axes(ax, tree_height(selection))
    above = np.empty(0, int)
    above_places = np.empty(0)
    widest = max(1, *(ensemble.n_clusters for ensemble in ensembles.values()))
    largest = min(900, (400 / widest) ** 2 * 2, (500 / len(ensembles)) ** 2)
    shades = ScalarMappable(Normalize(0.5, 1), "viridis")
    for row, ensemble in enumerate(ensembles.values()):
        labels, k = ensemble.reference, ensemble.n_clusters
        sizes = np.bincount(labels[labels >= 0])
        pulls = np.zeros((0, k))
        if row:
            pulls = contingency(above, labels, (len(above_places), k))[1:, 1:] / sizes
        centres = above_places @ pulls / np.maximum(pulls.sum(axis=0), 1e-9)
        places = (centres.argsort(kind="stable").argsort() + 0.5) / max(k, 1)
        uppers, lowers = np.nonzero(pulls >= _LEAST_FLOW)
        lines = [
            [(above_places[a], row - 1), (places[b], row)]
            for a, b in zip(uppers, lowers, strict=True)
        ]
        ax.add_collection(
            LineCollection(lines, colors=GREY, linewidths=2.2 * pulls[uppers, lowers], zorder=0)
        )
        jaccard = jaccard_and_sums(ensemble.table, labels, False, selection.execution.n_threads)[0]
        means = pd.DataFrame(jaccard).mean().to_numpy()
        is_named = k <= _MAX_NODES_NAMED
        areas = np.maximum(largest * np.sqrt(sizes / len(labels)), 110 if is_named else 12)
        look: dict[str, Any] = {"cmap": shades.cmap, "norm": shades.norm, "ec": "black", "lw": 0.4}
        ax.scatter(places, np.full(k, row), areas, means, **look)
        for cluster in range(k * is_named):
            ink = "black" if means[cluster] > 0.8 else "white"
            ax.text(
                places[cluster], row, str(cluster), c=ink, size=7, ha="center", va="center_baseline"
            )
        above = labels
        above_places = places
    names = [called([key]) + (" (best)" if key == selection.best else "") for key in ensembles]
    style.name_ticks(ax.yaxis, np.arange(len(names)), names, len(names) / 40, 40)
    ax.set(xlim=(-0.02, 1.02), ylim=(len(names) - 0.5, -0.5), xticks=[])
    ax.spines[:].set_visible(False)
    ax.figure.colorbar(
        shades, ax=ax, shrink=0.7, aspect=30, extend="min", label="Mean Jaccard index"
    )
    return ax


def tree_height(selection: Selection) -> float:
    return float(np.clip(1 + 0.55 * len(selection.ensembles), 2.6, 9))
