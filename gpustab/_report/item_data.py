"""What a report knows of the items, beside the result."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.disclosure import FEWEST_ROWS
from gpustab._data.preparation.features import levels_of
from gpustab._data.table import as_text
from gpustab._drawing.projections import Plane
from gpustab._explaining.features import Features

_MAX_WORD_COLUMNS = 30
MAX_LEVEL_LENGTH = 60


class ItemData(NamedTuple):
    plane: Plane | None = None
    features: Features | None = None
    words: Features | None = None
    """Known classes and other categories of the items, which were not clustered."""
    classes: Any = None
    item_names: Any = None
    feature_rows: np.ndarray | slice = slice(None)
    """The items that ``features`` has."""
    annotations: pd.DataFrame | None = None
    texts: np.ndarray | None = None


def words_among(frame: pd.DataFrame) -> Features | None:
    """Its columns of categories. Measurements and texts, even texts that repeat, are none."""
    columns = {}
    for name, column in frame.iloc[:, :_MAX_WORD_COLUMNS].items():
        is_measured = column.dtype.kind == "f" and bool((column.dropna() % 1).any())
        levels = [] if is_measured else levels_of(column, ())
        if levels and max(map(len, levels)) <= MAX_LEVEL_LENGTH:
            words = pd.Categorical(as_text(column).of(slice(None))).set_categories(levels)
            # What only one or two items have may be someone's own words.
            is_rare = np.bincount(words.codes + 1, minlength=len(levels) + 1)[1:] < FEWEST_ROWS
            columns[name] = words.remove_categories(words.categories[is_rare])
    return Features(pd.DataFrame(columns), list(columns)) if columns else None
