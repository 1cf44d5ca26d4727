"""Small helpers for vectors of labels, in which -1 is noise."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.conversion import on_host

NOISE = -1


class Reference(NamedTuple):
    labels: np.ndarray
    cluster_names: np.ndarray
    n_missing: int = 0
    """Of the items in no cluster, how many merely lack a label."""

    @classmethod
    def numbered(cls, labels: np.ndarray) -> "Reference":
        return cls(labels, np.arange(labels.max() + 1))


def read_reference(reference: Any, n_items: int) -> Reference:
    vector = as_vector("reference", reference, n_items)
    return Reference(*encode_labels(vector), int(pd.isna(vector).sum()))


def label_dtype(largest: int) -> np.dtype:
    """The narrowest signed type that holds labels up to ``largest``."""
    return np.min_scalar_type(-1 - max(int(largest), 0))


def pack_drawn(drawn: np.ndarray) -> np.ndarray:
    """Each replicate's drawn items as bytes, lowest bit first."""
    return np.packbits(drawn, axis=1, bitorder="little")


def unpack_drawn(bits: np.ndarray, n_items: int) -> np.ndarray:
    return np.unpackbits(bits, axis=-1, count=n_items, bitorder="little").view(bool)


def centred_clusters(X: np.ndarray, labels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The mean of each cluster that has members, and its rows less that mean."""
    for cluster in range(labels.max() + 1):
        if len(rows := X[labels == cluster].astype(float, copy=False)):
            # The mean of equal, large values is rounded, which would give them a spread.
            origin = rows[0].copy()
            rows -= origin
            mean = rows.mean(axis=0)
            rows -= mean
            yield origin + mean, rows


def within_sum_of_squares(X: np.ndarray, labels: np.ndarray) -> float:
    return float(sum(np.square(rows, out=rows).sum() for _, rows in centred_clusters(X, labels)))


def log_sum_of_squares(X: np.ndarray, labels: np.ndarray) -> float:
    return float(np.log(max(within_sum_of_squares(X, labels), np.finfo(float).tiny)))


def as_vector(name: str, values: Any, n_items: int) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        values = values.tolist()  # Masked entries become None.
    # Without dtype=object, NumPy would turn a list of words and NaN or -1 into text.
    vector = np.asarray(on_host(values), dtype=object if isinstance(values, list | tuple) else None)
    if vector.shape not in ((n_items,), (n_items, 1)):
        raise ValueError(
            f"{name} must hold one value per item ({n_items}), got shape {vector.shape}"
        )
    return vector.ravel()


def aligned(name: str, values: Any, item_names: pd.Index | None) -> Any:
    """A Series or frame in the items' order, if its index names them. Else it goes by position."""
    values = on_host(values)
    if item_names is None or not isinstance(values, pd.Series | pd.DataFrame):
        return values
    index = values.index
    if index.equals(item_names) or index.nlevels != item_names.nlevels:
        return values
    is_named = item_names.isin(index)
    if is_named.all() and index.is_unique:
        return values.reindex(item_names)
    are_positions = any(names.equals(pd.RangeIndex(len(names))) for names in (index, item_names))
    if are_positions or not is_named.any():
        return values
    fault = "repeats some names" if is_named.all() else f"lacks {item_names[~is_named][0]!r}"
    raise ValueError(
        f"{name} cannot be matched to the items, because its index {fault}. Mend the index, or "
        f"pass {name}.to_numpy() if it is already in the items' order."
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


def given_names(cluster_names: np.ndarray) -> np.ndarray | None:
    """None if they are just the clusters' numbers."""
    return None if np.array_equal(cluster_names, np.arange(len(cluster_names))) else cluster_names


def triviality(labels: np.ndarray) -> str | None:
    """Why a clustering says nothing about the data, however stable it is; or None."""
    sizes = np.bincount(labels[labels >= 0])
    if not sizes.any():
        return "every item is noise"
    if sizes.max() == len(labels):
        return "all items are in one cluster"
    return "every item is alone" if sizes.max() == 1 else None


def number_by_first_item(labels: np.ndarray) -> np.ndarray:
    """Renumber clusters in order of appearance, so equal partitions get equal labels."""
    numbered = np.full(len(labels), NOISE)
    numbered[labels >= 0] = pd.factorize(labels[labels >= 0])[0]
    return numbered


def scattered(values: np.ndarray, kept: np.ndarray | None, fill: float) -> np.ndarray:
    """With a row for each row of the table, though only the ``kept`` ones have ``values``."""
    if kept is None or kept.all():
        return values
    whole = np.full((len(kept), *values.shape[1:]), fill, values.dtype)
    whole[kept] = values
    return whole


def members_of_clusters(labels: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(labels.max() + 1)))[1:]
