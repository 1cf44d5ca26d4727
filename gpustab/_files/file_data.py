"""What the user says of a file's columns, and the data that come of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.dataset import Dataset
from gpustab._data.scanpy import Scanpy
from gpustab._files.known_columns import KnownColumns


@dataclass
class FileData:
    """A `Dataset` to be, with what the output files need to know of its rows and columns."""

    features: Any
    """The rows that are clustered. They may be sparse until they are prepared."""
    feature_names: list[str]
    kept: np.ndarray
    """For each row of the file, whether it is among them."""
    ids: np.ndarray | None = None
    """One for each row of the file."""
    id_name: str | None = None
    classes: np.ndarray | None = None
    groups: np.ndarray | None = None
    reference: np.ndarray | None = None
    left_out: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    levels: dict[int, list[str]] = field(default_factory=dict)
    """For each feature that holds categories, what its codes stand for."""
    is_matrix: bool = False
    scaled: bool = False
    scanpy: Scanpy | None = None
    other_columns: pd.DataFrame = field(default_factory=pd.DataFrame)
    """For every row of the file, the known classes and the columns that were left out unasked."""
    original: "FileData | None" = None
    """The same before it was prepared."""
    origins: np.ndarray | None = None
    """Which of its features were chosen, if not all."""
    fitted: dict[str, Any] = field(default_factory=dict)
    """What the steps have learnt, as fields of a `Recipe`."""
    has_header: bool = True

    def dataset(self) -> Dataset:
        values = self.features
        if self.levels:
            values = pd.DataFrame(values).astype(dict.fromkeys(self.levels, "category"))
        return replace(
            Dataset.of(values, self.classes, self.groups, self.reference), scanpy=self.scanpy
        )

    def with_columns(self, chosen: np.ndarray) -> "FileData":
        return replace(
            self,
            features=self.features[:, chosen],
            origins=chosen if self.origins is None else self.origins[chosen],
            feature_names=[self.feature_names[at] for at in chosen],
            levels={new: self.levels[at] for new, at in enumerate(chosen) if at in self.levels},
        )


@dataclass(frozen=True)
class Roles:
    """The user's choice of columns."""

    label: str | None = None
    id: str | None = None
    groups: str | None = None
    reference: str | None = None
    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    missing: str = "error"
    """Under "error" and "drop", no missing feature is left."""
    na_values: Sequence[str] = ()
    keeps_categories: bool = False
    holds_distances: bool = False
    known: KnownColumns | None = None
    """A model's, which then are the features."""

    @property
    def text_columns(self) -> list[str]:
        return [
            name for name in (self.label, self.id, self.groups, self.reference) if name is not None
        ]
