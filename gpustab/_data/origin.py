"""Where a result's items came from."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Origin(NamedTuple):
    """What is not known is None or empty."""

    kept: np.ndarray | None = None
    """For each row of a table that was prepared, whether it is an item."""
    ids: pd.Index | None = None
    """Of all those rows."""
    feature_names: Sequence[str] = ()
    left_out: Sequence[str] = ()
    scaled: bool = False
    account: Sequence[str] = ()
    """How the table was understood and prepared."""
    warnings: Sequence[str] = ()
    colours: Sequence[str] = ()
    """Those that scanpy has for the clusters."""

    # The command adds these, so that it can work from a saved ensemble alone.
    flags: Mapping[str, Any] = {}
    commands: Sequence[str] = ()
    classes: np.ndarray | None = None
    points: np.ndarray | None = None
    axis_names: Sequence[str] = ()
