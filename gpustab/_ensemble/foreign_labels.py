"""Reads labels that another tool made."""

from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.contingency import contingency
from gpustab._data.conversion import on_host
from gpustab._data.labels import (
    NOISE,
    Reference,
    aligned,
    encode_labels,
    label_dtype,
    read_reference,
)

_REFERENCE_CANDIDATES = 15


def lined_up(labels: Any, reference: Any) -> Any:
    """The labels on the host. Series become one table, matched by name."""
    labels = _rows_on_host(labels)
    runs = labels if isinstance(labels, list) else ()
    if not runs or not all(isinstance(run, pd.Series) for run in runs):
        return labels
    if all(run.index.equals(runs[0].index) for run in runs):
        return pd.concat(runs, axis=1).T
    # A bootstrap sample names some items twice.
    table = pd.concat([run[~run.index.duplicated()] for run in runs], axis=1, sort=True).T
    if isinstance(reference, pd.Series) and table.columns.isin(reference.index).all():
        return table.reindex(columns=reference.index)
    return table


def read_foreign_labels(
    labels: Any, in_bag: Any, reference: Any
) -> tuple[np.ndarray, np.ndarray, Reference]:
    """Return label codes, the drawn mask and the reference."""
    if isinstance(labels, pd.DataFrame):
        reference = aligned("reference", reference, labels.columns)
        if isinstance(in_bag, pd.DataFrame):
            in_bag = aligned("in_bag", in_bag.T, labels.columns).T
    table = _as_table(labels)
    missing = pd.isna(table)
    drawn = ~missing if in_bag is None else _as_drawn(in_bag, table.shape)
    unlabelled = missing & drawn
    if unlabelled.any():
        replicate, item = np.argwhere(unlabelled)[0]
        raise ValueError(
            f"Item {item} is drawn in replicate {replicate} but has no label. "
            "Use -1 for noise, or mark it as not drawn in in_bag."
        )
    codes = _encode(table, missing)
    if reference is None:
        return codes, drawn, Reference.numbered(_typical_replicate(codes, drawn))
    return codes, drawn, read_reference(reference, table.shape[1])


def _rows_on_host(table: Any) -> Any:
    return [on_host(row) for row in table] if isinstance(table, list | tuple) else on_host(table)


def _as_table(labels: Any) -> np.ndarray:
    if np.ma.is_masked(labels):
        labels = labels.astype(float if labels.dtype.kind in "biuf" else object).filled(np.nan)
    try:
        table = np.asarray(labels)
    except ValueError:
        raise ValueError(
            "Every row of labels must have one entry per item; put None where one was not drawn"
        ) from None
    if table.dtype.kind in "US" and not isinstance(labels, np.ndarray):
        table = np.asarray(labels, dtype=object)  # Keeps NaN among words from becoming "nan".
    if table.ndim != 2 or table.size == 0:
        raise ValueError(f"labels must have shape (replicates, items), got {table.shape}")
    return table


def _as_drawn(in_bag: Any, shape: tuple[int, ...]) -> np.ndarray:
    counts = np.asarray(_rows_on_host(in_bag))
    if counts.shape != shape:
        raise ValueError(f"in_bag must have the shape of labels, {shape}, got {counts.shape}")
    if counts.dtype.kind not in "biuf" or not (counts >= 0).all():
        raise ValueError("in_bag must hold True and False, or how often each item was drawn")
    return counts > 0


def _encode(table: np.ndarray, missing: np.ndarray) -> np.ndarray:
    if table.dtype.kind in "iuf":
        known = table[~missing] if missing.any() else table
        if known.size and known.min() < NOISE:
            raise ValueError(
                f"labels holds {known.min()}, but the only negative label is -1, noise"
            )
        if table.dtype.kind == "f" and (known != np.floor(known)).any():
            raise ValueError("labels holds fractions; pass cluster labels, a row per replicate")
        if table.dtype.kind != "f" and table.max() <= max(table.shape[1], 127):
            return np.array(table, label_dtype(table.max()), order="C")
    codes = np.array([encode_labels(row)[0].astype(np.int32) for row in table])
    return codes.astype(label_dtype(codes.max()))


def _typical_replicate(codes: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Of the first replicates, the one most like the others, with its undrawn items filled in."""
    from sklearn.metrics import rand_score

    def agreement(first: int, second: int) -> float:
        shared = drawn[first] & drawn[second]
        return rand_score(codes[first, shared], codes[second, shared]) if shared.any() else 0.0

    candidates = range(min(len(codes), _REFERENCE_CANDIDATES))
    best = max(candidates, key=lambda one: sum(agreement(one, other) for other in candidates))
    reference = encode_labels(np.where(drawn[best], codes[best], NOISE))[0]
    undrawn = np.flatnonzero(~drawn[best])
    n_clusters = reference.max() + 1
    if len(undrawn) == 0 or n_clusters == 0:
        return reference
    # Each joins the cluster whose members it is most often together with.
    together = np.zeros((len(undrawn), n_clusters))
    for labels, is_drawn in zip(codes, drawn, strict=True):
        clustered = is_drawn & (labels >= 0)
        shape = max(int(labels.max()), 0) + 1, n_clusters
        shares = contingency(np.where(is_drawn, labels, NOISE), reference, shape)[1:, 1:] * 1.0
        shares /= np.maximum(shares.sum(axis=0), 1)
        together += shares[labels[undrawn]] * clustered[undrawn, None]
    reference[undrawn] = np.where(together.any(axis=1), together.argmax(axis=1), NOISE)
    return reference
