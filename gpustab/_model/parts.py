"""All that a model consists of."""

from typing import Any, NamedTuple

import numpy as np

from gpustab._files.recipe import Recipe
from gpustab._model.centres import Centres
from gpustab._model.gaussians import Gaussians
from gpustab._model.held import Held
from gpustab._model.items import DrawnItems, Medoids
from gpustab._model.spans import Span
from gpustab._model.tally import Matching


class Parts(NamedTuple):
    recipe: Recipe
    voters: Centres | Gaussians | Medoids | DrawnItems
    matching: Matching
    span: Span
    alpha: float
    sizes: np.ndarray
    """Of the first data's noise, and then of its clusters."""
    cluster_names: list[Any] | None
    settings: dict[str, Any]

    @property
    def held(self) -> Held | None:
        return self.voters.held if isinstance(self.voters, Medoids | DrawnItems) else None
