"""What an ensemble knows beside its labels: how it was fitted, and what lies between its clusters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.identities import Numbering


class MethodFacts(NamedTuple):
    name: str | None = None
    """In the catalogue. None for a user's own clusterer."""
    has_k: bool = False
    takes: str = "features"
    metric: str | None = None
    """None where a function of the user's decides."""
    is_pipeline: bool = False
    is_prepared: bool = False
    is_grouped: bool = False

    @property
    def knows_geometry(self) -> bool:
        """Whether the fit knew better than any data that come later where the clusterer saw the items."""
        return self.metric is not None or self.is_pipeline or self.is_prepared


class Provenance(NamedTuple):
    """How a result was fitted. Of labels from another tool, nothing is known."""

    method: MethodFacts | None = None
    seed: int | None = None
    clusterer: str | None = None
    resampler: str | None = None
    backend: str | None = None
    version: str | None = None
    init: str | None = None
    classifies: bool | None = None
    reference_agreement: float | None = None
    dominant_features: str | None = None
    n_dropped: int | None = None
    n_failed_fits: int | None = None
    n_samples: int | None = None
    drawn_within_groups: bool | None = None
    copies_drawn_together: bool | None = None
    search: str | None = None
    fewer_replicates: int | None = None
    """Their number, if the job's size lowered the default."""

    @classmethod
    def of(cls, method: MethodFacts | None, settings: Mapping[str, Any]) -> "Provenance":
        return cls(method, *map(settings.get, cls._fields[1:]))

    def settings(self) -> dict[str, Any]:
        """As users read them."""
        known = zip(self._fields[1:], self[1:], strict=True)
        return {name: value for name, value in known if value is not None}


class Gaps(NamedTuple):
    """An entry for each pair of neighbouring clusters."""

    pairs: np.ndarray
    depth: np.ndarray
    neck: np.ndarray
    verdicts: np.ndarray

    def table(self, numbering: Numbering | None = None) -> pd.DataFrame:
        a, b = (numbering or Numbering()).of(self.pairs).T
        measures = {"depth": self.depth, "neck": self.neck}
        return pd.DataFrame({"a": a, "b": b, **measures, "verdict": self.verdicts})

    def clusters_that_are(self, verdict: str) -> np.ndarray:
        """Those that have such a neighbour."""
        return np.unique(self.pairs[self.verdicts == verdict])
