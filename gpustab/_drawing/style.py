"""Axes, keys and markers, and users' text drawn as text."""

from functools import cache
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from gpustab._files.escaping import for_terminal

MAX_STRIPES = 700
TAG: dict[str, Any] = {
    "ha": "center",
    "va": "center",
    "fontsize": "small",
    "bbox": {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.85, "linewidth": 0.4},
}

_PLAIN: dict[str, Any] = {"frameon": False, "fontsize": "small", "borderaxespad": 0.1}
_MAX_NAMED = 54
MARKERS = "os^Dv"
_WIDE_FONTS = ("Noto Sans CJK JP", "Microsoft YaHei", "PingFang SC", "Arial Unicode MS")


def marker_of(cluster: int) -> str:
    return MARKERS[cluster % len(MARKERS)]


def axes(ax: Axes | None, height: float = 4.4) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def shown(name: object, longest: int = 24) -> str:
    text = for_terminal(str(name))
    return text if len(text) <= longest else f"{text[: longest - 1]}…"


def literal() -> dict[str, Any]:
    """Text properties under which ``$x_$`` is no formula, and other scripts find a font."""
    families = [*mpl.rcParams["font.family"], *_installed_wide_fonts()]
    return {"parse_math": False, "usetex": False, "fontfamily": families}


@cache
def _installed_wide_fonts() -> list[str]:
    installed = set(font_manager.fontManager.get_font_names())
    return [name for name in _WIDE_FONTS if name in installed]


def name_ticks(
    axis: Any, positions: Any, names: Any, least_spacing: float, longest: int = 24
) -> None:
    """Label ticks, leaving out any that would touch the one before."""
    kept = []
    last = -np.inf
    for index, position in enumerate(positions):
        if position - last >= least_spacing:
            kept.append(index)
            last = position
    labels = [shown(names[index], longest) for index in kept]
    size = "x-small" if len(kept) > 12 else "small"
    axis.set_ticks(np.asarray(positions)[kept], labels, fontsize=size, **literal())


def legend_above(ax: Axes, **options: Any) -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, **_PLAIN, **options)


def cluster_key(ax: Axes, names: Any, colours: list[str], numbers: Any = None) -> None:
    """List the clusters' colours and shapes beside the axes."""
    if not 0 < len(names) <= _MAX_NAMED:
        return
    marks = [Line2D([], [], ls="", c=colours[at], marker=marker_of(at)) for at in range(len(names))]
    texts = [shown(name, 20) for name in names]
    if numbers is not None:
        texts = [
            text if text == str(number) else f"{number}: {text}"
            for number, text in zip(numbers, texts, strict=True)
        ]
    key_beside(ax, marks, texts, -(-len(names) // 18))


def key_beside(ax: Axes, marks: list[Any], texts: list[str], n_columns: int) -> None:
    if not marks:
        return
    layout: dict[str, Any] = {"ncols": n_columns, "handletextpad": 0.3, "columnspacing": 0.6}
    key = Legend(
        ax, marks, [""] * len(marks), loc="upper left", bbox_to_anchor=(1, 1), **layout, **_PLAIN
    )
    # Older versions of Matplotlib would drop a label that begins with an underscore.
    for label, text in zip(key.get_texts(), texts, strict=True):
        label.set(text=text, **literal())
    ax.add_artist(key).set_clip_on(False)


def cluster_tags(ax: Axes, names: Any, colours: list[str], numbers: Any) -> list[str]:
    """What to write on each cluster. Long names would hide the points, so they go in a key."""
    tags = [shown(name) for name in names] if len(names) <= _MAX_NAMED else []
    if all(len(tag) <= 3 for tag in tags):
        return tags
    cluster_key(ax, names, colours, numbers)
    return [str(number) for number in numbers]


def note_sample(ax: Axes, n_shown: int, n_items: int) -> None:
    if n_shown < n_items:
        ax.set_title(f"{n_shown:,} of {n_items:,} items", loc="right", fontsize="small")
