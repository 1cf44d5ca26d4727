"""An ensemble's parts, to and from a file of format 1."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.identities import Numbering
from gpustab._data.origin import Origin
from gpustab._ensemble.archive import read_archive, write_archive
from gpustab._ensemble.records import Gaps, MethodFacts, Provenance

_KIND = "ensemble"
_ARRAYS = ("labels", "drawn_bits", "reference", "numbers")
_ARRAYS_OF_ORIGIN = ("kept", "chosen", "groups", "classes", "points")


class Stored(NamedTuple):
    labels: np.ndarray
    drawn_bits: np.ndarray
    reference: np.ndarray
    numbers: np.ndarray
    """Each row's replicate number, which skips the dropped ones."""
    cluster_names: np.ndarray
    item_names: pd.Index | None = None
    provenance: Provenance = Provenance()
    origin: Origin = Origin()
    gaps: Gaps | None = None
    undrawn_fault: str | None = None
    """Why the undrawn items' labels are void."""
    of_one_group: tuple[int, ...] = ()
    """The clusters that come almost wholly from one group."""


def write_ensemble(path: Path, stored: Stored) -> None:
    source = stored.origin._asdict()
    arrays = {name: getattr(stored, name) for name in _ARRAYS}
    arrays |= {f"source_{name}": source.pop(name) for name in _ARRAYS_OF_ORIGIN}
    if (ids := source.pop("ids")) is not None:
        source |= {"ids": [str(name) for name in ids], "id_name": plain(ids.name)}
    source["separation"] = stored.gaps and stored.gaps.table().to_dict("list")
    source["numbering"] = stored.origin.numbering.numbers and stored.origin.numbering._asdict()
    source["of_one_group"] = stored.of_one_group
    settings = stored.provenance.settings() | {"undrawn_fault": stored.undrawn_fault}
    header = {
        "settings": {name: plain(value) for name, value in settings.items() if value is not None},
        "method": stored.provenance.method and stored.provenance.method._asdict(),
        "cluster_names": [plain(name) for name in stored.cluster_names.tolist()],
        "item_names": None if stored.item_names is None else _levels(stored.item_names),
        "source": {name: value for name, value in source.items() if value or name == "id_name"},
    }
    arrays = {name: array for name, array in arrays.items() if array is not None}
    write_archive(path, _KIND, header, arrays, deflate=True)


def read_ensemble(path: Path) -> Stored:
    with read_archive(path, _KIND) as (header, arrays):
        settings = header["settings"]
        source = header["source"]
        stored = Stored(
            arrays["labels"],
            arrays["drawn_bits"],
            arrays["reference"],
            arrays["numbers"],
            pd.Series(header["cluster_names"]).to_numpy(),
            None if header["item_names"] is None else _index(header["item_names"]),
            Provenance.of(_method(header), settings),
            _origin(source, arrays),
            _gaps(source["separation"]) if "separation" in source else None,
            settings.get("undrawn_fault"),
            tuple(map(int, source.get("of_one_group", ()))),
        )
        _check(stored)
    return stored


def _method(header: Mapping[str, Any]) -> MethodFacts | None:
    """A file without the key shows its method only if the command wrote it."""
    if "method" in header:
        return header["method"] and MethodFacts(**header["method"])
    if (flags := header["source"].get("flags")) is None:
        return None
    name = flags.get("clusterer", "kmeans")
    has_k = name not in ("leiden", "hdbscan", "svm", "random_forest")
    return MethodFacts(name, has_k, is_prepared=True)


def _origin(source: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Origin:
    fields = {"scaled": bool(source.get("flags", {}).get("scale")), **source}
    fields |= {name: arrays.get(f"source_{name}") for name in _ARRAYS_OF_ORIGIN}
    fields["numbering"] = Numbering(**source.get("numbering", {}))
    if "ids" in source:
        fields["ids"] = pd.Index(source["ids"], object, name=source.get("id_name"))
    return Origin(**{name: fields[name] for name in Origin._fields if name in fields})


def _gaps(record: Mapping[str, list]) -> Gaps:
    table = pd.DataFrame(record)
    pairs = table[["a", "b"]].to_numpy(int)
    depth, neck = table.reindex(columns=["depth", "neck"]).to_numpy(float).T
    return Gaps(pairs, depth, neck, table["verdict"].to_numpy(str))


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
        or not stored.origin.numbering.is_sound(len(stored.cluster_names))
        or (stored.item_names is not None and len(stored.item_names) != n_items)
    ):
        raise ValueError("its parts differ in length")
    if stored.gaps and not np.isin(stored.gaps.pairs, range(len(stored.cluster_names))).all():
        raise ValueError("its separation names other clusters")
    origin = stored.origin
    if origin.flags and not (origin.kept is not None and origin.commands and origin.account):
        raise ValueError("it lacks a part of what the command saves")
    kept = np.ones(n_items, bool) if origin.kept is None else origin.kept
    if (
        (kept.dtype, kept.ndim, kept.sum()) != (bool, 1, n_items)
        or (origin.ids is not None and len(origin.ids) != len(kept))
        or (origin.classes is not None and origin.classes.shape != (n_items,))
        or (origin.groups is not None and origin.groups.shape != (n_items,))
        or (
            origin.chosen is not None
            and (origin.chosen.dtype, origin.chosen.shape) != (bool, kept.shape)
        )
        or (origin.points is not None and origin.points.shape != (n_items, 2))
        or (origin.points is not None and len(origin.axis_names) != 2)
    ):
        raise ValueError("what it holds of the data does not fit its items")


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
