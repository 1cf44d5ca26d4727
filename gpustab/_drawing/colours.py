"""A colour for each cluster."""

from functools import cache
from itertools import product
from typing import Any

import numpy as np
from matplotlib.colors import is_color_like, to_hex, to_rgb

GREY = "#8C8C8C"

# Okabe and Ito's palette for colour-blind readers, less its faint yellow.
_FIRST = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#332288")
_N_DISTINCT = 100
# From linear RGB to the cones' responses, and from their cube roots to Oklab (Ottosson 2020).
_CONES = [[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]]
_OKLAB = [[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]]


def palette(n_clusters: int) -> list[str]:
    colours = _FIRST if n_clusters <= len(_FIRST) else _distinct()
    return [colours[cluster % len(colours)] for cluster in range(n_clusters)]


def colours_for(n_clusters: int, chosen: Any = None) -> list[str]:
    """The user's ``chosen``, as far as they are colours and differ. Grey comes last, for -1."""
    wanted = (chosen or [])[:n_clusters]
    given = [to_hex(colour) if is_color_like(colour) else None for colour in wanted]
    if not given:
        return [*palette(n_clusters), GREY]
    given += [None] * (n_clusters - len(given))
    unused = [colour for colour in palette(2 * n_clusters) if colour.lower() not in given]
    spare = iter(unused + palette(n_clusters))
    firsts = [None if colour in given[:at] else colour for at, colour in enumerate(given)]
    return [*(colour or next(spare) for colour in firsts), GREY]


@cache
def _distinct() -> list[str]:
    """Each further colour is the one that looks least like those before it, the page and the noise."""
    options = np.array(list(product(np.linspace(0, 1, 12), repeat=3)))
    lightness = _perceived(options)[:, 0]
    options = options[(lightness > 0.35) & (lightness < 0.88)]
    seen = _perceived(options)
    colours = list(_FIRST)
    taken = _perceived(np.array([to_rgb(colour) for colour in (*colours, GREY, "white")]))
    apart = np.linalg.norm(seen[:, None] - taken, axis=2).min(axis=1)
    while len(colours) < _N_DISTINCT:
        best = apart.argmax()
        colours.append(to_hex(options[best]))
        apart = np.minimum(apart, np.linalg.norm(seen - seen[best], axis=1))
    return colours


def _perceived(rgb: np.ndarray) -> np.ndarray:
    return np.cbrt(rgb**2.2 @ np.transpose(_CONES)) @ np.transpose(_OKLAB)
