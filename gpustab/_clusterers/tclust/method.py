"""Trimmed clustering. Trimmed k-means is tclust with round clusters of equal weight."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpustab._backends.protocol import Parallelism
from gpustab._backends.rows import centred_frame, distinct_rows
from gpustab._clusterers.kmeans.method import check_enough_rows
from gpustab._clusterers.protocol import Footprint, Method, Problem, Samples
from gpustab._clusterers.tclust import concentration
from gpustab._clusterers.tclust.starts import run_starts
from gpustab._clusterers.tclust.voters import TrimmedGaussians
from gpustab._clusterers.voters.protocol import Fitted, Voters
from gpustab._data.dataset import Dataset
from gpustab._data.labels import NOISE
from gpustab._utils.checks import check_count, check_number
from gpustab._utils.limits import MAX_STARTS, check_limit
from gpustab._utils.memory import require_memory
from gpustab._utils.threads import stop_signal

_RANDOM_STARTS_PER_SPREAD = 5


@dataclass(frozen=True)
class TClust(Method):
    n_clusters: int
    trim: float = 0.05
    restriction: float = 50.0
    equal_weights: bool = False
    n_init: int = 50
    n_steps: int = 20

    name = "tclust"
    always_labels_all = True

    @property
    def trims(self) -> bool:
        return self.trim > 0

    def footprint(self, problem: Problem) -> Footprint:
        prepared, per_fit, _ = super().footprint(problem)
        shares = 8 * self.n_clusters * len(problem.X)
        return Footprint(prepared, per_fit + shares + self._scatter_bytes(problem.X))

    def _scatter_bytes(self, X: np.ndarray) -> int:
        if self.restriction == 1:
            return 0
        n_varying = int(np.count_nonzero(X.min(axis=0) < X.max(axis=0)))
        return 8 * (2 * int(self.n_clusters) + 1) * n_varying**2

    def check(self, problem: Problem) -> None:
        if not check_number("trim", self.trim, minimum=0) < 1:
            raise ValueError(f"trim is the share of rows to leave out, under 1; got {self.trim}")
        check_number("restriction", self.restriction, minimum=1)
        check_limit("The starts", check_count("n_init", self.n_init), MAX_STARTS)
        check_count("n_steps", self.n_steps)
        check_enough_rows(problem.X, check_count("n_clusters", self.n_clusters))
        require_memory(
            self._scatter_bytes(problem.X),
            f"tclust's scatter matrices of {problem.X.shape[1]:,} features",
            "Reduce the features by PCA, or use trimmed k-means.",
        )

    def prepare(self, problem: Problem) -> "TClustFitter":
        return TClustFitter(self, problem.X)

    def has_parameters(self, data: Dataset, alters_values: bool) -> bool:
        return not alters_values

    def voters(self, fitted: Fitted) -> Voters:
        if fitted.alters_values:
            return super().voters(fitted)
        return TrimmedGaussians.of(self.prepare(fitted.problem), fitted)


def trimmed_kmeans(
    n_clusters: int, trim: float = 0.05, n_init: int = 50, n_steps: int = 20
) -> TClust:
    return TClust(n_clusters, trim, 1.0, True, n_init, n_steps)


class TrimmedFit(NamedTuple):
    labels: np.ndarray
    objective: float
    """The log-likelihood of the kept rows."""


def _no_solution(n_samples: int, n_clusters: int) -> ValueError:
    return ValueError(
        f"tclust found no solution: of n_samples={n_samples}, those kept have no spread around "
        f"{n_clusters} centres. Ask for fewer clusters, or trim less. If a value is over 1e150 times "
        "the others' spread, remove it."
    )


class TClustFitter:
    parallelism: Parallelism = "threads"
    batch_size = 2

    def __init__(self, method: TClust, X: np.ndarray) -> None:
        self.method = method
        self.distinct = distinct_rows(X)
        self.frame = centred_frame(X)
        shape = len(self.distinct.first_item), len(self.frame.varying)
        self.rows = self.frame.enter(X, self.distinct.first_item, np.empty(shape))

    def fit(self, samples: Samples) -> list[np.ndarray | Exception]:
        fits = (self.fit_one(sample.counts, sample.seed) for sample in samples)
        return [fit if isinstance(fit, Exception) else fit.labels for fit in fits]

    def _workspace(
        self, counts: np.ndarray
    ) -> tuple[np.ndarray, concentration.Work, concentration.Scores, concentration.Settings]:
        """First come the distinct rows that are drawn."""
        method = self.method
        weights = self.distinct.weights(counts).astype(np.int64)
        drawn = np.flatnonzero(weights)
        # The small term keeps a product such as 100 * (1 - 0.07) from falling just short.
        n_kept = max(1, math.floor(weights.sum() * (1 - method.trim) + 1e-9))
        settings = concentration.Settings(
            n_kept, float(method.restriction), bool(method.equal_weights), int(method.n_steps)
        )
        scores = concentration.allocate_scores(self.rows[drawn])
        work = concentration.allocate_work(
            scores, weights[drawn], method.n_clusters, method.restriction == 1
        )
        return drawn, work, scores, settings

    def gaussians_of(
        self, counts: np.ndarray, labels: np.ndarray
    ) -> tuple[concentration.Gaussians, float]:
        """Those of a finished fit, from its labels, and the lowest score that it keeps."""
        drawn, work, scores, settings = self._workspace(counts)
        is_member = labels[self.distinct.first_item[drawn]] == np.arange(len(work.masses))[:, None]
        work.shares[:, : len(drawn)] = is_member * work.counts[: len(drawn)]
        work.changed[:] = True
        # Of the row that ties with the last kept one, only some copies were kept.
        if (n_over := work.shares.sum() - settings.n_kept) > 0:
            model = concentration.allocate_gaussians(work)
            shares = work.shares.copy()
            concentration.fit_shares(work, scores, settings, model)
            last = np.where(shares.sum(axis=0) > n_over, scores.best, np.inf).argmin()
            shares[shares[:, last].argmax(), last] -= min(n_over, shares[:, last].max())
            work.shares[:] = shares
            work.changed[:] = True
        model = concentration.allocate_gaussians(work)
        return model, concentration.fit_shares(work, scores, settings, model)

    def fit_one(self, counts: np.ndarray, seed: int) -> TrimmedFit | Exception:
        method = self.method
        _, n_features = self.rows.shape
        drawn, work, scores, settings = self._workspace(counts)
        work.random_state[0] = seed
        model = concentration.allocate_gaussians(work)
        n_starts = int(method.n_init), math.ceil(method.n_init / _RANDOM_STARTS_PER_SPREAD)
        objective, cutoff, was_spread, began = run_starts(
            work, scores, settings, model, n_starts, stop_signal()
        )
        if not math.isfinite(objective):
            return _no_solution(len(work.draws), method.n_clusters)
        # Repeating the best start is cheaper than copying the model at every improvement.
        work.random_state[0] = began
        run_starts(work, scores, settings, model, (0, 1) if was_spread else (1, 0), stop_signal())
        if not work.spreads.any():
            if np.count_nonzero(scores.best[: len(drawn)] >= cutoff) > method.n_clusters:
                return _no_solution(len(work.draws), method.n_clusters)  # Their spread underflowed.
            objective = math.inf
        scores = concentration.allocate_scores(self.rows)
        concentration.score_rows(model, scores)
        labels = np.where(scores.best >= cutoff, scores.labels, NOISE)[self.distinct.row_of_item]
        return TrimmedFit(
            labels, objective - settings.n_kept * n_features * math.log(self.frame.scale)
        )
