"""Consensus clustering (Monti, Tamayo, Mesirov and Golub 2003): its tree, classes and CDF."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gpustab._backends import get_backend
from gpustab._clusterers.hierarchical import cut_tree
from gpustab._data.labels import members_of_clusters, number_by_first_item
from gpustab._ensemble.ensemble import Ensemble, check_ensemble
from gpustab._utils.checks import check_choice, check_count
from gpustab._utils.errors import TooLargeError
from gpustab._utils.memory import require_memory
from gpustab._utils.threads import count_threads, slices

MAX_TREE_ITEMS = 20_000
MAX_CDF_ITEMS = 5_000
_STRIP_PAIRS = 2**21


def consensus_classes(
    ensemble: Ensemble,
    n_classes: int | None = None,
    *,
    linkage: str = "average",
    n_jobs: int | None = -1,
) -> np.ndarray:
    """Return each item's class, cut from the tree whose distances are one less the consensus.

    The tree needs all pairs, so it takes at most 20,000 items. The classes are numbered in the order
    of the reference clusters that they most resemble.

    Parameters
    ----------
    ensemble : Ensemble
    n_classes : int, optional
        By default as many as the reference has clusters.
    linkage : {"average", "complete", "single", "ward"}

    Examples
    --------
    >>> import gpustab as gs
    >>> gs.consensus_classes(gs.Ensemble.from_labels([[0, 0, 1, 1], [0, 0, 0, 1], [1, 1, 0, 0]])).tolist()
    [0, 0, 1, 1]
    """
    if (n_items := check_ensemble(ensemble).n_items) > MAX_TREE_ITEMS:
        raise TooLargeError(
            f"The consensus tree takes at most {MAX_TREE_ITEMS:,} items, and these are {n_items:,}. "
            "vote(ensemble).labels gives classes for any number."
        )
    if n_classes is not None and check_count("n_classes", n_classes) > n_items:
        raise ValueError(f"{n_items:,} items cannot form {n_classes:,} classes.")
    check_choice("linkage", linkage, ("average", "complete", "single", "ward"))
    tree = consensus_tree(ensemble, np.arange(n_items), count_threads(n_jobs), linkage)
    return classes_of(tree, ensemble.reference, n_classes or ensemble.n_clusters)


def consensus_tree(
    ensemble: Ensemble, items: np.ndarray, n_threads: int, linkage: str = "average"
) -> np.ndarray:
    """As SciPy's ``linkage``. Two items that were never drawn together are as far apart as can be."""
    from scipy.cluster import hierarchy

    if len(items) < 2:
        return np.empty((0, 4))
    what = f"The consensus tree of {len(items):,} items"
    require_memory(8 * len(items) ** 2, what, "vote(ensemble).labels needs no matrix.")
    strips = [1 - np.nan_to_num(strip) for strip in _consensus_of_pairs(ensemble, items, n_threads)]
    distances = np.concatenate(strips)
    del strips
    return hierarchy.linkage(distances, linkage)


def classes_of(tree: np.ndarray, reference: np.ndarray, n_classes: int) -> np.ndarray:
    classes = number_by_first_item(cut_tree(tree, min(max(n_classes, 1), len(reference))))
    likest = [np.bincount(reference[items] + 1).argmax() for items in members_of_clusters(classes)]
    return np.argsort(likest, kind="stable").argsort()[classes]


def consensus_cdf(ensemble: Ensemble, *, n_jobs: int | None = -1) -> pd.Series:
    """Return, for each value that a pair's consensus takes, the share of pairs at or below it.

    Pairs that were never drawn together are left out. Above 5,000 items, it is of a random 5,000.
    """
    n_items = check_ensemble(ensemble).n_items
    items = np.sort(np.random.default_rng(0).permutation(n_items)[:MAX_CDF_ITEMS])
    strips = _consensus_of_pairs(ensemble, items, count_threads(n_jobs))
    counts = pd.concat([pd.Series(strip).value_counts() for strip in strips]).groupby(level=0).sum()
    return (counts.cumsum() / counts.sum()).rename("cdf").rename_axis("consensus")


def cdf_areas(cdfs: dict[object, pd.Series]) -> pd.DataFrame:
    """The area under each CDF, and its rise as a share of the one before.

    As in ConsensusClusterPlus, the area is the CDF's mean at the upper ends of 100 bins.
    """
    # R's hist gives the ends this slack, so that rounding moves no value to the next bin.
    ends = np.linspace(0.01, 1, 100) + 1e-9
    heights = [
        np.append(0, cdf)[np.searchsorted(cdf.index, ends, "right")] for cdf in cdfs.values()
    ]
    area = pd.Series(np.mean(heights, axis=1), list(cdfs), float)
    delta = area.diff() / area.shift()
    delta.iloc[:1] = area.iloc[:1]
    return pd.DataFrame({"area": area, "delta_area": delta})


def _consensus_of_pairs(
    ensemble: Ensemble, items: np.ndarray, n_threads: int
) -> Iterator[np.ndarray]:
    """In SciPy's condensed order, a strip at a time. NaN where a pair was never drawn."""
    counter = get_backend("numba", n_threads)
    planes = counter.pack(ensemble.table, items)
    for part in slices(len(items), max(1, _STRIP_PAIRS // len(items))):
        together, present = counter.count(planes.take(part), planes.take(slice(part.start, None)))
        is_later = np.arange(together.shape[1]) > np.arange(len(together))[:, None]
        present = present[is_later]
        yield together[is_later] / np.where(present > 0, present, np.nan)
