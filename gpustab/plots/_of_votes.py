"""Figures of votes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from gpustab._drawing import style
from gpustab._drawing.colours import colours_for, palette
from gpustab._drawing.projections import sample_of_clusters
from gpustab._utils.checks import check_result
from gpustab._voting.votes import Votes

_SHARE_STEPS = 400


def membership(votes: Votes, *, ax: Axes | None = None) -> Axes:
    """Each item's votes as a stacked stripe, cluster by cluster, with the surest items first.

    Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> votes = gs.vote(gs.fit_ensemble(X, 3, random_state=0))
    >>> ax = gs.plots.membership(votes)
    """
    ax, items = _stripes(votes, ax)
    # An image, since a shape for each cluster would grow with the items times the clusters.
    heights = (np.arange(_SHARE_STEPS) + 0.5) / _SHARE_STEPS
    clusters = [
        np.searchsorted(tops, heights) for tops in votes.probabilities[items].cumsum(axis=1)
    ]
    colours = to_rgba_array([*palette(votes.probabilities.shape[1]), "white"])
    place: dict[str, Any] = {"origin": "lower", "extent": (0, len(items), 0, 1), "aspect": "auto"}
    ax.imshow(colours[np.transpose(clusters)], interpolation="nearest", **place)
    ax.set_ylabel("Share of votes")
    return ax


def gsd(votes: Votes, *, ax: Axes | None = None) -> Axes:
    """The generalised silhouette: 1 if an item has no second cluster, 0 if its best two tie.

    Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> votes = gs.vote(gs.fit_ensemble(X, 3, random_state=0))
    >>> ax = gs.plots.gsd(votes)
    """
    ax, items = _stripes(votes, ax)
    colours = colours_for(votes.probabilities.shape[1])
    for cluster in np.unique(votes.labels[items]).tolist():
        places = np.flatnonzero(votes.labels[items] == cluster)
        edges = np.append(places, places[-1] + 1)
        ax.stairs(votes.gsd[items[places]], edges, fill=True, color=colours[cluster], linewidth=0)
    ax.set_ylabel("GSD")
    return ax


def convergence(votes: Votes, *, ax: Axes | None = None) -> Axes:
    """CIC and its two parts as the replicates came in. Flat lines mean that there were enough.

    Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> votes = gs.vote(gs.fit_ensemble(X, 3, random_state=0))
    >>> ax = gs.plots.convergence(votes)
    """
    check_result(votes, Votes, "vote")
    ax = style.axes(ax, 3.6)
    lines = {"information": "--", "uncertainty": ":", "cic": "-"}
    for number, (name, dashes) in enumerate(lines.items()):
        label = name.replace("cic", "CIC")
        colour = palette(3)[number]
        ax.plot(votes.trace[name], dashes, color=colour, label=label, marker=".", markevery=[-1])
    ax.set(xlabel="Replicates", ylabel="Bits")
    style.legend_above(ax)
    return ax


def _stripes(votes: Votes, ax: Axes | None) -> tuple[Axes, np.ndarray]:
    check_result(votes, Votes, "vote")
    ax = style.axes(ax, 3.2)
    samples = sample_of_clusters(votes.labels, style.MAX_STRIPES)
    items = np.concatenate([part[np.argsort(-votes.gsd[part], kind="stable")] for part in samples])
    sizes = np.array([len(part) for part in samples[:-1]])
    winners = np.flatnonzero(sizes)
    names = np.array(votes.shown_names, object)[winners]
    style.name_ticks(ax.xaxis, (sizes.cumsum() - sizes / 2)[winners], names, len(items) / 45)
    for end in sizes.cumsum()[:60]:
        ax.axvline(end, color="white", linewidth=1)
    ax.set(xlim=(0, len(items)), ylim=(0, 1), xlabel="Items, by winning cluster")
    style.note_sample(ax, len(items), len(votes.labels))
    return ax, items
