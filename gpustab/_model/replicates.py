"""A job's finished replicates, as its method needs them to make voters."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gpustab._backends.rows import DistinctRows, distinct_rows
from gpustab._clusterers.distances import METRICS_FOR_MISSING, SCALING_METRICS
from gpustab._clusterers.nearest import Space
from gpustab._clusterers.protocol import Sample
from gpustab._clusterers.voters.held_rows import HeldRows
from gpustab._clusterers.voters.protocol import Refit, Resample
from gpustab._data.blocks import in_float64, unit_rows
from gpustab._data.conversion import is_sparse
from gpustab._data.dataset import Dataset
from gpustab._data.disclosure import FEWEST_ROWS, are_too_few
from gpustab._data.irregular import stack_rows, take_rows
from gpustab._data.labels import NOISE
from gpustab._data.preparation.columns import Columns, names_of
from gpustab._data.table import Table, as_text
from gpustab._ensemble.ensemble import Replicates
from gpustab._fitting.job import Job
from gpustab._fitting.resamples import redrawn
from gpustab._fitting.tasks import map_tasks
from gpustab._fitting.undrawn import first_numbers
from gpustab._model.novelty import Reach

Array = np.ndarray


class FittedReplicates:
    """See `Fitted`."""

    def __init__(self, job: Job, replicates: Replicates, clusters: Array) -> None:
        self.job = job.with_problem(data=job.data.converted()) if job.data.is_on_device else job
        self.problem = self.job.problem
        self.labels, self.drawn_bits, self.numbers = replicates
        self.clusters = clusters
        self.alters_values = job.demand.alters_values
        self.on_sphere = job.method.our_kmeans is job.method and job.method.metric == "cosine"
        self.reveals_rows = clusters_reveal_rows(self.job.data, clusters)

    def resample(self, row: int) -> Resample:
        return redrawn(self.job, int(self.numbers[row]), self.drawn_bits[row])

    def is_withheld(self, row: int, counts: Array, n_labels: int) -> Array:
        if self.reveals_rows:  # The model then counts as holding rows anyway.
            return np.zeros(n_labels, bool)
        drawn = np.flatnonzero(counts)
        labels = np.full(len(self._distinct.first_item), NOISE)
        labels[self._distinct.row_of_item[drawn]] = self.labels[row, drawn]
        return np.bincount(labels + 1, minlength=n_labels + 1)[1:] < FEWEST_ROWS

    @cached_property
    def _distinct(self) -> DistinctRows:
        return distinct_rows(self.job.data.floats)

    def hold(
        self, items: Array | None = None, space: Space | None = None, as_given: bool = False
    ) -> HeldRows:
        data = self.job.data
        space = space or self._space()
        X = data.values
        has_cells = data.is_irregular and not is_sparse(X)
        is_users = bool(as_given or data.is_one_column or space.steps or callable(space.metric))
        takes_cells = has_cells and is_users and not data.recipe
        categories: list[int] = []
        if has_cells and not takes_cells:
            space = space._replace(metric=space.metric_for(X))
            X, categories = _as_codes(data)
        self._held_items = np.arange(data.n_items) if items is None else items
        self._all_rows = X
        rows = X if space.takes == "features" else None
        held = HeldRows(space, rows, self._held_items, np.array(categories, int), takes_cells)
        if (
            items is None
            or rows is None
            or space.metric in (*SCALING_METRICS, *METRICS_FOR_MISSING)
        ):
            return held
        return held._replace(rows=take_rows(rows, items), candidates=np.arange(len(items)))

    def _space(self) -> Space:
        try:
            return self.job.method.fitted_geometry(self.job.data)
        except Exception as error:
            raise ValueError(
                f"New rows cannot be placed, as the pipeline's steps failed with {error!r}."
            ) from error

    def reach(self, held: HeldRows | None) -> Reach:
        """``held`` is what `hold` last gave, if the voters hold rows."""
        data = self.job.data
        if held is None:
            return Reach.about_means(data.floats, self.clusters, self.on_sphere)
        groups = np.arange(data.n_items) if data.groups is None else data.groups
        owners = np.append(groups, groups[self._held_items])
        return Reach.about_items(
            held, self._all_rows, owners, self.clusters, self.problem.n_threads
        )

    def as_new(self, items: Array, held: HeldRows | None) -> Any:
        """Their rows, as the voters take new ones."""
        rows = take_rows(self.job.data.floats if held is None else self._all_rows, items)
        if held is not None and (held.takes_cells or is_sparse(rows)):
            return rows
        return in_float64(unit_rows(rows) if self.on_sphere else rows)

    def refit(self, fit: Callable[..., Any], n_replicates: int, new: Any = None) -> list[Refit]:
        task = partial(self._refit, fit, new)
        parallelism = self.job.method.prepare(self.problem).parallelism
        return map_tasks(task, n_replicates, self.job, parallelism, self.job.thread_bytes(True))

    def _refit(self, fit: Callable[..., Any], new: Any, row: int) -> Refit:
        counts, seed, rows, features = self.resample(row)
        if new is not None:
            rows = stack_rows(rows, new[:, features] if self.alters_values else new)
        names = self.job.data.feature_names
        data = self.job.data.with_values(
            rows, feature_names=names and [names[at] for at in features]
        )
        sample = Sample(np.pad(counts, (0, rows.shape[0] - len(counts))), seed, new is not None)
        labels, kept = fit(self.problem._replace(data=data), sample)
        items = np.flatnonzero(counts)
        numbers = first_numbers(self.labels[row, items], labels[items], int(labels.max()) + 1)
        return Refit(numbers[labels[len(counts) :]], numbers, kept)


def clusters_reveal_rows(data: Dataset, clusters: Array) -> bool:
    """Whether the centre of one of them would."""
    return bool(are_too_few(data.values, clusters).any())


def columns_as_given(data: Dataset) -> Columns:
    """Of data that were not prepared."""
    is_embedding = data.scanpy is not None and data.scanpy.key != "X"
    titles = None if is_embedding else data.feature_names
    names = names_of(titles or range(1, data.values.shape[1] + 1))
    levels = {}
    if data.is_irregular and not is_sparse(data.values):
        for at, (_, column) in enumerate(pd.DataFrame(data.values).infer_objects().items()):
            if column.dtype.kind not in "biufmM":
                words = column.cat.categories.to_series() if hasattr(column, "cat") else column
                levels[at] = [*dict.fromkeys(filter(None, as_text(words).distinct))]
    return Columns(names, levels, is_named=titles is not None)


def _as_codes(data: Dataset) -> tuple[Array, list[int]]:
    """The rows, and which of their columns are unordered categories."""
    frame = pd.DataFrame(data.values).infer_objects()
    is_scale = [kind.kind in "biufmM" or getattr(kind, "ordered", False) for kind in frame.dtypes]
    unordered = np.flatnonzero(np.logical_not(is_scale)).tolist()
    if data.recipe:
        return frame.to_numpy(float, na_value=np.nan), unordered
    return columns_as_given(data).read(Table(frame), range(frame.shape[1])), unordered
