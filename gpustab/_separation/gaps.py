"""Whether a gap lies between neighbouring clusters. With enough rows, any cut is stable."""

from typing import Any

import numpy as np
import pandas as pd

from gpustab._clusterers.distances import is_distance_matrix
from gpustab._clusterers.nearest import Space
from gpustab._data.contingency import contingency
from gpustab._data.dataset import Dataset
from gpustab._data.labels import aligned
from gpustab._data.means import cluster_means
from gpustab._ensemble.ensemble import Ensemble, check_ensemble
from gpustab._ensemble.records import Gaps
from gpustab._separation.coordinates import Coordinates, Geometry
from gpustab._separation.necks import necks
from gpustab._separation.valleys import MARGIN, SCORES_AT_ONCE, STEPS, profiles
from gpustab._utils.threads import slices

MAX_CLUSTERS = 5000

_CLEAR = 2  # Standard errors by which a valley must lie below the lower peak.
_WINDOW = 2 * MARGIN
_MIDDLE = range(round(0.3 * STEPS), round(0.7 * STEPS) + 1)
# Two equal Gaussians leave a valley this full when their means are 2.8 deviations apart.
_FILLED, _CLEARLY_FILLED = 0.75, 1.5
_CRACK = 0.25
# The Jaccard index of a cluster with the rows nearest its mean. Below it, borders are not flat.
_CONVEX = 0.85
_NEIGHBOURLY = 0.1
_THIN_NECK = 0.1
_THICK_NECK = 0.6


def separation(ensemble: Ensemble, X: Any = None, *, use_rep: str | None = None) -> pd.DataFrame:
    """Say for each pair of neighbouring clusters whether a gap lies between them. Nothing is fitted.

    Parameters
    ----------
    X : array-like, DataFrame or AnnData, optional
        The rows as the clusterer saw them, or their distances. They are used only where gpustab could
        not see that itself: for `Ensemble.from_labels`, or a function as the clusterer.
    use_rep : str, optional
        As in `fit_ensemble`.

    Returns
    -------
    DataFrame
        ``a`` and ``b`` are the clusters' numbers. ``depth`` is 1 for an empty valley and 0 for none;
        it is NaN where the clusters are not convex. ``neck`` is 0 where no near neighbours join the two,
        and about 1 where they are as well joined as each one's halves; it is NaN for small clusters.
        ``verdict`` is "separate", "continuous" or "undecided".

    Examples
    --------
    >>> import gpustab as gs
    >>> X, _ = gs.datasets.make_unclustered(5000, 0, n_features=1)
    >>> gs.separation(gs.fit_ensemble(X, 2, n_replicates=50, random_state=0))["verdict"].tolist()
    ['continuous']
    """
    if (found := gaps_given(check_ensemble(ensemble), X, use_rep)) is not None:
        return found.table(ensemble.origin.numbering)
    if ensemble.n_clusters <= MAX_CLUSTERS:
        raise ValueError("This ensemble does not know where its items lie. Pass their data as X.")
    raise ValueError(
        f"Separation is checked for up to {MAX_CLUSTERS} clusters, and the ensemble has "
        f"{ensemble.n_clusters:,}. Check a part of the data at a time."
    )


def gaps_given(ensemble: Ensemble, X: Any, use_rep: str | None) -> Gaps | None:
    """The fit's own, unless only an ``X`` beside the ensemble can show where the items lie."""
    method = ensemble.provenance.method
    if X is None:
        return ensemble.gaps
    kept = ensemble.origin.kept
    if isinstance(X, pd.DataFrame) and X.columns.equals(X.index):  # Distances, by name.
        X = aligned("X", X.T, ensemble.item_names).T
    data = Dataset.of(
        X if kept is not None else aligned("X", X, ensemble.item_names), use_rep=use_rep
    )
    if data.n_items not in (ensemble.n_items, None if kept is None else len(kept)):
        raise ValueError(
            f"X has {data.n_items:,} rows, but the ensemble has {ensemble.n_items:,} items. Pass the "
            "data that were clustered."
        )
    if kept is not None or ((not method or method.knows_geometry) and ensemble.gaps):
        return ensemble.gaps
    data = data.flattened().irregular() or data.converted(keeps_narrow=True)
    is_distances = not data.is_irregular and is_distance_matrix(data.floats)
    metric = method.metric if method and method.takes == "features" else None
    space = Space("distances" if is_distances else "features", metric or "euclidean")
    return measure_gaps(Geometry(data.values, space), ensemble)


def measure_gaps(geometry: Geometry | None, ensemble: Ensemble) -> Gaps | None:
    return gaps_among(geometry.coordinates if geometry else None, ensemble)


def gaps_among(points: Coordinates | None, ensemble: Ensemble) -> Gaps | None:
    if points is None or ensemble.n_clusters > MAX_CLUSTERS:
        return None
    if ensemble.n_clusters < 2:
        return Gaps(np.empty((0, 2), int), np.empty(0), np.empty(0), np.empty(0, str))
    labels = ensemble.reference[points.items]
    are_near, is_convex = _neighbours(points.rows, labels, ensemble.n_clusters)
    widths = necks(points.graph, labels, ensemble.n_clusters)
    pairs = np.argwhere(np.triu(are_near | (widths > _THICK_NECK), 1))
    counts = np.full((len(pairs), STEPS + 2 * MARGIN), np.nan)
    if (is_flat := is_convex[pairs].all(axis=1)).any():
        counts[is_flat] = _independent_counts(profiles(ensemble, points, pairs[is_flat]))
    depth, verdicts = _read_valleys(counts)
    neck = widths[pairs[:, 0], pairs[:, 1]]
    # The line between two means leaves a curve, and finds a valley where the data have none.
    verdicts[(verdicts == "separate") & (neck > _THICK_NECK)] = "undecided"
    verdicts[neck <= _THIN_NECK] = "separate"
    return Gaps(pairs, depth, neck, verdicts)


def count_pieces(joined: np.ndarray, n_clusters: int) -> int:
    """How many clusters are left once these pairs are joined."""
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(joined)), tuple(joined.T)), (n_clusters, n_clusters))
    return int(csgraph.connected_components(graph, directed=False)[0])


def is_one_cloud(gaps: Gaps, n_clusters: int) -> bool:
    return count_pieces(gaps.pairs[gaps.verdicts == "continuous"], n_clusters) == 1


def _neighbours(rows: np.ndarray, labels: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Which clusters are neighbours, and for each whether it is convex.

    A cluster's neighbours are the one with the nearest mean, and each that is the second choice of
    a tenth of its rows, unless a third mean lies between the two.
    """
    from scipy.spatial.distance import cdist

    means = cluster_means(rows, labels, k)
    apart = np.nan_to_num(cdist(means, means, "sqeuclidean"), nan=np.inf)
    np.fill_diagonal(apart, np.inf)
    firsts, runners_up = np.empty((2, len(rows)), int)
    for part in slices(len(rows), max(1, SCORES_AT_ONCE // k)):
        scores = np.nan_to_num(np.square(means).sum(axis=1) - 2 * rows[part] @ means.T, nan=np.inf)
        firsts[part] = scores.argmin(axis=1)
        scores[np.arange(len(scores)), labels[part]] = np.inf
        runners_up[part] = scores.argmin(axis=1)
    cells = contingency(labels, firsts, (k, k))[1:, 1:]
    either = cells.sum(axis=0) + cells.sum(axis=1) - cells.diagonal()
    seconds = contingency(labels, runners_up, (k, k))[1:, 1:]
    is_near = seconds > _NEIGHBOURLY * seconds.sum(axis=1, keepdims=True)
    for a, b in np.argwhere(is_near).tolist():
        is_near[a, b] = (apart[a] + apart[b]).min() >= apart[a, b]
    is_near[np.arange(k), apart.argmin(axis=1)] = True
    return is_near | is_near.T, cells.diagonal() > _CONVEX * either


def _windows(counts: np.ndarray) -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(counts, _WINDOW, axis=-1).sum(axis=-1)


def _independent_counts(by_lot: np.ndarray) -> np.ndarray:
    """The counts of as many independent rows as would leave the valley's depth so much in doubt."""
    counts = by_lot.sum(axis=1)
    if (n_lots := by_lot.shape[1]) == 1:
        return counts
    windows = _windows(by_lot)
    totals = windows.sum(axis=1)
    every = np.arange(len(counts))
    peaks = windows[every, :, STEPS * totals[:, [0, STEPS]].argmin(axis=1)]
    valleys = windows[every, :, _MIDDLE[0] + totals[:, _MIDDLE].argmin(axis=1)]
    drops = peaks - valleys
    shares = by_lot.sum(axis=2) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    residuals = drops - shares * drops.sum(axis=1, keepdims=True)
    variance = np.square(residuals).sum(axis=1) * n_lots / (n_lots - 1)
    inflation = variance / np.maximum((peaks + valleys).sum(axis=1), 1)
    return counts / np.maximum(inflation, 1)[:, None]


def _read_valleys(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compare the emptiest window in the middle with the emptier of the two at the means."""
    windows = _windows(counts)
    peak = windows[:, [0, STEPS]].min(axis=1)
    valley = windows[:, _MIDDLE].min(axis=1)
    evidence = _excess(peak, valley)
    excess = _excess(valley, peak, _FILLED)
    # A clean gap that is narrower than a window, as between two bars, leaves the window full.
    narrowest = counts[:, MARGIN + _MIDDLE[0] : MARGIN + _MIDDLE[-1]].min(axis=1)
    usual = valley / _WINDOW
    is_cracked = (narrowest < _CRACK * usual) & (_excess(usual, narrowest) > _CLEAR) & (excess > 0)
    depth = np.maximum(peak - valley, 0) / np.maximum(peak, np.finfo(float).tiny)
    verdicts = np.select(
        [is_cracked, excess > _CLEARLY_FILLED, (evidence > _CLEAR) & (excess < 0)],
        ["undecided", "continuous", "separate"],
        "undecided",
    )
    return np.where(is_cracked, np.nan, depth), verdicts


def _excess(count: np.ndarray, other: np.ndarray, share: float = 1) -> np.ndarray:
    """By how many standard errors one count exceeds a share of another."""
    return (count - share * other) / np.sqrt(np.maximum(count + share**2 * other, 1))
