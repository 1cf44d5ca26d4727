"""Figures of what changed."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import PercentFormatter

from gpustab._comparing.comparison import Comparison
from gpustab._drawing import style
from gpustab._drawing.colours import GREY, palette
from gpustab._model.drift import Drift
from gpustab._utils.checks import check_result

_MAX_BANDS = 600
_MAX_SHARES = 30
_GAPS = 0.15
"""Their share of the height."""


def flows_height(comparison: Comparison) -> float:
    return float(np.clip(2.5 + 0.2 * max(comparison.flows.shape), 3.6, 7))


def flows(comparison: Comparison, *, ax: Axes | None = None) -> Axes:
    """A band for the items that each cluster of ``a`` has in each of ``b``; at most the 600 widest.

    Returns the axes.

    >>> import gpustab as gs
    >>> ax = gs.plots.flows(gs.compare([0, 0, 1, 1, 1, 1], [0, 0, 1, 1, 2, 2]))
    """
    check_result(comparison, Comparison, "compare")
    table = comparison.flows.to_numpy() / comparison.n_shared
    rows = np.flatnonzero(table.any(axis=1))
    columns = np.flatnonzero(table.any(axis=0))
    # Each beside the cluster that it has most from, so that few bands cross.
    columns = columns[np.argsort(table[:, columns].argmax(axis=0), kind="stable")]
    shares = table[np.ix_(rows, columns)]
    colours = np.array([GREY, *palette(len(table) - 1)])[rows]
    ax = style.axes(ax, flows_height(comparison))
    tops = []
    right = ax.secondary_yaxis("right")
    for place, sizes, names, axis in (
        (0, shares.sum(axis=1), comparison.flows.index[rows], ax.yaxis),
        (1, shares.sum(axis=0), comparison.flows.columns[columns], right.yaxis),
    ):
        tops.append(sizes.cumsum() - sizes + np.linspace(0, _GAPS, len(sizes)))
        ax.vlines(
            np.full(len(sizes), place),
            tops[-1],
            tops[-1] + sizes,
            "#444" if place else colours.tolist(),
            lw=7,
        )
        texts = ["noise" if name == -1 else name for name in names]
        style.name_ticks(axis, tops[-1] + sizes / 2, texts, 0.03)
    starts = tops[0][:, None] + shares.cumsum(axis=1) - shares
    ends = tops[1] + shares.cumsum(axis=0) - shares
    widest = np.argsort(-shares, axis=None, kind="stable")[
        : min(_MAX_BANDS, np.count_nonzero(shares))
    ]
    across = np.linspace(0, 1, 20)
    bands = []
    for at in widest:
        edge = starts.flat[at] + (ends.flat[at] - starts.flat[at]) * (3 - 2 * across) * across**2
        bands.append(np.c_[np.r_[across, across[::-1]], np.r_[edge, edge[::-1] + shares.flat[at]]])
    inks = colours[widest // len(columns)].tolist()
    ax.add_collection(PolyCollection(bands, facecolors=inks, alpha=0.55, lw=0))
    ax.set(xlim=(-0.02, 1.02), ylim=(1.01 + _GAPS, -0.01))
    ax.set_xticks([0, 1], ["Before", "After"])
    for part in (ax, right):
        part.spines[:].set_visible(False)
        part.tick_params(length=0)
    return ax


def drift(result: Drift, *, ax: Axes | None = None) -> Axes:
    """Each cluster's first and new share, and that of novel rows. Of over 30, those that changed most.

    Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> ax = gs.plots.drift(gs.CoreClustering(3, n_replicates=100).fit(X).drift(X[:70]))
    """
    check_result(result, Drift, "drift")
    table = result.clusters
    table = table.loc[
        abs(table["share"] - table["first_share"]).nlargest(_MAX_SHARES).sort_index().index
    ]
    names = [*table.get("name", table.index), "novel"]
    places = np.arange(len(names))
    ax = style.axes(ax)
    ax.barh(
        places - 0.2,
        [*table["first_share"], result.first_novel_fraction],
        0.4,
        color=GREY,
        label="First",
    )
    ax.barh(
        places + 0.2, [*table["share"], result.novel_fraction], 0.4, color=palette(1), label="New"
    )
    style.name_ticks(ax.yaxis, places, names, 1)
    ax.invert_yaxis()
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_ylabel("Cluster")
    style.legend_above(ax)
    return ax


def agreement_grid(ari: pd.DataFrame, ax: Axes | None = None) -> Axes:
    ax = style.axes(ax, 5)
    image = ax.imshow(ari, "Blues", vmin=0, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="Adjusted Rand index")
    for axis in (ax.xaxis, ax.yaxis):
        style.name_ticks(axis, np.arange(len(ari)), ari.index, len(ari) / 30)
    ax.tick_params("x", labelrotation=90)
    return ax
