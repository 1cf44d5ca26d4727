"""``select`` and ``select_k``, which plan their candidates and have them compared."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from gpustab._data.dataset import Dataset
from gpustab._fitting.intake import dataset_for
from gpustab._fitting.options import Execution, Resampling
from gpustab._selection import feasibility
from gpustab._selection.candidates import Name, line_up
from gpustab._selection.comparison import Question, compare
from gpustab._selection.copies import with_copies_as_groups
from gpustab._selection.grid import grid, ladder_of, numbers_of_clusters
from gpustab._selection.growth import Ladder
from gpustab._selection.selection import Selection
from gpustab._utils.limits import MAX_DEFAULT_K

N_REPLICATES = 200


def select(
    X: Any,
    candidates: Mapping[str, Any],
    criterion: str | Sequence[str] = "auto",
    *,
    null_test: bool | None = None,
    alpha: float = 0.1,
    y: Any = None,
    groups: Any = None,
    prepare: Any = None,
    use_rep: str | None = None,
    resampler: Any = "auto",
    n_replicates: int = N_REPLICATES,
    backend: str = "auto",
    n_jobs: int | None = -1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    run_name: str | None = None,
    client: Any = None,
    random_state: Any = None,
) -> Selection:
    """Choose among any clusterers, such as Leiden's resolutions. All see the same resamples.

    Parameters
    ----------
    candidates : dict
        From a name to a clusterer, as in `fit_ensemble`. `grid` makes one.
    criterion : str or list of str
        As in `select_k`. "gap", "jump", "slope" and "prediction_strength" need a grid of the number of
        clusters alone.
    resampler : str or object from `gpustab.resamplers`
        "auto" is the bootstrap if that suits every candidate, and otherwise an 80% subsample.
    null_test, alpha, n_replicates
        As in `select_k`.
    X, y, groups, prepare, use_rep, backend, n_jobs, progress, checkpoint, run_name, client, random_state
        As in `fit_ensemble`. A checkpoint may be resumed with other candidates and criteria.

    Returns
    -------
    Selection

    Examples
    --------
    >>> import gpustab as gs
    >>> X, _ = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> gs.select(X, gs.grid("leiden", resolution=[0.5, 4]), random_state=0).best
    'resolution=0.5'
    """
    feasibility.check_named(candidates)
    question = Question.of(criterion, null_test, alpha, n_replicates)
    data = dataset_for(X, [*candidates.values()], prepare, use_rep, y=y, groups=groups)
    resampling = Resampling(None, None, resampler, n_replicates, random_state)
    execution = Execution(backend, n_jobs, progress, checkpoint, run_name, client)
    ks = numbers_of_clusters(candidates)
    return _choose(data, candidates, ks, question, resampling, execution, ladder_of(candidates))


def select_k(
    X: Any,
    k_values: Iterable[int] | None = None,
    criterion: str | Sequence[str] = "auto",
    *,
    null_test: bool | None = None,
    alpha: float = 0.1,
    y: Any = None,
    groups: Any = None,
    clusterer: Any = "kmeans",
    prepare: Any = None,
    use_rep: str | None = None,
    resampler: Any = "auto",
    n_replicates: int = N_REPLICATES,
    backend: str = "auto",
    n_jobs: int | None = -1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    run_name: str | None = None,
    client: Any = None,
    random_state: Any = None,
) -> Selection:
    """Score each candidate number of clusters. The same resamples serve every k and criterion.

    Parameters
    ----------
    k_values : iterable of int, optional
        The candidates, each at least 2. By default 2 to 10, and higher ones while the default rule's
        score still gains. One that cannot be fitted is left out, with a warning.
    criterion : str or list of str
        The first decides. "auto" takes the k with the most information that comes back in the
        resamples, or 1 if there is no evidence of clusters. Its score is in ``evidence``, and its column
        of ``scores`` is "normalized_instability". Lower is better for that and "instability" (each also
        with the ending "_model_free"), "pair_jaccard", "critical", "weak_fraction" and "pac";
        higher for "silhouette", "cic", "gap", "jump", "slope" and "prediction_strength".
    null_test : bool, optional
        If True, cluster Gaussian, uniform and shuffled data as X is clustered, and answer 1 if
        ``p_value > 0.05``. That makes up to 4,720 more fits for each k. By default "auto" makes the
        quick test of mixing instead, and False turns that off too.
    alpha : float
        For "weak_fraction".
    n_replicates : int
        Resamples for each k. Instability compares them two by two.
    X, y, groups, clusterer, prepare, use_rep, resampler
        As in `fit_ensemble`.
    backend, n_jobs, progress, checkpoint, run_name, client, random_state
        As in `fit_ensemble`. A checkpoint may be resumed with other candidates and criteria.

    Returns
    -------
    Selection

    Examples
    --------
    >>> import gpustab as gs
    >>> X, _ = gs.datasets.make_gaussians_on_circle(random_state=0)
    >>> gs.select_k(X, range(2, 7), random_state=0).best_k
    3
    """
    ks = None if k_values is None else feasibility.check_candidates(k_values)
    question = Question.of(criterion, null_test, alpha, n_replicates)
    data = dataset_for(X, [clusterer], prepare, use_rep, y=y, groups=groups)
    resampling = Resampling(clusterer, None, resampler, n_replicates, random_state)
    execution = Execution(backend, n_jobs, progress, checkpoint, run_name, client)
    return _choose_k(data, ks, question, resampling, execution)


def choose(data: Dataset, resampling: Resampling, execution: Execution, has_k: bool) -> Selection:
    """By the default rule, among the default candidates of the ``resampling``'s clusterer."""
    question = Question.of(
        "auto", None, 0.1, min(max(resampling.n_asked or N_REPLICATES, 2), N_REPLICATES)
    )
    if has_k:
        return _choose_k(data, None, question, resampling, execution)
    candidates = grid(resampling.clusterer)
    resampling = replace(resampling, clusterer=None)
    return _choose(data, candidates, {}, question, resampling, execution, ladder_of(candidates))


def _choose_k(
    data: Dataset,
    ks: Sequence[int] | None,
    question: Question,
    resampling: Resampling,
    execution: Execution,
) -> Selection:
    names = {k: k for k in ks or feasibility.DEFAULT_CANDIDATES}
    clusterers = dict.fromkeys(names, resampling.clusterer)
    ladder = Ladder("n_clusters", list(names), MAX_DEFAULT_K, lambda k: (k, resampling.clusterer))
    return _choose(data, clusterers, names, question, resampling, execution, None if ks else ladder)


def _choose(
    data: Dataset,
    clusterers: Mapping[Name, Any],
    ks: Mapping[Name, int],
    question: Question,
    resampling: Resampling,
    execution: Execution,
    ladder: Ladder | None,
) -> Selection:
    """Candidates that the user left to us come with a ``ladder``."""
    if question.uses_rule:
        data = with_copies_as_groups(data, execution)
    if not ks:
        feasibility.check_need_no_k(question.criteria)
    has_ensembles = not ks or feasibility.makes_ensembles(question.criteria)
    n_fitted = question.n_replicates if has_ensembles else 1
    resampling = replace(
        resampling, n_clusters=None, n_asked=n_fitted, label_undrawn=question.labels_undrawn
    )
    lineup = line_up(data, clusterers, ks, resampling, execution)
    if ladder and ks:
        ladder = ladder._replace(limit=feasibility.most_clusters(lineup.common))
        lineup = feasibility.those_that_suit(lineup, ks, ladder.limit)
    feasibility.check_lineup(lineup, question.criteria, bool(question.null_test), n_fitted)
    return compare(lineup, question, ladder)
