"""Figures of results. Each function draws on ``ax``, or on a new figure, and returns the axes.

Large data are shown by a fixed sample of each cluster, and the figure then says so.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from gpustab._cores.clique.streamed import Budget
from gpustab._cores.cores import Cores
from gpustab._cores.links import links_of
from gpustab._data.conversion import as_matrix
from gpustab._drawing import style
from gpustab._drawing.projections import Plane, plane_of_features, sample_of_clusters
from gpustab._ensemble.ensemble import Ensemble
from gpustab._pairs import counts
from gpustab._selection.criteria import CRITERIA
from gpustab._selection.selection import Selection
from gpustab._utils.checks import check_choice
from gpustab._voting.votes import Votes

__all__ = [
    "convergence",
    "cooccurrence",
    "core_sizes",
    "cores",
    "criterion",
    "gsd",
    "membership",
    "stability",
]

_MAX_POINTS = 8000
_LARGE_POINT = 30
_MAX_STRIPES = 700
_MAX_SEARCHED = 3000
_QUICK_SEARCH = Budget(max_nodes=2000)
_ALPHAS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)


def cores(result: Cores, X: Any = None, *, embedding: Any = None, ax: Axes | None = None) -> Axes:
    """Core items filled, weak ones hollow, and trimmed ones as stars, as in Henelius et al. (2016).

    Parameters
    ----------
    X : (n, d) array-like
        The data, shown on their first two principal components.
    embedding : (n, 2) array-like
        Coordinates to use instead, such as a UMAP.
    """
    _expect(result, Cores, "find_cores")
    points, axis_names = _plane(X, embedding, len(result.labels))
    ax, (*samples, noise) = style.axes(ax, 5), sample_of_clusters(result.reference, _MAX_POINTS)
    n_shown = sum(map(len, samples)) + len(noise)
    area = float(np.clip(18_000 / n_shown, 6, _LARGE_POINT))
    common: dict[str, Any] = {"linewidths": area / 60 + 0.3, "rasterized": n_shown > 500}
    tags = style.cluster_tags(ax, result.ensemble.cluster_names)
    for cluster, items in enumerate(samples):
        colour, shape = style.colour_of(cluster), style.marker_of(cluster)
        is_weak = result.labels[items] < 0
        size = _LARGE_POINT if len(items) < n_shown / 100 else area  # Or a rare one would be lost.
        for chosen, face, order in ((~is_weak, colour, 2), (is_weak, "none", 1)):
            across, up = points[items[chosen]].T
            ax.scatter(
                across, up, size, face, marker=shape, edgecolors=colour, zorder=order, **common
            )
        if tags:
            across, up = np.median(points[items], axis=0)
            ax.text(across, up, tags[cluster], **style.TAG, **style.literal())
    ax.scatter(points[noise, 0], points[noise, 1], 1.5 * area, style.GREY, marker="*", **common)
    keys = [("core", "o", "black"), ("weak", "o", "white"), ("trimmed or noise", "*", style.GREY)]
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
    """How often each pair stays together, cluster by cluster, from the core outwards."""
    _expect(result, Cores, "find_cores")
    ax, source = style.axes(ax, 5), result.ensemble
    samples = sample_of_clusters(result.reference, _MAX_STRIPES)
    items = np.concatenate(samples)
    if isinstance(source, Ensemble):
        together, present = counts.pair_counts(
            source, items, items, backend="numba", n_jobs=result._execution.n_jobs
        )
    else:
        together, present = (m[np.ix_(items, items)] for m in (source.together, source.present))
    shares, sizes = together / np.maximum(present, 1), list(map(len, samples))
    block = np.repeat(np.arange(len(sizes)), sizes)
    steadiness = (shares * (block[:, None] == result.labels[items])).sum(axis=1)
    order = np.lexsort((-steadiness, result.labels[items] < 0, block))
    image = ax.imshow(shares[np.ix_(order, order)], "Blues", vmin=0, vmax=1)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="Share of replicates together")
    ends = np.cumsum(sizes) - 0.5
    for end in ends[ends < len(items) - 1][:60]:
        ax.axhline(end, color=style.GREY, linewidth=0.4)
        ax.axvline(end, color=style.GREY, linewidth=0.4)
    names = [*source.cluster_names, *["noise"] * (sizes[-1] > 0)]
    middles = (ends - np.divide(sizes, 2))[: len(names)]
    style.name_ticks(ax.yaxis, middles, names, len(items) / 45)
    ax.set(xticks=[], xlabel="Items, in the same order", ylabel="Items, by cluster")
    ax.spines[:].set_visible(True)
    style.note_sample(ax, len(items), len(result.labels))
    return ax


def core_sizes(result: Cores, *, alphas: Sequence[float] = _ALPHAS, ax: Axes | None = None) -> Axes:
    """Each core's share of its cluster against alpha, from a quick search with no refit.

    The cores of a sample are a somewhat larger share of it than those of all the items.
    """
    _expect(result, Cores, "find_cores")
    ax, alphas = style.axes(ax), sorted({*alphas, result.alpha})
    samples = sample_of_clusters(result.reference, _MAX_SEARCHED)[:-1]
    sizes, on_cpu = (
        np.zeros((len(alphas), len(samples))),
        replace(result._execution, backend="numba"),
    )
    for row, alpha in zip(sizes, alphas, strict=True):
        links = links_of(result.ensemble, alpha, result.confidence, on_cpu)
        row[:] = [len(core) for core, _ in links.cores(samples, _QUICK_SEARCH, lambda steps: None)]
    # A set that is linked at one alpha is linked at any larger one.
    shares = np.maximum.accumulate(sizes) / list(map(len, samples))
    for cluster, path in enumerate(shares.T):
        ax.plot(alphas, path, color=style.colour_of(cluster), marker=style.marker_of(cluster), ms=3)
    overall = shares @ result.cluster_sizes / len(result.labels)
    ax.plot(alphas, overall, "--", color="black", linewidth=2, label="all items")
    style.legend_above(ax)
    style.cluster_key(ax, result.ensemble.cluster_names)
    ax.axvline(result.alpha, color=style.GREY, linestyle=":")
    ax.set(xlabel="alpha", ylabel="Share of the cluster in its core", ylim=(0, 1.03))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.note_sample(ax, sum(map(len, samples)), int(result.cluster_sizes.sum()))
    return ax


def stability(result: Cores, *, ax: Axes | None = None) -> Axes:
    """For each cluster, its core's share, and its mean Jaccard index with the middle 80% of values."""
    _expect(result, Cores, "find_cores")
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


def criterion(selection: Selection, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """One criterion against k, by default the deciding one, with a band of two standard errors."""
    _expect(selection, Selection, "select_k")
    name = check_choice("name", name or selection.scores.columns[0], list(selection.scores))
    ax, scores, errors = (
        style.axes(ax, 3.6),
        selection.scores[name],
        selection.standard_errors[name],
    )
    colour = style.colour_of(0)
    ax.plot(scores.index, scores, "o-", color=colour, markersize=4)
    if errors.notna().any():
        low, high = scores - 2 * errors, scores + 2 * errors
        ax.fill_between(
            scores.index, low, high, color=colour, alpha=0.2, lw=0, label="± 2 standard errors"
        )
    if (choice := selection.choices[name] or 0) in scores.index:
        ax.plot(choice, scores[choice], "ko", ms=12, mfc="none", label=f"its choice, k = {choice}")
    better = "higher" if CRITERIA[name].higher_is_better else "lower"
    ax.set(xlabel="Number of clusters, k", ylabel=f"{name}\n({better} is better)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if ax.get_legend_handles_labels()[0]:
        style.legend_above(ax)
    return ax


def membership(votes: Votes, *, ax: Axes | None = None) -> Axes:
    """Each item's votes as a stacked stripe, cluster by cluster, with the surest items first."""
    ax, items = _stripes(votes, ax)
    tops = np.pad(votes.probabilities[items].cumsum(axis=1), [(0, 0), (1, 0)])
    for cluster in range(tops.shape[1] - 1):
        colour = style.colour_of(cluster)
        ax.stairs(tops[:, cluster + 1], baseline=tops[:, cluster], fill=True, color=colour, lw=0)
    if tops.shape[1] - 1 > len(style.PALETTE):
        # Colours repeat, so the votes that an item's own cluster did not get are made paler.
        rows, winners = np.arange(len(items)), votes.labels[items].clip(0)
        for low, high in ((0, tops[rows, winners]), (tops[rows, winners + 1], tops[:, -1])):
            ax.stairs(high, baseline=low, fill=True, color="white", alpha=0.6, lw=0)
    ax.set_ylabel("Share of votes")
    return ax


def gsd(votes: Votes, *, ax: Axes | None = None) -> Axes:
    """The generalised silhouette: 1 if an item has no second cluster, 0 if its best two tie."""
    ax, items = _stripes(votes, ax)
    for cluster in np.unique(votes.labels[items]).tolist():
        heights = np.where(votes.labels[items] == cluster, votes.gsd[items], 0)
        ax.stairs(heights, fill=True, color=style.colour_of(cluster), linewidth=0)
    ax.set_ylabel("GSD")
    return ax


def convergence(votes: Votes, *, ax: Axes | None = None) -> Axes:
    """CIC and its two parts as the replicates came in. Flat lines mean that there were enough."""
    _expect(votes, Votes, "vote")
    ax = style.axes(ax, 3.6)
    lines = {"information": "--", "uncertainty": ":", "cic": "-"}
    for number, (name, dashes) in enumerate(lines.items()):
        label, colour = name.replace("cic", "CIC"), style.colour_of(number)
        ax.plot(votes.trace[name], dashes, color=colour, label=label, marker=".", markevery=[-1])
    ax.set(xlabel="Replicates", ylabel="Bits")
    style.legend_above(ax)
    return ax


def _expect(result: Any, kind: type, maker: str) -> None:
    if not isinstance(result, kind):
        raise TypeError(
            f"This plot takes the {kind.__name__} that {maker} returns, got {type(result).__name__}"
        )


def _plane(X: Any, embedding: Any, n_items: int) -> Plane:
    if (X is None) == (embedding is None):
        raise ValueError("Pass either the data X or an embedding, a point for each item")
    if isinstance(embedding, Plane):
        return embedding
    given = X if embedding is None else embedding
    matrix = as_matrix(given)
    if len(matrix) != n_items:
        raise ValueError(f"Got {len(matrix):,} rows, but the cores are of {n_items:,} items")
    names = list(map(str, given.columns)) if isinstance(given, pd.DataFrame) else None
    if embedding is None:
        return plane_of_features(matrix, names)
    return plane_of_features(matrix[:, :2], names[:2] if names else ["", ""])


def _stripes(votes: Votes, ax: Axes | None) -> tuple[Axes, np.ndarray]:
    _expect(votes, Votes, "vote")
    ax, samples = style.axes(ax, 3.2), sample_of_clusters(votes.labels, _MAX_STRIPES)
    items = np.concatenate([part[np.argsort(-votes.gsd[part], kind="stable")] for part in samples])
    sizes = np.array([len(part) for part in samples[:-1]])
    winners = np.flatnonzero(sizes)
    names = np.array(votes._shown_names, object)[winners]
    style.name_ticks(ax.xaxis, (sizes.cumsum() - sizes / 2)[winners], names, len(items) / 45)
    for end in sizes.cumsum()[:60]:
        ax.axvline(end, color="white", linewidth=1)
    ax.set(xlim=(0, len(items)), ylim=(0, 1), xlabel="Items, by winning cluster")
    style.note_sample(ax, len(items), len(votes.labels))
    return ax, items
