"""Vectors that were written into one cell of text, as in "[0.12, -0.3, 0.07]"."""

import re
from typing import Any

import numpy as np
import pandas as pd

EMBEDDING_LENGTH = 16
"""From here on, a vector is taken for an embedding."""
# Lists of whole numbers are ids, tokens or the like, and no coordinates.
_VECTOR = re.compile(r"\s*\[[-+\d\s,eE]*\.[-+\d\s,.eE]*\]\s*")


def is_vector(cell: Any) -> bool:
    return isinstance(cell, str) and _VECTOR.fullmatch(cell) is not None


def with_vectors(frame: pd.DataFrame) -> pd.DataFrame:
    """The same frame, if it has no column of such cells."""
    for at in np.flatnonzero([kind.kind == "O" for kind in frame.dtypes]).tolist():
        column = frame.iloc[:, at]
        first = next((cell for cell in column if pd.isna(cell) is not True), None)
        if is_vector(first):
            try:
                vectors = [_vector(cell) for cell in column]
            except ValueError:  # It stays text, which is refused if the column is wanted.
                continue
            lengths = {np.size(vector) for vector in vectors if np.ndim(vector)}
            if len(lengths) == 1 or max(lengths) >= EMBEDDING_LENGTH:
                frame = frame.copy(deep=False)
                frame.isetitem(at, pd.Series(vectors, frame.index, object).array)
    return frame


def _vector(cell: Any) -> Any:
    if not isinstance(cell, str) or not cell.strip():
        return np.nan
    return np.array(cell.strip().strip("[]").replace(",", " ").split(), float)
