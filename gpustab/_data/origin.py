"""Where a result's items came from."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.conversion import on_host
from gpustab._data.identities import Numbering
from gpustab._data.labels import aligned


class Origin(NamedTuple):
    """What is not known is None or empty."""

    kept: np.ndarray | None = None
    """For each row of a table that was prepared, whether it is an item."""
    chosen: np.ndarray | None = None
    """For each of those rows, whether the user chose it; if not all were."""
    ids: pd.Index | None = None
    """Of all those rows."""
    feature_names: Sequence[str] = ()
    left_out: Sequence[str] = ()
    scaled: bool = False
    normalized: str | None = None
    total: float | None = None
    """To which rows of counts were scaled."""
    account: Sequence[str] = ()
    """How the table was understood and prepared."""
    warnings: Sequence[str] = ()
    colours: Sequence[str] = ()
    """Those that scanpy has for the clusters."""
    numbering: Numbering = Numbering()
    groups: np.ndarray | None = None
    use_rep: str | None = None
    """Which of an AnnData's features the user chose."""
    na_values: Sequence[str] = ()

    # The command adds these, so that it can work from a saved ensemble alone.
    flags: Mapping[str, Any] = {}
    commands: Sequence[str] = ()
    classes: np.ndarray | None = None
    points: np.ndarray | None = None
    axis_names: Sequence[str] = ()

    def of_items(self, name: str, values: Any, item_names: pd.Index | None) -> Any:
        """In the items' order, from values for the items or for all rows of their table."""
        if self.kept is None or self.kept.all():
            return aligned(name, values, item_names)
        values = on_host(values)
        is_in_order = (
            isinstance(values, pd.Series | pd.DataFrame)
            and len(values) == len(self.kept)
            and values.index[self.kept].equals(item_names)
        )
        # Without ids, the items' names are only their positions.
        if self.ids is not None and not is_in_order:
            values = aligned(name, values, item_names)
        if np.shape(values)[:1] != self.kept.shape:
            return values
        return (np.array(values, object) if isinstance(values, list) else values)[self.kept]
