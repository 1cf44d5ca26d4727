"""All that a call knows about its items. It is made once, where the call enters gpustab."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data import conversion
from gpustab._data.irregular import as_irregular
from gpustab._data.labels import Reference, aligned, as_vector, encode_classes, read_reference
from gpustab._data.scanpy import Scanpy


@dataclass(frozen=True, eq=False)
class Dataset:
    values: Any
    """As they came: an array, a frame or a sparse matrix, on the host or on a device."""
    item_names: pd.Index | None = None
    feature_names: list[Any] | None = None
    y: np.ndarray | None = None
    classes: np.ndarray | None = None
    """``y``, numbered from 0."""
    groups: np.ndarray | None = None
    reference: Reference | None = None
    was_sparse: bool = False
    is_checked: bool = False
    is_irregular: bool = False
    """Whether the clusterer gets sparse rows, words or NaN, and not `matrix`."""
    scanpy: Scanpy | None = None

    @classmethod
    def of(
        cls,
        X: Any,
        y: Any = None,
        groups: Any = None,
        reference: Any = None,
        use_rep: str | None = None,
    ) -> "Dataset":
        names, scanpy = conversion.item_names(X), None
        if conversion.is_anndata(X):
            y, groups, own = (
                _column(X, *known)
                for known in (("y", y), ("groups", groups), ("reference", reference))
            )
            scanpy, reference = Scanpy.of(X, use_rep).for_reference(reference), own
            X = conversion.representation(X, use_rep)[1]
        data = cls(
            X, names, conversion.column_names(X), was_sparse=conversion.is_sparse(X), scanpy=scanpy
        )
        if len(getattr(X, "shape", ())) != 2:  # A list, or something that `matrix` will refuse.
            data = data.converted()
        return data.labelled(y, groups, reference)

    def labelled(self, y: Any, groups: Any, reference: Any = None) -> "Dataset":
        names, n_items, own = self.item_names, self.n_items, dict[str, Any]()
        if y is not None:
            own["y"] = as_vector("y", aligned("y", y, names), n_items)
            own["classes"] = encode_classes("y", own["y"], n_items)
        if groups is not None:
            own["groups"] = encode_classes("groups", aligned("groups", groups, names), n_items)
        if reference is not None:
            own["reference"] = read_reference(aligned("reference", reference, names), n_items)
        return replace(self, **own)

    @property
    def n_items(self) -> int:
        return self.values.shape[0]

    @property
    def is_on_device(self) -> bool:
        return conversion.is_on_device(self.values)

    @cached_property
    def matrix(self) -> np.ndarray:
        """Finite, C-ordered, read-only float64 on the host."""
        is_ready = self.is_checked and not (self.is_on_device or self.is_irregular)
        return self.values if is_ready else conversion.as_matrix(self.values)

    def converted(self) -> "Dataset":
        return self.with_values(self.matrix, is_irregular=False)

    def irregular(self) -> "Dataset | None":
        """None if the values are just a dense matrix of numbers."""
        values = None if self.is_on_device else as_irregular(self.values)
        return (
            None
            if values is None
            else replace(self, values=values, is_checked=True, is_irregular=True)
        )

    def with_values(self, values: Any, **changes: Any) -> "Dataset":
        """For values that need no check. They become read-only, or kernels would compile twice."""
        if isinstance(values, np.ndarray):
            values = np.ascontiguousarray(values).view()
            values.flags.writeable = False
        return replace(self, values=values, is_checked=True, **changes)


def _column(adata: Any, name: str, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if value not in adata.obs:
        raise ValueError(f"{name}: obs has no column {value!r}, only {list(adata.obs)}")
    # NumPy's own conversion would turn whole numbers into floats if one were missing.
    return adata.obs[value].astype(object).to_numpy()
