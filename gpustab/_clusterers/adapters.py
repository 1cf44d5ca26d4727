"""What users' own clusterers share, and those that are plain functions."""

import inspect
import random
import warnings
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import parallel_config

from gpustab._backends.protocol import Parallelism
from gpustab._clusterers.nearest import Space, label_by_nearest
from gpustab._clusterers.protocol import Footprint, Method, Problem, Sample, Samples
from gpustab._data.conversion import is_sparse
from gpustab._data.dataset import Dataset
from gpustab._data.irregular import size_in_bytes, take_rows
from gpustab._data.labels import NOISE, as_vector, encode_labels

_MAX_TRIAL_ROWS = 1000


class RowsFit(NamedTuple):
    labels: Any
    extension: Callable[[np.ndarray], Any] | Space
    """What labels the items with the given numbers; or where they take the nearest one's label."""
    model: Any = None


class Adapter(Method):
    parallelism: Parallelism = "processes"
    suits_bootstrap = False
    runs_users_code = True

    @property
    def may_take_irregular(self) -> bool:
        return self.runs_users_code and self.takes == "features" and self.connectivity is None

    def accept(self, data: Dataset) -> Dataset:
        """Nothing but a trial can tell whether users' code takes sparse rows, words or NaN."""
        if not self.may_take_irregular or (as_given := data.irregular()) is None:
            return data.converted()
        if not (self.is_pipeline or is_sparse(as_given.values)):
            with suppress(ValueError, TypeError):  # Numbers that are merely stored as objects.
                return data.converted()
        if (failure := self._try(as_given)) is None:
            return as_given
        try:
            return data.converted()
        except (ValueError, TypeError) as error:
            if is_sparse(as_given.values):  # The fits will show the clusterer's own error.
                return as_given
            raise type(error)(
                f"{error} Given X as it is, the clusterer failed with {failure!r}."
            ) from failure

    def _try(self, data: Dataset) -> Exception | None:
        """On a sample that has the first row with a missing value."""
        rows = np.random.default_rng(0).permutation(data.n_items)[:_MAX_TRIAL_ROWS]
        if not is_sparse(data.values):
            rows = np.append(rows, np.asarray(pd.isna(data.values)).any(axis=1).argmax())
        rows = np.unique(rows)
        problem = Problem(data, "numba", len(rows))
        try:
            with (
                seeded_globally(0),
                parallel_config("sequential"),
                warnings.catch_warnings(action="ignore"),
            ):
                _as_labels(self.fit_rows(problem, rows, 0).labels, len(rows))
        except Exception as error:
            return error
        return None

    def fit_rows(self, problem: Problem, rows: np.ndarray, seed: int) -> RowsFit:
        raise NotImplementedError

    def fit_sample(self, problem: Problem, sample: Sample) -> tuple[np.ndarray, Any]:
        """A label for each item, and the fitted model."""
        rows = sample.rows
        undrawn = np.flatnonzero(sample.counts == 0)
        # The replicates already fill the cores.
        with seeded_globally(sample.seed), parallel_config("sequential"):
            found, extension, model = self.fit_rows(problem, rows, sample.seed)
            found = _as_labels(found, len(rows))
            if sample.label_all and not isinstance(extension, Space) and len(undrawn):
                rows = np.append(rows, undrawn)
                found = np.append(found, _as_labels(extension(undrawn), len(undrawn)))
            labels = np.full(len(sample.counts), NOISE)
            if found.dtype.kind in "iu" and found.max() < len(labels):
                labels[rows] = np.maximum(found.astype(np.int64), NOISE)
            else:
                labels[rows] = encode_labels(found)[0]
            if sample.label_all and isinstance(extension, Space):
                # Steps and metrics that look at all the rows see them with their copies, as the fit did.
                drawn = np.flatnonzero(sample.counts) if extension.is_plain else rows
                label_by_nearest(labels, drawn, partial(extension.nearest, problem.X))
        return labels, model

    def footprint(self, problem: Problem) -> Footprint:
        """A fit is assumed to take two copies of its sample."""
        n_items = problem.data.n_items
        copies = 2 * problem.sample_size * size_in_bytes(problem.X) // n_items
        return Footprint(0, copies + 40 * n_items)

    def prepare(self, problem: Problem) -> "AdapterFitter":
        return AdapterFitter(self, problem)


class Function(Adapter):
    """Also gets the number of clusters and a seed, if it has parameters for them."""

    is_opaque = True

    def __init__(self, function: Callable[..., Any], n_clusters: int | None) -> None:
        self.function = function
        self.n_clusters = n_clusters
        parameters = inspect.signature(function).parameters
        self.seed_name = first_of(("random_state", "seed"), parameters)
        k_name = first_of(("n_clusters", "k"), parameters)
        if k_name is None and n_clusters is not None:
            raise ValueError(
                "The clusterer function has no parameter n_clusters or k; add one, or leave n_clusters out"
            )
        self.options = {} if k_name is None or n_clusters is None else {k_name: n_clusters}

    def fit_rows(self, problem: Problem, rows: np.ndarray, seed: int) -> RowsFit:
        seeding = {self.seed_name: seed} if self.seed_name else {}
        given = Space(is_one_column=problem.data.is_one_column).as_given(take_rows(problem.X, rows))
        return RowsFit(self.function(given, **self.options, **seeding), Space())

    @property
    def identity(self) -> Any:
        return object(), self.options  # Nothing of the function itself can be compared.

    def __repr__(self) -> str:
        function = self.function
        options = dict[str, Any](self.options)
        if isinstance(function, partial):
            plain = {key: value for key, value in function.keywords.items() if np.isscalar(value)}
            function = function.func
            options = plain | options
        name = getattr(function, "__qualname__", type(function).__name__)
        return f"{name}({', '.join(f'{key}={value}' for key, value in options.items())})"


class AdapterFitter:
    batch_size = 1

    def __init__(self, adapter: Adapter, problem: Problem) -> None:
        self.fit_sample = partial(adapter.fit_sample, problem)
        self.parallelism = adapter.parallelism

    def fit(self, samples: Samples) -> list[np.ndarray | Exception]:
        fits: list[np.ndarray | Exception] = []
        for sample in samples:
            try:
                fits.append(self.fit_sample(sample)[0])
            except MemoryError:
                raise
            except Exception as error:  # The paper's rule retries a fit however it failed.
                fits.append(error)
        return fits


def first_of(names: Iterable[str], known: Container[str]) -> str | None:
    return next((name for name in names if name in known), None)


def _as_labels(labels: Any, n_rows: int) -> np.ndarray:
    return as_vector("The clusterer's result", labels, n_rows)


@contextmanager
def seeded_globally(seed: int) -> Iterator[None]:
    """Code that takes no seed draws from these two streams. The user's own states come back."""
    states = np.random.get_state(), random.getstate()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(states[0])  # noqa: NPY002
        random.setstate(states[1])
