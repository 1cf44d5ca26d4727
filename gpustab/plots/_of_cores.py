"""Figures of cores."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from gpustab._cores.clique.streamed import Budget
from gpustab._cores.cores import Cores
from gpustab._cores.links import links_of
from gpustab._data.conversion import as_matrix, as_pandas, features_of, flattened, is_anndata
from gpustab._data.scanpy import Scanpy
from gpustab._drawing import style
from gpustab._drawing.colours import GREY, colours_for
from gpustab._drawing.projections import UMAP_AXES, Plane, plane_of_features, sample_of_clusters
from gpustab._ensemble.ensemble import Ensemble
from gpustab._pairs import counts
from gpustab._utils.checks import check_result

_MAX_POINTS = 8000
_LARGE_POINT = 30
_MAX_SEARCHED = 3000
_QUICK_SEARCH = Budget(max_nodes=2000)
_ALPHAS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)


def cores(
    result: Cores,
    X: Any = None,
    *,
    embedding: Any = None,
    use_rep: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Core items filled, weak ones hollow, and trimmed ones as stars, as in Henelius et al. (2016).

    Parameters
    ----------
    X : (n, d) array-like
        The data, shown on their first two principal components. An AnnData is shown on its UMAP, if it
        has one, and in its colours for these clusters.
    embedding : (n, 2) array-like
        Coordinates to use instead, such as a UMAP.
    use_rep : str, optional
        Of an AnnData, the features to show in place of its UMAP.

    Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> cores = gs.find_cores(gs.fit_ensemble(X, 3, random_state=0))
    >>> ax = gs.plots.cores(cores, X)
    """
    check_result(result, Cores, "find_cores")
    scanpy = Scanpy.of(X) if is_anndata(X) else None
    if scanpy and scanpy.umap is not None and embedding is None and use_rep is None:
        X = None
        embedding = pd.DataFrame(scanpy.umap, columns=UMAP_AXES)
    points, axis_names = _plane(features_of(X, use_rep), embedding, result)
    colours = colours_for(
        len(result.exact),
        (scanpy and scanpy.colours_of(result.reference)) or [*result.ensemble.origin.colours],
    )
    ax = style.axes(ax, 5)
    *samples, noise = sample_of_clusters(result.reference, _MAX_POINTS)
    n_shown = sum(map(len, samples)) + len(noise)
    area = float(np.clip(18_000 / n_shown, 6, _LARGE_POINT))
    common: dict[str, Any] = {"linewidths": area / 60 + 0.3, "rasterized": n_shown > 500}
    tags = style.cluster_tags(ax, result.ensemble.cluster_names, colours, result.cluster_numbers)
    # A rare cluster would be lost among small points.
    rare = n_shown / max(100, 4 * len(samples))
    areas = np.array([_LARGE_POINT if len(items) < rare else area for items in samples])
    # Clusters of one shape are drawn at once, so that hundreds take no longer than a few.
    for first in range(min(len(samples), len(style.MARKERS))):
        items = np.concatenate(samples[first :: len(style.MARKERS)])
        for is_core in (True, False):
            group = items[(result.labels[items] >= 0) == is_core]
            clusters = result.reference[group]
            inks = to_rgba_array(colours)[clusters]
            look: dict[str, Any] = {"facecolors": inks if is_core else "none", "edgecolors": inks}
            look |= {"marker": style.marker_of(first), "zorder": 1 + is_core}
            ax.scatter(points[group, 0], points[group, 1], areas[clusters], **look, **common)
    for tag, items in zip(tags, samples, strict=False):
        across, up = np.median(points[items], axis=0)
        ax.text(across, up, tag, **style.TAG, **style.literal())
    ax.scatter(points[noise, 0], points[noise, 1], 1.5 * area, GREY, marker="*", **common)
    keys = [("core", "o", "black"), ("weak", "o", "white"), ("trimmed or noise", "*", GREY)]
    handles = [
        Line2D([], [], ls="", color="black", mew=0.7, label=name, marker=shape, mfc=face)
        for name, shape, face in keys[: 3 if len(noise) else 2]
    ]
    style.legend_above(ax, handles=handles)
    ax.set_xlabel(style.shown(axis_names[0], 60), **style.literal())
    ax.set_ylabel(style.shown(axis_names[1], 60), **style.literal())
    style.note_sample(ax, n_shown, len(points))
    return ax


def cooccurrence(result: Cores, *, ax: Axes | None = None) -> Axes:
    """How often each pair stays together, cluster by cluster, from the core outwards.

    Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> cores = gs.find_cores(gs.fit_ensemble(X, 3, random_state=0))
    >>> ax = gs.plots.cooccurrence(cores)
    """
    check_result(result, Cores, "find_cores")
    ax = style.axes(ax, 5)
    source = result.ensemble
    samples = sample_of_clusters(result.reference, style.MAX_STRIPES)
    items = np.concatenate(samples)
    if isinstance(source, Ensemble):
        together, present = counts.pair_counts(
            source, items, items, backend="numba", n_jobs=result.execution.n_jobs
        )
    else:
        together, present = (m[np.ix_(items, items)] for m in (source.together, source.present))
    shares = together / np.maximum(present, 1)
    sizes = list(map(len, samples))
    block = np.repeat(np.arange(len(sizes)), sizes)
    steadiness = (shares * (block[:, None] == result.labels[items])).sum(axis=1)
    order = np.lexsort((-steadiness, result.labels[items] < 0, block))
    image = ax.imshow(shares[np.ix_(order, order)], "Blues", vmin=0, vmax=1)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="Share of replicates together")
    ends = np.cumsum(sizes) - 0.5
    for end in ends[ends < len(items) - 1][:60]:
        ax.axhline(end, color=GREY, linewidth=0.4)
        ax.axvline(end, color=GREY, linewidth=0.4)
    names = [*source.cluster_names, *(["noise"] if sizes[-1] else [])]
    middles = (ends - np.divide(sizes, 2))[: len(names)]
    style.name_ticks(ax.yaxis, middles, names, len(items) / 45)
    ax.set(xticks=[], xlabel="Items, in the same order", ylabel="Items, by cluster")
    ax.spines[:].set_visible(True)
    style.note_sample(ax, len(items), len(result.labels))
    return ax


def core_sizes(result: Cores, *, alphas: Sequence[float] = _ALPHAS, ax: Axes | None = None) -> Axes:
    """Each core's share of its cluster against alpha, from a quick search with no refit.

    The cores of a sample are a somewhat larger share of it than those of all the items.

    Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> cores = gs.find_cores(gs.fit_ensemble(X, 3, random_state=0))
    >>> ax = gs.plots.core_sizes(cores)
    """
    check_result(result, Cores, "find_cores")
    ax = style.axes(ax)
    alphas = sorted({*alphas, result.alpha})
    samples = sample_of_clusters(result.reference, _MAX_SEARCHED)[:-1]
    sizes = np.zeros((len(alphas), len(samples)))
    on_cpu = replace(result.execution, backend="numba")
    for row, alpha in zip(sizes, alphas, strict=True):
        links = links_of(result.ensemble, alpha, result.confidence, on_cpu)
        row[:] = [len(core) for core, _ in links.cores(samples, _QUICK_SEARCH, lambda steps: None)]
    # A set that is linked at one alpha is linked at any larger one.
    shares = np.maximum.accumulate(sizes) / list(map(len, samples))
    colours = colours_for(len(samples), [*result.ensemble.origin.colours])
    for cluster, path in enumerate(shares.T):
        ax.plot(alphas, path, color=colours[cluster], marker=style.marker_of(cluster), ms=3)
    overall = shares @ result.cluster_sizes / len(result.labels)
    ax.plot(alphas, overall, "--", color="black", linewidth=2, label="all items")
    style.legend_above(ax)
    style.cluster_key(ax, result.ensemble.cluster_names, colours)
    ax.axvline(result.alpha, color=GREY, linestyle=":")
    ax.set(xlabel="alpha", ylabel="Share of the cluster in its core", ylim=(0, 1.03))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.note_sample(ax, sum(map(len, samples)), int(result.cluster_sizes.sum()))
    return ax


def stability(result: Cores, *, ax: Axes | None = None) -> Axes:
    """For each cluster, its core's share, and its mean Jaccard index with the middle 80% of values.

    Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> cores = gs.find_cores(gs.fit_ensemble(X, 3, random_state=0))
    >>> ax = gs.plots.stability(cores)
    """
    check_result(result, Cores, "find_cores")
    rows = np.arange(len(result.exact))
    ax = style.axes(ax, float(np.clip(1.6 + 0.16 * len(rows), 2.6, 9)))
    ax.barh(
        rows, result.core_sizes / result.cluster_sizes, 0.7, color="#A6CEE8", label="core share"
    )
    if result.stability is not None:
        jaccard = pd.DataFrame(result.stability.jaccard)
        ax.hlines(rows, jaccard.quantile(0.1), jaccard.quantile(0.9), color="black", linewidth=1)
        ax.plot(jaccard.mean(), rows, "ko", ms=4, label="Jaccard: mean, and middle 80%")
    style.name_ticks(ax.yaxis, rows, result.ensemble.cluster_names, len(rows) / 45)
    ax.set(xlim=(0, 1.02), ylim=(len(rows) - 0.4, -0.6), ylabel="Cluster")
    style.legend_above(ax)
    return ax


def _plane(X: Any, embedding: Any, result: Cores) -> Plane:
    if (X is None) == (embedding is None):
        raise ValueError("Pass either the data X or an embedding, a point for each item")
    if isinstance(embedding, Plane):
        return embedding
    given = flattened(as_pandas(X if embedding is None else embedding))
    origin = result.ensemble.origin
    given = origin.of_items("X", given, result.ensemble.item_names)
    if embedding is None and origin.kept is not None and isinstance(given, pd.DataFrame):
        given = given.drop(columns=list(origin.left_out), errors="ignore")
        given = given.select_dtypes(["number", "bool"]).astype(float)
        given = given.fillna(given.median())
    matrix = as_matrix(given, keeps_narrow=True)
    if len(matrix) != len(result.labels):
        raise ValueError(
            f"Got {len(matrix):,} rows, but the cores are of {len(result.labels):,} items"
        )
    names = list(map(str, given.columns)) if isinstance(given, pd.DataFrame) else None
    if embedding is None:
        return plane_of_features(matrix, names)
    return plane_of_features(matrix[:, :2], names[:2] if names else ["", ""])
