"""The figure of markers."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gpustab._cores.cores import Cores
from gpustab._drawing import style
from gpustab._explaining import markers as explaining
from gpustab._utils.checks import check_count

_MAX_FEATURES = 40


def markers(
    result: Cores, X: Any, *, n_top: int = 3, use_rep: str | None = None, ax: Axes | None = None
) -> Axes:
    """The AUC, in every cluster, of each cluster's ``n_top`` best `gpustab.markers`; at most 40 in all.

    Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> cores = gs.find_cores(gs.fit_ensemble(X, 3, random_state=0))
    >>> ax = gs.plots.markers(cores, X, n_top=1)
    """
    check_count("n_top", n_top)
    table = explaining.markers(result, X, n_top=None, use_rep=use_rep)
    names = dict(zip(result.cluster_numbers, result.ensemble.cluster_names, strict=True))
    return marker_grid(grid_of(table, n_top), names, ax=ax)


def grid_of(table: pd.DataFrame, n_top: int) -> pd.DataFrame:
    """A row for each chosen feature, and a column for each cluster."""
    levels = table["level"].map(" = {}".format).where(table["level"].notna(), "")
    table = table.assign(name=table["feature"].astype(str) + levels.astype(str))
    ranks = table.groupby("cluster").cumcount()
    best = table[ranks < n_top].loc[ranks[ranks < n_top].sort_values(kind="stable").index]
    names = best.drop_duplicates("name").head(_MAX_FEATURES).sort_index()["name"]
    chosen = table[table["name"].isin(names)].drop_duplicates(["name", "cluster"])
    return chosen.pivot(index="name", columns="cluster", values="auc").reindex(names)


def grid_height(grid: pd.DataFrame) -> float:
    return max(2.6, 1.4 + 0.17 * len(grid))


def marker_grid(grid: pd.DataFrame, cluster_names: Any, ax: Axes | None = None) -> Axes:
    if grid.empty:
        raise ValueError("There are no markers: they need two clusters, and features with values.")
    ax = style.axes(ax, grid_height(grid))
    n_rows, n_columns = grid.shape
    image = ax.imshow(grid, "RdBu_r", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="AUC: below the others, to above")
    style.name_ticks(ax.yaxis, np.arange(n_rows), grid.index, 1, 30)
    names = [cluster_names[cluster] for cluster in grid.columns]
    style.name_ticks(ax.xaxis, np.arange(n_columns), names, n_columns / 25, 16)
    ax.tick_params("x", labelrotation=90 * any(len(str(name)) > 3 for name in names))
    ax.set_xlabel("Cluster")
    ax.spines[:].set_visible(True)
    return ax
