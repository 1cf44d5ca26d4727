"""The figures of consensus clustering."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.patches import Patch

from gpustab._data.annotations import joined_to
from gpustab._data.contingency import contingency
from gpustab._drawing import style
from gpustab._drawing.colours import GREY, palette
from gpustab._drawing.projections import sample_of_clusters
from gpustab._ensemble.ensemble import Ensemble, check_ensemble
from gpustab._explaining.consensus import MAX_CDF_ITEMS, classes_of, consensus_tree
from gpustab._pairs.counts import pair_counts
from gpustab._selection.findings import called
from gpustab._selection.selection import Selection
from gpustab._utils.checks import check_result
from gpustab._utils.limits import check_limit
from gpustab.plots._of_selection import candidate_axis, tree_height

_MAX_NAMED_ITEMS = 80
_MAX_LEVELS = 12
_MAX_TRACKS = 10
_MAX_KEYS = 24
_TRACK_HEIGHT = 0.04
_TREE_HEIGHT = 0.15
_SHADES = ("viridis", "Oranges", "Purples", "Greens", "copper")
_CDF_STEPS = 200
_STRIPES: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest"}


def consensus(ensemble: Ensemble, annotations: Any = None, *, ax: Axes | None = None) -> Axes:
    """The consensus heatmap, under its dendrogram and a track of its classes.

    Above 700 items, the heatmap and its tree are of a sample. Up to 80 items are named.

    Parameters
    ----------
    annotations : DataFrame, Series or array-like, optional
        Up to 10 columns of what else is known of the items. Each becomes a track.

    Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> cores = gs.find_cores(gs.fit_ensemble(X, 3, random_state=0))
    >>> ax = gs.plots.consensus(cores.ensemble, annotations=y)
    """
    items = _sample(check_ensemble(ensemble))
    known = _annotations(annotations, ensemble).iloc[items]
    tree = consensus_tree(ensemble, items, 1)
    classes = classes_of(tree, ensemble.reference[items], ensemble.n_clusters)
    order = _leaves(tree)
    ax = style.axes(ax, 6)
    together, present = pair_counts(ensemble, items[order], items[order], backend="numba", n_jobs=1)
    image = ax.imshow(together / np.maximum(present, 1), "Blues", vmin=0, vmax=1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, location="bottom", shrink=0.4, pad=0.02, label="Consensus")
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(True)
    if len(items) <= _MAX_NAMED_ITEMS:
        names = (items if ensemble.item_names is None else ensemble.item_names[items])[order]
        style.name_ticks(ax.yaxis, np.arange(len(items)), names, 1, 20)
        ax.tick_params("y", length=0, labelsize=min(8, 260 / len(items)))
    tracks: list[tuple[Any, np.ndarray, list]] = [
        ("class", to_rgba_array(palette(classes.max() + 1))[classes], [])
    ]
    # No two tracks share a colour, or the key could not tell them apart.
    unused = itertools.cycle(palette(100)[classes.max() + 1 :] or palette(100))
    shades = itertools.cycle(_SHADES)
    tracks += [(name, *_track(column, unused, shades)) for name, column in known.items()]
    strip = ax.inset_axes((0, 1.01, 1, height := _TRACK_HEIGHT * len(tracks)))
    strip.imshow(np.array([colours[order] for _, colours, _ in tracks]), **_STRIPES)
    style.name_ticks(strip.yaxis, np.arange(len(tracks)), [name for name, _, _ in tracks], 1, 20)
    strip.set_xticks([])
    _dendrogram(top := ax.inset_axes((0, 1.02 + height, 1, _TREE_HEIGHT)), tree, order)
    keys = [
        key
        for name, _, legend in tracks
        if legend
        for key in [(style.shown(name, 16), "none"), *legend]
    ]
    marks = [Patch(color=colour) for _, colour in keys]
    style.key_beside(ax, marks, [text for text, _ in keys], 1 + len(keys) // (_MAX_KEYS + 1))
    style.note_sample(top, len(items), ensemble.n_items)
    return ax


def consensus_cdf(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Each candidate's `gpustab.consensus_cdf`, with its delta area. A flat middle is a clear cut.

    Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> choice = gs.select_k(X, range(2, 6), n_replicates=40, random_state=0)
    >>> ax = gs.plots.consensus_cdf(choice)
    """
    check_result(selection, Selection, "select or select_k")
    deltas = selection.delta_area()["delta_area"]
    ax = style.axes(ax)
    places = np.linspace(0, 1, _CDF_STEPS + 1)
    for cdf, colour in zip(selection.cdfs.values(), palette(len(deltas)), strict=True):
        shares = np.append(0, cdf)[np.searchsorted(cdf.index, places, "right")]
        ax.plot(places, shares, color=colour, drawstyle="steps-post")
    if len(deltas) <= _MAX_KEYS:
        texts = [f"{style.shown(called([key]))}: Δ {delta:.2f}" for key, delta in deltas.items()]
        style.key_beside(ax, list(ax.lines)[-len(texts) :], texts, 1)
    ax.set(xlabel="Consensus", ylabel="Share of pairs at or below it", ylim=(0, 1.02))
    style.note_sample(ax, MAX_CDF_ITEMS, next(iter(selection.ensembles.values())).n_items)
    return ax


def delta_area(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """How much the area under the consensus CDF grows with each candidate.

    Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> choice = gs.select_k(X, range(2, 6), n_replicates=40, random_state=0)
    >>> ax = gs.plots.delta_area(choice)
    """
    check_result(selection, Selection, "select or select_k")
    deltas = selection.delta_area()["delta_area"]
    ax = style.axes(ax, 3.6)
    ax.plot(candidate_axis(ax, selection, deltas.index), deltas, "o-", color=palette(1)[0], ms=4)
    ax.set_ylabel("Relative rise in the area")
    return ax


def tracking(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Each item's consensus class for each candidate. A class keeps its colour while it lasts.

    Above 700 items, the classes are those of a sample.

    Returns the axes.

    >>> import gpustab as gs
    >>> X, y = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> choice = gs.select_k(X, range(2, 6), n_replicates=40, random_state=0)
    >>> ax = gs.plots.tracking(choice)
    """
    check_result(selection, Selection, "select or select_k")
    ensembles = selection.by_size
    finest = [*ensembles.values()][-1]
    items = _sample(finest)
    rows: list[np.ndarray] = []
    for ensemble in ensembles.values():
        tree = consensus_tree(ensemble, items, 1)
        classes = classes_of(tree, ensemble.reference[items], ensemble.n_clusters)
        rows.append(_carried_on(rows[-1], classes) if rows else classes)
    table = np.array(rows)
    ax = style.axes(ax, 0.7 * tree_height(selection))
    ax.imshow(
        to_rgba_array(palette(table.max() + 1))[table[:, np.lexsort(table[::-1])]], **_STRIPES
    )
    names = [called([name]) for name in ensembles]
    style.name_ticks(ax.yaxis, np.arange(len(names)), names, len(names) / 40, 40)
    ax.set(xticks=[], xlabel="Items")
    style.note_sample(ax, len(items), finest.n_items)
    return ax


def _sample(ensemble: Ensemble) -> np.ndarray:
    items = np.concatenate(sample_of_clusters(ensemble.reference, style.MAX_STRIPES))
    return np.sort(items[:: max(1, len(items) // style.MAX_STRIPES)])


def _carried_on(before: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Under the numbers of the earlier classes that they share most with, or new ones."""
    from scipy.optimize import linear_sum_assignment

    n_classes = int(classes.max()) + 1
    shared = contingency(classes, before, (n_classes, max(int(before.max()) + 1, n_classes)))
    return linear_sum_assignment(shared[1:, 1:], maximize=True)[1][classes]


def _annotations(annotations: Any, ensemble: Ensemble) -> pd.DataFrame:
    if annotations is None:
        return pd.DataFrame(index=range(ensemble.n_items))
    given = pd.DataFrame(annotations) if isinstance(annotations, dict) else annotations
    has_ids = isinstance(given, pd.DataFrame | pd.Series) and not isinstance(
        given.index, pd.RangeIndex
    )
    if has_ids and not isinstance(ensemble.item_names, pd.RangeIndex | None):
        given, _ = joined_to(ensemble, ensemble.n_items, given)
    else:
        given = ensemble.origin.of_items("annotations", given, ensemble.item_names)
    table = pd.DataFrame(given).infer_objects()
    if len(table) != ensemble.n_items:
        raise ValueError(f"annotations has {len(table):,} rows, for {ensemble.n_items:,} items")
    check_limit("The annotation tracks", table.shape[1], _MAX_TRACKS)
    return table.rename(columns={0: "known"})


def _track(
    column: pd.Series, unused: Iterator[str], shades: Iterator[str]
) -> tuple[np.ndarray, list[tuple[str, Any]]]:
    """Each item's colour, and the key to them."""
    codes, levels = pd.factorize(column, sort=True)
    if column.dtype.kind in "iuf" and len(levels) > _MAX_LEVELS:
        shade = colormaps[next(shades)]
        values = column.to_numpy(float, na_value=np.nan)
        scale = Normalize(levels[0], levels[-1])
        ends = [(f"{end:.3g}", shade(scale(end))) for end in (levels[0], levels[-1])]
        return shade(scale(np.ma.masked_invalid(values))), ends
    colours = list(itertools.islice(unused, len(levels)))
    keys = [(style.shown(level, 16), colour) for level, colour in zip(levels, colours, strict=True)]
    return to_rgba_array([*colours, GREY])[codes], keys if len(levels) <= _MAX_LEVELS else []


def _leaves(tree: np.ndarray) -> np.ndarray:
    from scipy.cluster.hierarchy import leaves_list

    return leaves_list(tree) if len(tree) else np.zeros(1, int)


def _dendrogram(ax: Axes, tree: np.ndarray, order: np.ndarray) -> None:
    """SciPy's own recurses once for each item of a chain, and equal consensus makes long chains."""
    places = order.argsort().tolist()
    heights = [0.0] * len(order)
    lines = []
    for (a, b), height in zip(tree[:, :2].astype(int), tree[:, 2], strict=True):
        left, right = places[a], places[b]
        lines.append([(left, heights[a]), (left, height), (right, height), (right, heights[b])])
        places.append((left + right) / 2)
        heights.append(height)
    ax.add_collection(LineCollection(lines, colors="black", lw=0.6, rasterized=len(order) > 200))
    ax.set(xlim=(-0.5, len(order) - 0.5), ylim=(-0.02, 1.02))
    ax.set_axis_off()
