"""Small helpers for vectors of labels, in which -1 is noise."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gpustab._runtime.data import on_host
from gpustab._runtime.errors import warn

NOISE = -1


def label_dtype(largest: int) -> np.dtype:
    """The narrowest signed type that holds labels up to ``largest``."""
    return np.min_scalar_type(-1 - max(int(largest), 0))


def pack_drawn(drawn: np.ndarray) -> np.ndarray:
    """Each replicate's flags as bytes, lowest bit first."""
    return np.packbits(drawn, axis=1, bitorder="little")


def centred_clusters(X: np.ndarray, labels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The mean of each cluster that has members, and its rows less that mean."""
    for cluster in range(labels.max() + 1):
        if len(rows := X[labels == cluster]):
            # The mean of equal, large values is rounded, which would give them a spread.
            origin = rows[0].copy()
            rows -= origin
            mean = rows.mean(axis=0)
            rows -= mean
            yield origin + mean, rows


def within_sum_of_squares(X: np.ndarray, labels: np.ndarray) -> float:
    return float(sum(np.square(rows, out=rows).sum() for _, rows in centred_clusters(X, labels)))


def as_vector(name: str, values: Any, n_items: int) -> np.ndarray:
    # Without dtype=object, NumPy would turn a list of words and NaN or -1 into text.
    vector = np.asarray(on_host(values), dtype=object if isinstance(values, list | tuple) else None)
    if vector.shape not in ((n_items,), (n_items, 1)):
        raise ValueError(
            f"{name} must hold one value per item ({n_items}), got shape {vector.shape}"
        )
    return vector.ravel()


def warn_if_reordered(name: str, values: Any, item_names: pd.Index | None) -> None:
    """As in scikit-learn, a Series is matched to the items by position."""
    if item_names is None or not isinstance(values, pd.Series | pd.DataFrame):
        return
    index = values.index
    is_alike = index.shape == item_names.shape and index.nlevels == item_names.nlevels
    if is_alike and not index.equals(item_names) and index.isin(item_names).all():
        warn(
            f"{name} has the items' index in another order, but is matched to them by position. "
            f"Reorder it by the items' names, or pass {name}.to_numpy() if this is meant."
        )


def encode_classes(name: str, values: Any, n_items: int) -> np.ndarray:
    """Number the distinct values from 0. Unlike in labels, -1 is a value like any other."""
    codes, _ = pd.factorize(as_vector(name, values, n_items))
    if codes.min() < 0:
        raise ValueError(f"{name} is missing for row {int(np.argmin(codes))}; every item needs one")
    return codes


def encode_labels(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number clusters from 0 in sorted order, and return their names. Missing is noise too."""
    if values.dtype.kind in "OU":
        # Numbers read as text still sort as numbers.
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if np.array_equal(values.astype(np.int64).astype(str), values):
                values = values.astype(np.int64)
    codes, names = pd.factorize(values, sort=True)
    is_cluster = np.array([name not in (NOISE, "-1", "-1.0") for name in names.tolist()], bool)
    renumbered = np.append(np.where(is_cluster, np.cumsum(is_cluster) - 1, NOISE), NOISE)
    return renumbered[codes], names[is_cluster]


def own_names(cluster_names: np.ndarray) -> np.ndarray | None:
    """None if they are just the clusters' numbers."""
    return None if np.array_equal(cluster_names, np.arange(len(cluster_names))) else cluster_names


def number_by_first_item(labels: np.ndarray) -> np.ndarray:
    """Renumber clusters in order of appearance, so equal partitions get equal labels."""
    numbered = np.full(len(labels), NOISE)
    numbered[labels >= 0] = pd.factorize(labels[labels >= 0])[0]
    return numbered


def contingency(first: np.ndarray, second: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """How many items have each pair of labels. Items that are noise in either are left out."""
    cells = first.astype(np.int64) * shape[1] + second
    if first.size and min(first.min(), second.min()) < 0:
        cells = cells[(first >= 0) & (second >= 0)]
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


def members_of_clusters(labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(labels.max() + 1)))[1:]
