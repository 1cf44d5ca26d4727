"""From a job and its replicates to a model. No replicate is fitted again."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._clusterers.distances import METRICS_FOR_GAPS
from gpustab._clusterers.nearest import Space
from gpustab._clusterers.pam import PAM
from gpustab._clusterers.tclust.method import TClust
from gpustab._cores.cores import Cores
from gpustab._data.conversion import is_sparse, on_host
from gpustab._data.irregular import take_rows
from gpustab._data.labels import NOISE, own_names, unpack_drawn
from gpustab._ensemble.ensemble import Replicates, check_ensemble
from gpustab._files.known_columns import KnownColumns, names_of
from gpustab._files.recipe import Recipe
from gpustab._files.table import Table, as_text
from gpustab._fitting.job import Job
from gpustab._model.centres import Centres
from gpustab._model.gaussians import Gaussians
from gpustab._model.held import Held
from gpustab._model.items import DrawnItems, Medoids, medoids_of
from gpustab._model.parts import Parts
from gpustab._model.spans import Span
from gpustab._model.tally import Matching
from gpustab._model.voters import ABSENT
from gpustab._scores.jaccard import jaccard_and_sums
from gpustab._scores.valleys import matched_numbers
from gpustab._utils.threads import map_threads
from gpustab._voting.votes import Votes

Array = np.ndarray

_ALPHA_OF_VOTES = 0.1
# Their ranges or covariances come from all the rows.
_FITTED_METRICS = ("gower", "seuclidean", "mahalanobis")


class Outcome(NamedTuple):
    """The clustering that new rows are to join."""

    replicates: Replicates
    clusters: Array
    n_clusters: int
    names: Any
    alpha: float
    settings: dict[str, Any]
    cores: Cores | None

    @classmethod
    def of_cores(cls, cores: Cores) -> "Outcome":
        ensemble = check_ensemble(cores.ensemble)
        clusters = cores.reference, ensemble.n_clusters, own_names(ensemble.cluster_names)
        return cls(ensemble.replicates, *clusters, cores.alpha, ensemble.settings, cores)

    @classmethod
    def of_votes(cls, votes: Votes, replicates: Replicates) -> "Outcome":
        names = None if votes.cluster_names is None else votes._shown_names
        voted = Replicates(*(own[: votes.n_replicates] for own in replicates))
        clusters = votes.labels, votes.probabilities.shape[1], names
        return cls(voted, *clusters, _ALPHA_OF_VOTES, votes._settings, None)

    @property
    def has_lone_item(self) -> bool:
        """The centre of a cluster of one is that item's row."""
        return 1 in np.bincount(self.clusters[self.clusters >= 0])


def has_parameters(job: Job) -> bool:
    """Whether its replicates can vote without rows of the data."""
    is_tclust = isinstance(job.method, TClust) and not job.demand.alters_values
    return is_tclust or (job.method.is_kmeans and not job.data.is_irregular)


def make_parts(job: Job, outcome: Outcome, space: Space, recipe: Recipe | None = None) -> Parts:
    """With no ``recipe``, new rows are expected as the job's were."""
    job = job._replace(seed=outcome.settings["seed"])  # It may have come from a checkpoint.
    recipe = recipe or _plain_recipe(job, space)
    recipe = recipe._replace(basis=job.data.scanpy.basis if job.data.scanpy else None)
    voters: Any
    if has_parameters(job):
        X, method = job.data.matrix, job.method
        given = job, X, outcome.replicates, outcome.has_lone_item
        voters = Gaussians.of(method, *given) if isinstance(method, TClust) else Centres.of(*given)
        span = Span.about_means(X, outcome.clusters)
    else:
        voters, span = _through_items(job, outcome, space, recipe)
    n_more = outcome.n_clusters - span.limits.shape[1]  # The last clusters of votes may be empty.
    span = span._replace(
        limits=np.pad(span.limits, [(0, 0), (0, n_more)]),
        means=None if span.means is None else np.pad(span.means, [(0, n_more), (0, 0)]),
    )
    return Parts(
        recipe,
        voters,
        _matching(outcome, voters.n_replicates, job.problem.n_threads),
        span,
        outcome.alpha,
        np.bincount(outcome.clusters + 1, minlength=outcome.n_clusters + 1),
        None if outcome.names is None else pd.Series(outcome.names).tolist(),
        outcome.settings,
    )


def _encodes(job: Job, space: Space) -> bool:
    """Whether words are ours to read. A user's steps or metric get them as they came."""
    is_ours = not (space.steps or callable(space.metric))
    return job.data.is_irregular and is_ours and not is_sparse(job.problem.X)


def _frame_of(job: Job) -> pd.DataFrame:
    return pd.DataFrame(job.problem.X).infer_objects()


def _plain_recipe(job: Job, space: Space) -> Recipe:
    names, levels = job.data.feature_names, {}
    if _encodes(job, space):
        for at, (_, column) in enumerate(_frame_of(job).items()):
            if column.dtype.kind not in "biufmM":
                own = column.cat.categories.to_series() if hasattr(column, "cat") else column
                levels[at] = [*dict.fromkeys(filter(None, as_text(own).distinct))]
    columns = KnownColumns(names_of(names or range(1, job.problem.X.shape[1] + 1)), levels)
    return Recipe(columns, is_named=names is not None)


def _through_items(job: Job, outcome: Outcome, space: Space, recipe: Recipe) -> tuple[Any, Span]:
    X, categories, items = on_host(job.problem.X), [], np.arange(job.data.n_items)
    if job.method.is_pipeline and not job.method.runs_users_code:  # Our SVM only standardises.
        space = Space(metric="seuclidean")
    if _encodes(job, space):
        frame, space = _frame_of(job), space._replace(metric=space.metric_for(X))
        is_ranked = [getattr(kind, "ordered", False) for kind in frame.dtypes]
        categories = [at for at in recipe.columns.levels if not is_ranked[at]]
        if recipe.reading:  # The command has made codes of them.
            X = frame.to_numpy(float, na_value=np.nan)
        else:
            X = recipe.columns.read(Table(frame), range(frame.shape[1]))
    rows = X if space.takes == "features" else None
    held = Held(space, rows, items, np.array(categories, int))
    voters: Medoids | DrawnItems
    if isinstance(job.method, PAM) and not job.demand.alters_values:
        medoids = medoids_of(job.method, job, outcome.replicates)
        held = held._replace(candidates=(items := np.unique(medoids[medoids >= 0])))
        if rows is not None and space.metric not in (*_FITTED_METRICS, *METRICS_FOR_GAPS):
            held = held._replace(rows=take_rows(rows, items), candidates=np.arange(len(items)))
        voters = Medoids(held, np.where(medoids >= 0, np.searchsorted(items, medoids), -1))
    else:
        voters = DrawnItems.of(held, outcome.replicates)
    groups = np.arange(job.data.n_items) if job.data.groups is None else job.data.groups
    owners = np.append(groups, groups[items])
    return voters, Span.about_items(held, X, owners, outcome.clusters, job.problem.n_threads)


def _matching(outcome: Outcome, n_replicates: int, n_threads: int) -> Matching:
    """As in voting, labels and clusters are matched one to one. For votes, that is the core's home too."""
    labels, drawn_bits, _ = outcome.replicates
    stands_for = np.full((n_replicates, max(int(labels.max()), 0) + 1), NOISE, np.int32)
    homes = np.full((n_replicates, outcome.n_clusters), NOISE, np.int32)

    def match(row: int) -> None:
        drawn = np.where(unpack_drawn(drawn_bits[row], labels.shape[1]), labels[row], NOISE)
        numbers = matched_numbers(drawn, outcome.clusters, outcome.n_clusters)[:-1]
        stands_for[row, : len(numbers)] = numbers
        homes[row, numbers[numbers >= 0]] = np.flatnonzero(numbers >= 0)

    map_threads(match, range(n_replicates), n_threads)
    if (cores := outcome.cores) is not None:
        crossed = jaccard_and_sums(
            check_ensemble(cores.ensemble).table, cores.labels, False, n_threads
        )
        homes[:] = np.where(np.isnan(crossed.jaccard), ABSENT, crossed.homes)[:n_replicates]
    return Matching(stands_for, homes)
