"""What else is known of the items, joined to them by id; and choosing rows by it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.conversion import is_anndata, on_host
from gpustab._data.preparation.guesses import is_id_name
from gpustab._data.table import as_text
from gpustab._utils.wording import listed

_LEAST_SHARE_OF_ITEMS = 0.1
_TRIED_ROWS = 10_000


def texts_of_ids(ids: Any) -> pd.Index:
    return pd.Index(
        as_text(pd.Series(ids.to_flat_index() if isinstance(ids, pd.Index) else ids)).of(
            slice(None)
        )
    )


def places_of(ids: pd.Index, keys: pd.Index) -> np.ndarray:
    """For each of the items' ``ids``, its row among the annotations' ``keys``, or -1."""
    if keys.dtype != ids.dtype or keys.nlevels != ids.nlevels:
        ids, keys = texts_of_ids(ids), texts_of_ids(keys)
    if not keys.is_unique:
        is_usable = keys.isin(ids) & (keys != "")
        if len(repeated := keys[is_usable & keys.duplicated()]):
            raise ValueError(
                f"The annotations have several rows for {repeated[0]!r}. Keep one for each id."
            )
        places = np.append(np.flatnonzero(is_usable), -1)[keys[is_usable].get_indexer(ids)]
    else:
        places = keys.get_indexer(ids)
    n_matched = np.count_nonzero(places >= 0)
    if n_matched < max(min(len(ids), len(keys)) / 2, _LEAST_SHARE_OF_ITEMS * len(ids), 1):
        lacking = [*map(repr, ids[places < 0][:3])]
        raise ValueError(
            f"Only {n_matched:,} of {len(ids):,} items are among the annotations. They lack ids such as "
            f"{listed(lacking)}, and have such as {listed([*map(repr, keys[:3])])}. Write the ids alike."
        )
    return places


def key_column(frame: pd.DataFrame, ids: pd.Index, id_name: Any) -> int:
    """The one that holds the ids. Where those are small numbers, a row number or a rank may hold them too."""
    names = [str(name) for name in frame.columns]
    if id_name and (folded := str(id_name).casefold()) in map(str.casefold, names):
        return [*map(str.casefold, names)].index(folded)
    distinct = ids.unique()
    columns = [texts_of_ids(column) for _, column in frame.iloc[:_TRIED_ROWS].items()]
    counts = np.array([np.sum(distinct.get_indexer(keys.unique()) >= 0) for keys in columns])
    best = int(counts.argmax())
    rivals = np.flatnonzero((counts > 0.9 * counts[best]) & (counts > 1)).tolist()
    rivals = [
        at for at in rivals if names[at] and is_id_name(names[at]) and ":" not in names[at]
    ] or rivals
    if any(not columns[at].equals(columns[rivals[0]]) for at in rivals):
        raise ValueError(
            f"The annotations' ids may be in {listed([names[at] for at in rivals], ' or ')}. Name that "
            "column as the data's ids are named."
        )
    return rivals[0] if rivals else best


def taken(frame: pd.DataFrame, places: np.ndarray) -> pd.DataFrame:
    """With missing values where the place is -1."""
    return frame.reset_index(drop=True).reindex(places).reset_index(drop=True)


def matched_in_words(places: np.ndarray) -> str:
    return f"Annotations were joined by id to {np.count_nonzero(places >= 0):,} of {len(places):,} items."


def _id_columns(frame: pd.DataFrame) -> list[Any]:
    return [
        name
        for name, column in frame.items()
        if name and is_id_name(str(name)) and column.is_unique
    ]


def joined_to(fit: Any, n_items: int, annotations: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each item of an ensemble or votes, and `places_of`. An array's ids are its rows' numbers."""
    frame = annotations.obs if is_anndata(annotations) else on_host(annotations)
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"annotations must be a DataFrame with the items' ids as its index, got {type(frame).__name__}."
        )
    ids = pd.RangeIndex(n_items) if fit.item_names is None else fit.item_names
    # An index of whole numbers with no name merely numbers the rows.
    are_rows = [names.name is None and names.dtype.kind in "iu" for names in (ids, frame.index)]
    if all(are_rows) and (named := _id_columns(frame)):
        raise ValueError(
            f"The annotations have ids, in {named[0]!r}, but the items have only row numbers. Cluster a "
            f"DataFrame with those ids as its index. If both are in one order, drop that column."
        )
    if are_rows[1] and not are_rows[0] and frame.shape[1]:
        at = key_column(frame, texts_of_ids(ids), ids.name)
        frame = frame.set_index(frame.columns[at])
    if fit.item_names is None and (len(frame) != n_items or not ids.isin(frame.index).all()):
        raise ValueError(
            "The items have no ids to join the annotations by. Cluster a DataFrame with the ids as its "
            "index, or number the annotations' rows as the data's are, from 0."
        )
    places = places_of(ids, frame.index)
    return taken(frame, places), places


def rows_where(column: pd.Series, values: Iterable[Any]) -> np.ndarray:
    """Which rows have one of the ``values``, as they are written."""
    texts = as_text(column)
    wanted = [str(value).strip() for value in values]
    present = texts.distinct[np.unique(texts.codes)]
    if absent := [value for value in wanted if value not in present]:
        known = sorted(filter(None, {*texts.distinct}))
        raise ValueError(
            f"No row has {absent[0]!r} in {column.name!r}. Its values are {listed(known)}."
        )
    return np.isin(texts.distinct, wanted)[texts.codes]
