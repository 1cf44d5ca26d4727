"""What a report knows of the items, beside the result."""

from typing import Any, NamedTuple

import numpy as np

from gpustab._drawing.projections import Plane
from gpustab._explaining.features import Features


class ItemData(NamedTuple):
    plane: Plane | None = None
    features: Features | None = None
    words: Features | None = None
    """Known classes and other categories of the items, which were not clustered."""
    classes: Any = None
    item_names: Any = None
    feature_rows: np.ndarray | slice = slice(None)
    """The items that ``features`` has."""
