"""The model that users hold."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._clusterers.distances import METRICS_FOR_GAPS, check_defined
from gpustab._data.conversion import as_floats, as_matrix, is_sparse, on_host
from gpustab._data.dataset import Dataset
from gpustab._data.irregular import as_irregular, take_rows
from gpustab._data.labels import NOISE
from gpustab._files.table import Table
from gpustab._model.parts import Parts
from gpustab._model.storage import read_model, write_model
from gpustab._model.tally import Shares
from gpustab._utils.errors import warn
from gpustab._utils.threads import count_threads, map_threads, slices

STATUSES = ("core", "weak", "novel")
_CHUNK_ROWS, _CHUNK_VALUES, _BLOCK_ROWS = 2**16, 2**23, 256


class Judged(NamedTuple):
    clusters: np.ndarray
    probability: np.ndarray
    runners_up: np.ndarray
    status: np.ndarray
    """Positions in `STATUSES`."""
    votes: np.ndarray


class Model:
    """Scores new rows by the replicates' own votes. `load_model` returns one.

    Attributes
    ----------
    columns : list of str or None
        The columns that new data need. None if they are matched by position.
    holds_rows : bool
        Whether it holds rows of the data that it was fitted on.
    settings : dict
        Those of the fit.
    """

    def __init__(self, parts: Parts) -> None:
        self._parts, self.settings, recipe = parts, parts.settings, parts.recipe
        self.columns = [name for name, _, _ in recipe.columns.names] if recipe.is_named else None
        self.holds_rows = parts.held is not None or 1 in parts.sizes[1:]

    def assign(self, X: Any, *, n_jobs: int | None = -1) -> pd.DataFrame:
        """A row for each new row: its ``cluster``, ``probability``, ``runner_up`` and ``status``.

        ``probability`` is the share of replicates that put it in that cluster. The cluster is -1 if most
        call it noise, and so is ``runner_up`` if no other cluster got a vote. ``status`` is "novel" if
        the row lies far outside what the cluster's own items span; "core" if it stays with the cluster's
        core with probability at least 1 - alpha; and otherwise "weak".

        Give the data as the first were given. A DataFrame's columns are matched by name.
        """
        data = Dataset.of(X)
        return self._table(self._judge(self._read(data), n_jobs), data.item_names)

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, which `load_model` and ``gpustab predict`` read. Nothing is pickled."""
        write_model(Path(path), self._parts)

    def _table(self, judged: Judged, index: pd.Index | None) -> pd.DataFrame:
        table: dict[str, Any] = {"cluster": judged.clusters}
        if (names := self._parts.cluster_names) is not None:
            table["cluster_name"] = pd.Categorical(
                np.array([*names, None], object)[judged.clusters]
            )
        table |= {"probability": judged.probability, "runner_up": judged.runners_up}
        table["status"] = pd.Categorical.from_codes(judged.status, pd.Index(STATUSES))
        return pd.DataFrame(table, index)

    def _read(self, data: Dataset) -> Any:
        """The values of the model's columns, in their order."""
        recipe, held, X = self._parts.recipe, self._parts.held, on_host(data.values)
        recipe.check_basis(data.scanpy)
        known, positions = recipe.columns, list(range(X.shape[1]))
        if recipe.is_named and isinstance(X, pd.DataFrame):
            positions = known.positions(list(X.columns))
        elif X.shape[1] != len(known.names):
            raise ValueError(
                f"X has {X.shape[1]:,} features, but the model expects {len(known.names):,}."
            )
        if is_sparse(X):
            return X.tocsr()
        if held and (held.space.steps or callable(held.space.metric)):
            X = X.iloc[:, positions] if isinstance(X, pd.DataFrame) else X
            if isinstance(held.rows, pd.DataFrame):
                return pd.DataFrame(X).set_axis(held.rows.columns, axis=1)
            return as_floats(X) if np.asarray(held.rows).dtype.kind == "f" else X
        if not (isinstance(X, pd.DataFrame) or known.levels or known.na_values):
            return as_floats(X)
        cells = pd.DataFrame(X).infer_objects()
        rows = known.read(Table(cells, row_word="index"), positions)
        if unseen := known.unseen(rows):
            warn(unseen_warning(unseen))
        return rows

    def _judge(self, X: Any, n_jobs: int | None) -> Judged:
        if not X.shape[0]:
            raise ValueError("X has no rows to score.")
        size = _CHUNK_ROWS if self._keeps_sparse else _CHUNK_VALUES // X.shape[1]
        parts = [
            self._judge_chunk(self._prepared(X, part), count_threads(n_jobs))
            for part in slices(X.shape[0], int(np.clip(size, _BLOCK_ROWS, _CHUNK_ROWS)))
        ]
        return Judged(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def _keeps_sparse(self) -> bool:
        return self._parts.held is not None and is_sparse(self._parts.held.rows)

    @property
    def _takes_irregular(self) -> bool:
        held = self._parts.held
        return held is not None and (
            held.space.metric in METRICS_FOR_GAPS or as_irregular(held.rows) is not None
        )

    def _prepared(self, X: Any, part: slice) -> Any:
        recipe, held = self._parts.recipe, self._parts.held
        rows, numbers = take_rows(X, np.arange(part.start, part.stop)), range(part.start, part.stop)
        if (
            held
            and self._takes_irregular
            and (held.space.steps or held.space.metric not in METRICS_FOR_GAPS)
        ):
            return rows  # The user's own code took such rows as they came.
        rows = as_floats(rows)
        is_bad = ~np.isfinite(rows)
        if recipe.fills_gaps or (held and held.space.metric in METRICS_FOR_GAPS):
            is_bad = np.isinf(rows)
        is_bad[:, list(recipe.columns.levels)] = False
        if is_bad.any():
            row, at = np.argwhere(is_bad)[0]
            column = repr(recipe.columns.names[at][0]) if recipe.is_named else at
            raise ValueError(
                f"X holds {'NaN' if np.isnan(rows[row, at]) else 'infinity'} at row {numbers[row]}, "
                f"column {column}. Impute it, or drop such rows."
            )
        rows = recipe.prepared(rows)
        if held and not held.space.steps:
            check_defined(held.space.metric, rows, numbers)
        return rows if held else as_matrix(rows)

    def _judge_chunk(self, rows: Any, n_threads: int) -> Judged:
        parts, blocks = self._parts, list[Shares]()
        ballots = parts.voters.ballots(rows, n_threads)
        map_threads(
            lambda part: parts.matching.shares(ballots.labels(part)),
            slices(rows.shape[0], _BLOCK_ROWS),
            n_threads,
            blocks.append,
        )
        votes, noise, stays = map(np.concatenate, zip(*blocks, strict=True))
        # The last column is for no cluster, so that -1 finds it.
        shares, stays, every = np.c_[votes, noise], np.c_[stays, 0 * noise], np.arange(len(noise))
        # A small cluster that often merges gets few votes, even from the rows that never leave its core.
        likest = (stays + shares * 1e-9).argmax(axis=1)
        is_core = stays[every, likest] >= 1 - parts.alpha - 1e-12
        clusters = np.where(is_core, likest, shares.argmax(axis=1))
        clusters[(clusters == votes.shape[1]) | ~(is_core | shares.any(axis=1))] = NOISE
        probability = shares[every, clusters]
        shares[every, clusters] = shares[:, -1] = 0
        runners_up = np.where(shares.any(axis=1), shares.argmax(axis=1), NOISE)
        is_near = (stays[:, :-1] >= 0.5) | (clusters[:, None] == np.arange(votes.shape[1]))
        is_novel = parts.span.is_outside(rows, ballots.distances, is_near)
        status = np.where(is_novel, 2, ~is_core).astype(np.int8)
        return Judged(clusters, probability, runners_up, status, votes)

    def __repr__(self) -> str:
        parts = self._parts
        return (
            f"Model({len(parts.sizes) - 1:,} clusters, {parts.voters.n_replicates:,} replicates, "
            f"{len(parts.recipe.columns.names):,} columns)"
        )


def unseen_warning(unseen: dict[str, int]) -> str:
    counts = ", ".join(f"{count:,} in {name!r}" for name, count in unseen.items())
    return (
        f"Some rows hold a category that the first data lacked: {counts}. It matches no known one."
    )


def load_model(path: str | os.PathLike) -> Model:
    """Read a file that ``save`` or the command wrote. Loading never runs code."""
    return Model(read_model(Path(path)))
