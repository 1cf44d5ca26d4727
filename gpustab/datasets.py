"""Seeded generators for the synthetic data of the papers that gpustab implements.

Each returns ``X, y``: a row per item, and the cluster that it was drawn from. The first argument
is the number of items, and the second the seed, so each also serves as ``population=``.
"""

from typing import Any

import numpy as np

from gpustab._utils.checks import check_count

__all__ = [
    "make_gaussian3",
    "make_gaussian4",
    "make_gaussian5",
    "make_gaussians_on_circle",
    "make_mouse",
    "make_rings",
    "make_spirals",
    "make_synthetic",
    "make_unclustered",
]

_Data = tuple[np.ndarray, np.ndarray]


def _evenly(n_items: int, n_clusters: int) -> np.ndarray:
    n_items = check_count("n_items", n_items)
    return np.arange(n_items) * check_count("n_clusters", n_clusters) // n_items


def _on_circle(angles: np.ndarray) -> np.ndarray:
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _gaussians(centres: Any, spread: Any, n_items: int, random_state: Any) -> _Data:
    y = _evenly(n_items, len(centres))
    spreads = np.broadcast_to(spread, np.shape(centres))
    return np.random.default_rng(random_state).normal(np.asarray(centres)[y], spreads[y]), y


def make_synthetic(n_items: int = 150, random_state: Any = None) -> _Data:
    """Return X and y of Henelius et al.: three unit Gaussians 1.5 from the origin, one due north."""
    generator = np.random.default_rng(random_state)
    y = generator.integers(3, size=check_count("n_items", n_items))
    return generator.normal(1.5 * _on_circle(np.pi / 2 - 2 * np.pi * y / 3)), y


def make_gaussians_on_circle(
    n_items: int = 150,
    random_state: Any = None,
    *,
    n_clusters: int = 3,
    spread: float = 0.15,
    n_noise_features: int = 0,
) -> _Data:
    """Return X and y of Haslbeck and Wulff: Gaussians spaced evenly on the unit circle.

    They use 3 clusters of spread 0.15 or 7 of 0.04, with 50 items each and 0 or 8 noise features.
    They do not give the noise's spread; here it is that of the clusters.
    """
    centres = _on_circle(2 * np.pi * np.arange(check_count("n_clusters", n_clusters)) / n_clusters)
    padded = np.pad(centres, [(0, 0), (0, n_noise_features)])
    return _gaussians(padded, spread, n_items, random_state)


def make_gaussian3(n_items: int = 60, random_state: Any = None, *, shift: float = 1.0) -> _Data:
    """Return X and y of Sánchez Rosa: three unit Gaussians in 600 features. Gaussian3b has 60,000 items.

    The paper gives no centres; here each cluster is raised by ``shift`` in its own 200 features.
    """
    return _gaussians(shift * np.repeat(np.eye(3), 200, axis=1), 1.0, n_items, random_state)


def make_gaussian4(n_items: int = 200, random_state: Any = None, *, side: float = 2.0) -> _Data:
    """Return X and y of Sánchez Rosa: Gaussians of variance 0.25 at the corners of a square."""
    return _gaussians([[0, 0], [0, side], [side, 0], [side, side]], 0.5, n_items, random_state)


def make_gaussian5(n_items: int = 250, random_state: Any = None, *, side: float = 3.0) -> _Data:
    """Return `make_gaussian4` with a fifth cluster in the middle. The paper uses sides 2 and 3."""
    centres = side * np.array([[0, 0], [0, 1], [1, 0], [1, 1], [0.5, 0.5]])
    return _gaussians(centres, 0.5, n_items, random_state)


def make_mouse(n_items: int = 1500, random_state: Any = None) -> _Data:
    """Return X and y of Sánchez Rosa: two tight ears and a wide face."""
    return _gaussians([[-1, 1], [1, 1], [0, -0.5]], [[0.05], [0.05], [0.25]], n_items, random_state)


def make_unclustered(
    n_items: int = 60, random_state: Any = None, *, n_features: int = 600, uniform: bool = False
) -> _Data:
    """Return X and y of one Gaussian, or one uniform box: Sánchez Rosa's Gaussian1 and Uniform1."""
    generator = np.random.default_rng(random_state)
    draw = generator.random if uniform else generator.normal
    return draw(size=(n_items, n_features)), _evenly(n_items, 1)


def make_rings(n_items: int = 400, random_state: Any = None, *, spread: float = 0.05) -> _Data:
    """Return X and y of two rings, of radius 1 and 2: shapes for single linkage, after Oehlschlägel."""
    generator = np.random.default_rng(random_state)
    y = _evenly(n_items, 2)
    angles = generator.uniform(0, 2 * np.pi, n_items)
    return generator.normal((1 + y[:, None]) * _on_circle(angles), spread), y


def make_spirals(n_items: int = 400, random_state: Any = None, *, spread: float = 0.05) -> _Data:
    """Return X and y of two spirals of one turn each, 1 apart."""
    generator = np.random.default_rng(random_state)
    y = _evenly(n_items, 2)
    radii = np.sqrt(generator.uniform(0.5**2, 2.5**2, n_items))  # Even along the arms.
    return generator.normal(radii[:, None] * _on_circle(np.pi * (radii + y)), spread), y
