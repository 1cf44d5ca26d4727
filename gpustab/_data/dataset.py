"""All that a call knows about its items. It is made once, where the call enters gpustab."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data import conversion
from gpustab._data.blocks import is_narrow
from gpustab._data.irregular import as_irregular
from gpustab._data.labels import Reference, aligned, as_vector, encode_classes, read_reference
from gpustab._data.origin import Origin
from gpustab._data.preparation.recipe import Recipe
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
    are_groups_copies: bool = False
    """Whether the groups are not the user's, but the copies of each row."""
    was_sparse: bool = False
    is_checked: bool = False
    is_irregular: bool = False
    """Whether the clusterer gets sparse rows, words or NaN, and not `matrix`."""
    scanpy: Scanpy | None = None
    was_frame: bool = False
    whole_types: Mapping[Any, Any] = field(default_factory=dict)
    """Of a frame's columns of integers and booleans, by name."""
    is_one_column: bool = False
    """Whether the values, now a frame, came as one list of texts."""
    recipe: Recipe | None = None
    """If they were prepared, how."""
    origin: Origin = field(default_factory=Origin)
    measures: Any = None
    """Its values as `Recipe.encoded` gives them, if later steps changed their units."""
    solver_scores: np.ndarray | None = None
    """As in `Prepared`. A checkpoint may be of these."""

    @classmethod
    def of(
        cls,
        X: Any,
        y: Any = None,
        groups: Any = None,
        reference: Any = None,
        use_rep: str | None = None,
    ) -> "Dataset":
        values = conversion.features_of(X, use_rep)
        if isinstance(values, pd.Series):
            values = conversion.flattened(values)
        if is_one_column := conversion.is_texts(values):
            values = values.to_frame()
        types = dict(values.dtypes) if isinstance(values, pd.DataFrame) else {}
        data = cls(
            values,
            conversion.item_names(X if conversion.is_anndata(X) else values),
            None if is_one_column else conversion.column_names(values),
            was_sparse=conversion.is_sparse(values),
            was_frame=isinstance(values, pd.DataFrame),
            whole_types={name: kind for name, kind in types.items() if kind.kind in "biu"},
            is_one_column=is_one_column,
        )
        # A list, or something that `matrix` will refuse.
        if len(getattr(values, "shape", ())) != 2:
            data = data.converted()
        if not conversion.is_anndata(X):
            return data.labelled(y, groups, reference)
        scanpy = Scanpy.of(X, use_rep).for_reference(reference)
        genes = list(X.var_names) if scanpy.key == "X" else data.feature_names
        origin = Origin(use_rep=use_rep)
        return replace(data, scanpy=scanpy, feature_names=genes, origin=origin).labelled(
            _column(X, "y", y), _column(X, "groups", groups), _column(X, "reference", reference)
        )

    def labelled(self, y: Any, groups: Any, reference: Any = None) -> "Dataset":
        names, n_items = self.item_names, self.n_items
        known: dict[str, Any] = {}
        if y is not None:
            known["y"] = as_vector("y", aligned("y", y, names), n_items)
            known["classes"] = encode_classes("y", known["y"], n_items)
        if groups is not None:
            known["groups"] = encode_classes("groups", aligned("groups", groups, names), n_items)
        if reference is not None:
            known["reference"] = read_reference(aligned("reference", reference, names), n_items)
        return replace(self, **known)

    @property
    def n_items(self) -> int:
        return self.values.shape[0]

    @property
    def is_on_device(self) -> bool:
        return conversion.is_on_device(self.values)

    @cached_property
    def matrix(self) -> np.ndarray:
        """Finite, C-ordered, read-only float64 on the host."""
        return conversion.as_matrix(self.floats) if is_narrow(self.floats) else self.floats

    @cached_property
    def floats(self) -> np.ndarray:
        """As `matrix`, but float32 and float16 stay as they came."""
        is_ready = self.is_checked and not (self.is_on_device or self.is_irregular)
        return self.values if is_ready else conversion.as_matrix(self.values, keeps_narrow=True)

    def converted(self, keeps_narrow: bool = False) -> "Dataset":
        flat = self.flattened()
        values = flat.floats if keeps_narrow else flat.matrix
        return flat.with_values(values, is_irregular=False, is_one_column=False)

    def flattened(self) -> "Dataset":
        """With a feature for each coordinate of a column of vectors."""
        if (values := conversion.flattened(self.values)) is self.values:
            return self
        return replace(self, values=values, feature_names=conversion.column_names(values))

    def irregular(self) -> "Dataset | None":
        """None if the values are just a dense matrix of numbers."""
        if self.is_on_device or (values := as_irregular(self.values)) is None:
            return None
        return replace(self, values=values, is_checked=True, is_irregular=True)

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
