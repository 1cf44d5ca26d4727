"""An ensemble's parts, to and from a file of format 1."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._ensemble.archive import read_archive, write_archive

_KIND = "ensemble"


class Stored(NamedTuple):
    labels: np.ndarray
    drawn_bits: np.ndarray
    reference: np.ndarray
    numbers: np.ndarray
    """Each row's replicate number, which skips the dropped ones."""
    cluster_names: np.ndarray
    item_names: pd.Index | None
    settings: dict[str, Any]
    source: dict[str, Any]
    """What the command knows about the data file, as arrays and plain values."""


_ARRAYS = Stored._fields[:4]


def write_ensemble(path: Path, stored: Stored) -> None:
    source = stored.source
    own = {name: value for name, value in source.items() if isinstance(value, np.ndarray)}
    header = {
        "settings": {name: plain(value) for name, value in stored.settings.items()},
        "cluster_names": [plain(name) for name in stored.cluster_names.tolist()],
        "item_names": None if stored.item_names is None else _levels(stored.item_names),
        "source": {name: value for name, value in source.items() if name not in own},
    }
    arrays = {name: getattr(stored, name) for name in _ARRAYS}
    arrays |= {f"source_{name}": array for name, array in own.items()}
    write_archive(path, _KIND, header, arrays, deflate=True)


def read_ensemble(path: Path) -> Stored:
    with read_archive(path, _KIND) as (header, arrays):
        own = {name[7:]: array for name, array in arrays.items() if name.startswith("source_")}
        stored = Stored(
            arrays["labels"],
            arrays["drawn_bits"],
            arrays["reference"],
            arrays["numbers"],
            pd.Series(header["cluster_names"]).to_numpy(),
            None if header["item_names"] is None else _index(header["item_names"]),
            dict(header["settings"]),
            header["source"] | own,
        )
        _check(stored)
    return stored


def check_labels(labels: np.ndarray, drawn_bits: np.ndarray) -> None:
    """The kernels trust these arrays, so a file's must be checked."""
    n_replicates, n_items = labels.shape
    largest = max(n_items, 127)  # Up to here, `Ensemble.from_labels` keeps the user's own numbers.
    if (
        labels.dtype not in (np.int8, np.int16, np.int32)
        or not -1 <= labels.min() <= labels.max() <= largest
    ):
        raise ValueError("its labels are out of range")
    if drawn_bits.dtype != np.uint8 or drawn_bits.shape != (n_replicates, -(-n_items // 8)):
        raise ValueError("its drawn items do not fit its labels")


def check_reference(reference: np.ndarray, n_items: int) -> None:
    if reference.dtype.kind != "i" or reference.shape != (n_items,):
        raise ValueError("its reference does not fit its labels")
    clusters = np.unique(reference[reference != -1])
    if not np.array_equal(clusters, np.arange(len(clusters))):
        raise ValueError("its reference clusters are not numbered from 0")


def _check(stored: Stored) -> None:
    check_labels(stored.labels, stored.drawn_bits)
    n_replicates, n_items = stored.labels.shape
    check_reference(stored.reference, n_items)
    if (
        stored.numbers.shape != (n_replicates,)
        or len(stored.cluster_names) != stored.reference.max() + 1
        or (stored.item_names is not None and len(stored.item_names) != n_items)
    ):
        raise ValueError("its parts differ in length")
    _check_source(stored.source, n_items, len(stored.cluster_names))


def _check_source(source: dict[str, Any], n_items: int, n_clusters: int) -> None:
    kept = source.get("kept", np.ones(n_items, bool))
    if "flags" in source and not {"kept", "commands", "account"} <= source.keys():
        raise ValueError("it lacks a part of what the command saves")
    if (
        (kept.dtype, kept.ndim, kept.sum()) != (bool, 1, n_items)
        or len(source.get("ids", kept)) != len(kept)
        or ("classes" in source and source["classes"].shape != (n_items,))
        or (
            "points" in source
            and (source["points"].shape, len(source["axis_names"])) != ((n_items, 2), 2)
        )
    ):
        raise ValueError("what it holds of the data does not fit its items")
    if "separation" in source:
        pairs = pd.DataFrame(source["separation"])[["a", "b", "depth", "verdict"]]
        if not pairs[["a", "b"]].isin(range(n_clusters)).all(axis=None):
            raise ValueError("its separation names other clusters")


def plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, str | int | float | None) else str(value)


def _levels(index: pd.Index) -> list[dict[str, Any]]:
    return [
        {
            "name": plain(level.name),
            "dtype": str(level.dtype),
            "values": [plain(value) for value in level.tolist()],
        }
        for level in map(index.get_level_values, range(index.nlevels))
    ]


def _index(levels: list[Mapping[str, Any]]) -> pd.Index:
    parts = []
    for level in levels:
        part = pd.Index(level["values"], dtype=object, name=level["name"])
        # A type that pandas cannot rebuild from text, such as an interval, stays text.
        with contextlib.suppress(TypeError, ValueError, ImportError):
            part = part.astype(level["dtype"])
        parts.append(part)
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)
