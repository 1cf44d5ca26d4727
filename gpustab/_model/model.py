"""The model that users hold."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from gpustab._clusterers.distances import METRICS_FOR_MISSING, check_defined
from gpustab._data import conversion
from gpustab._data.blocks import unit_rows
from gpustab._data.identities import renamed
from gpustab._data.irregular import take_rows
from gpustab._data.labels import NOISE, scattered
from gpustab._data.preparation.recipe import NewRows, Recipe
from gpustab._data.table import Table
from gpustab._model.contents import Contents
from gpustab._model.drift import Drift, drift_of
from gpustab._model.matching import Shares
from gpustab._model.storage import read_model, write_model
from gpustab._utils.memory import require_memory
from gpustab._utils.threads import count_threads, map_threads, slices

STATUSES = ("core", "weak", "novel", "dropped")
CORE, WEAK, NOVEL, DROPPED = range(len(STATUSES))
_CHUNK_ROWS = 2**16
_CHUNK_VALUES = 2**22
_BLOCK_ROWS = 256
_TABLES_OF_VOTES = 3


class Judged(NamedTuple):
    """An entry for each new row."""

    clusters: np.ndarray
    probability: np.ndarray
    runners_up: np.ndarray
    status: np.ndarray
    novelty: np.ndarray
    votes: np.ndarray
    """It has no columns, unless they were asked for."""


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

    def __init__(self, contents: Contents) -> None:
        columns = contents.recipe.columns
        self.contents = contents
        self.settings = contents.settings
        self.columns = columns.titles if columns.is_named else None
        self.holds_rows = contents.holds_rows

    def assign(
        self,
        X: Any,
        *,
        missing: str | None = None,
        use_rep: str | None = None,
        n_jobs: int | None = -1,
    ) -> pd.DataFrame:
        """Score new rows.

        Parameters
        ----------
        X : array-like, frame, sparse matrix or AnnData
            As the first data were given, before any preparation. Columns and genes are matched by name.
        missing : {"error", "drop", "median"}, optional
            What to do where a value is missing, if not what was done at first.
        use_rep, n_jobs
            As in `fit_ensemble`.

        Returns
        -------
        DataFrame
            Each row's ``cluster``, ``probability``, ``runner_up`` and ``status``. ``probability`` is the
            share of replicates that put it in that cluster. The cluster is -1 if most call it noise, and
            so is ``runner_up`` if no other cluster got a vote. ``status`` is "novel" if the row lies far
            outside what the cluster's own items span; "core" if it stays with the cluster's core with
            probability at least 1 - alpha; "dropped" for its missing values; and otherwise "weak".
            ``novelty`` ranks the rows by how far out they lie, and is above 1 where they are novel.
            A model that fills values or knows categories adds ``n_unknown``: how many of the row's were
            filled or not recognised. Such a row is never core.
        """
        rows = self.read(X, missing, use_rep)
        return self.tabulated(self.judge(rows, n_jobs), rows)

    def predict(self, X: Any, *, n_jobs: int | None = -1, **options: Any) -> np.ndarray:
        """Return what the estimator's ``predict`` would. The options are those of `assign`.

        For cores, that is the cluster of each row whose status is core, and otherwise -1. For votes, it
        is the cluster with most votes, and -1 for a novel row.
        """
        judged = self.judge(self.read(X, **options), n_jobs)
        placed = (CORE, WEAK) if self.contents.is_of_votes else (CORE,)
        return self.contents.numbering.of(
            np.where(np.isin(judged.status, placed), judged.clusters, NOISE)
        )

    def predict_proba(self, X: Any, *, n_jobs: int | None = -1, **options: Any) -> np.ndarray:
        """Return, for each new row, the share of the replicates that put it in each cluster."""
        return self.judge(self.read(X, **options), n_jobs, keeps_votes=True).votes

    def drift(self, X: Any, *, n_jobs: int | None = -1, **options: Any) -> Drift:
        """Return whether new rows differ from the first, as a `Drift`. The options are those of `assign`.

        It checks the clusters' shares, where each lies, single features, and novelty. A change counts if
        sampling cannot explain it, and if it is large enough to matter.
        """
        rows = self.read(X, **options)
        return self.drift_of(rows, self.judge(rows, n_jobs))

    def drift_of(self, rows: NewRows, judged: Judged) -> Drift:
        return drift_of(self.contents, rows, judged.clusters[rows.kept], judged.novelty[rows.kept])

    def rename(self, names: Mapping[Any, str]) -> Self:
        """Name some clusters, as in ``{0: "Students"}``, and return the model. `save` keeps the names."""
        known = self.contents
        new = renamed(known.cluster_names, known.n_clusters, known.numbering, names)
        self.contents = known._replace(cluster_names=new.tolist())
        return self

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, which `load_model` and ``gpustab predict`` read. Nothing is pickled."""
        write_model(Path(path), self.contents)

    def read(self, X: Any, missing: str | None = None, use_rep: str | None = None) -> NewRows:
        held = self.contents.held
        takes_missing = held is not None and held.space.metric in METRICS_FOR_MISSING
        recipe = self.contents.recipe.for_new_rows(missing, takes_missing)
        if held is None or not held.takes_cells:
            return recipe.read(Table.of(X, use_rep, recipe.reading.first_obsm))
        cells = conversion.on_host(conversion.features_of(X, use_rep))
        cells = cells.to_frame() if isinstance(cells, pd.Series) else cells
        table = (
            Table(cells, row_word="index") if isinstance(cells, pd.DataFrame) else Table.of(cells)
        )
        cells = table.cells.iloc[:, recipe.locate(table)]
        if isinstance(held.rows, pd.DataFrame):
            cells = cells.set_axis(held.rows.columns, axis=1)
        return NewRows(recipe, cells, np.ones(len(cells), bool), table.item_names)

    def judge(self, rows: NewRows, n_jobs: int | None, keeps_votes: bool = False) -> Judged:
        n_rows, n_columns = rows.values.shape
        n_clusters = self.contents.n_clusters
        n_voted = n_clusters * keeps_votes
        require_memory(16 * n_rows * n_voted, "The probabilities", "Score fewer rows at a time.")
        n_features = 0 if self._keeps_sparse else max(n_columns, len(rows.recipe.encoded_names))
        size = _CHUNK_VALUES // (n_features + _TABLES_OF_VOTES * n_clusters + 1)
        no_rows = np.empty(0, int)  # In case that every row was dropped.
        no_shares = np.empty(0)
        no_votes = np.empty((0, n_voted))
        chunks = [Judged(no_rows, no_shares, no_rows, no_rows.astype(np.int8), no_shares, no_votes)]
        for part in slices(n_rows, int(np.clip(size, _BLOCK_ROWS, _CHUNK_ROWS))):
            features = self._features(rows.recipe, rows.values, part)
            judged = self._judge_chunk(features, count_threads(n_jobs))
            chunks.append(judged._replace(votes=judged.votes[:, :n_voted].copy()))
        fields = Judged(*map(np.concatenate, zip(*chunks, strict=True)))
        # The replicates voted on values that the row does not have.
        fields.status[(fields.status == CORE) & (rows.n_unknown > 0)] = WEAK
        of_dropped = NOISE, np.nan, NOISE, DROPPED, np.nan, 0
        return Judged(*map(scattered, fields, [rows.kept] * len(of_dropped), of_dropped))

    def tabulated(self, judged: Judged, rows: NewRows) -> pd.DataFrame:
        numbered = self.contents.numbering.of
        table: dict[str, Any] = {"cluster": numbered(judged.clusters)}
        if (names := self.contents.cluster_names) is not None:
            table["cluster_name"] = pd.Categorical(
                np.array([*names, None], object)[judged.clusters]
            )
        table |= {"probability": judged.probability, "runner_up": numbered(judged.runners_up)}
        statuses = STATUSES if DROPPED in judged.status else STATUSES[:DROPPED]
        table["status"] = pd.Categorical.from_codes(judged.status, pd.Index(statuses))
        table["novelty"] = judged.novelty
        if rows.recipe.missing == "median" or rows.recipe.columns.levels:
            table["n_unknown"] = scattered(
                np.broadcast_to(rows.n_unknown, rows.kept.sum()), rows.kept, 0
            )
        return pd.DataFrame(table, rows.item_names)

    @property
    def _keeps_sparse(self) -> bool:
        return self.contents.held is not None and conversion.is_sparse(self.contents.held.rows)

    def _features(self, recipe: Recipe, values: Any, part: slice) -> Any:
        held = self.contents.held
        rows = take_rows(values, np.arange(part.start, part.stop))
        if held and (held.takes_cells or self._keeps_sparse):
            return rows
        rows = conversion.as_floats(recipe.prepared(rows))
        if held and not held.space.steps:
            check_defined(held.space.metric, rows, range(part.start, part.stop))
        if self.contents.on_sphere:
            check_defined("cosine", rows, range(part.start, part.stop))
            rows = unit_rows(rows)
        return rows if held else conversion.as_matrix(rows)

    def _judge_chunk(self, rows: Any, n_threads: int) -> Judged:
        contents = self.contents
        ballots = contents.voters.ballots(rows, n_threads)
        blocks: list[Shares] = []
        parts = slices(rows.shape[0], _BLOCK_ROWS)

        def count(part: slice) -> Shares:
            return contents.matching.shares(ballots.labels(part))

        # With several blocks, the threads are ours.
        with threadpool_limits(1, "blas") if parts[1:] else nullcontext():
            map_threads(count, parts, n_threads, blocks.append)
        votes, noise, stays = map(np.concatenate, zip(*blocks, strict=True))
        clusters, is_core = Shares(votes, noise, stays).winners(contents.alpha)
        shares = np.c_[votes, noise]  # The last column is for no cluster, so that -1 finds it.
        every = np.arange(len(noise))
        probability = shares[every, clusters]
        shares[every, clusters] = shares[:, -1] = 0
        runners_up = np.where(shares.any(axis=1), shares.argmax(axis=1), NOISE)
        is_near = (stays >= 0.5) | (clusters[:, None] == np.arange(votes.shape[1]))
        novelty = contents.reach.novelty(rows, ballots.distances, is_near)
        status = np.select([novelty > 1, is_core], [NOVEL, CORE], WEAK).astype(np.int8)
        return Judged(clusters, probability, runners_up, status, novelty, votes)

    def __repr__(self) -> str:
        contents = self.contents
        return (
            f"Model({contents.n_clusters:,} clusters, {contents.voters.shape[0]:,} replicates, "
            f"{len(contents.recipe.columns.names):,} columns)"
        )


def load_model(path: str | os.PathLike) -> Model:
    """Return the `Model` in a file that ``save`` or the command wrote. Loading never runs code."""
    return Model(read_model(Path(path)))
