"""All that a model consists of."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpustab._clusterers.voters.held_rows import HeldRows
from gpustab._clusterers.voters.protocol import Voters
from gpustab._data.identities import Numbering
from gpustab._data.moments import Moments
from gpustab._data.preparation.recipe import Recipe
from gpustab._model.matching import Matching
from gpustab._model.novelty import Reach


class Contents(NamedTuple):
    recipe: Recipe
    voters: Voters
    matching: Matching
    reach: Reach
    alpha: float
    sizes: np.ndarray
    """Of the first data's noise, and then of its clusters."""
    cluster_names: list[Any] | None
    settings: dict[str, Any]
    is_of_votes: bool
    reveals_rows: bool
    """Whether a cluster has so few distinct rows that its centre gives them away."""
    on_sphere: bool = False
    """Whether rows are scaled to length 1, as for cosine k-means."""
    baseline: Moments | None = None
    voted_sizes: np.ndarray | None = None
    """As ``sizes``, but by the rule for new rows, and perhaps of a sample."""
    wander: np.ndarray | None = None
    """As `wander_of` gives it."""
    numbering: Numbering = Numbering()
    flags: Mapping[str, Any] = {}
    """Those that the command was given, which a fit that follows it takes too."""

    @property
    def n_clusters(self) -> int:
        return len(self.sizes) - 1

    @property
    def numbers(self) -> np.ndarray:
        return self.numbering.of(np.arange(self.n_clusters))

    @property
    def shown_names(self) -> list[Any]:
        return self.cluster_names or self.numbers.tolist()

    @property
    def holds_rows(self) -> bool:
        return self.held is not None or self.reveals_rows

    @property
    def held(self) -> HeldRows | None:
        return getattr(self.voters, "held", None)
