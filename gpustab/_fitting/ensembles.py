"""From data to an Ensemble: the only expensive step."""

import os
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from gpustab._data.dataset import Dataset
from gpustab._data.dominance import dominant_features
from gpustab._data.labels import Reference, triviality, unpack_drawn
from gpustab._ensemble.ensemble import Ensemble
from gpustab._ensemble.storage import Stored, check_reference
from gpustab._fitting.checkpoints.dropped_replicates import Mender
from gpustab._fitting.checkpoints.folder import Checkpoint, open_checkpoint
from gpustab._fitting.checkpoints.proof import Claim
from gpustab._fitting.collector import Collector
from gpustab._fitting.job import Job, plan_job
from gpustab._fitting.options import Execution, Resampling
from gpustab._fitting.runner import Batch, Runner, joined_backends
from gpustab._fitting.undrawn import Snapshot, put_off_labelling
from gpustab._fitting.workers import Local, Remote, place_for
from gpustab._utils.errors import is_failed_fit, warn
from gpustab._utils.progress import progress_bar
from gpustab._version import __version__

_AGREEMENT = "reference_agreement"


def fit_ensemble(
    X: Any,
    n_clusters: int | None = None,
    *,
    y: Any = None,
    groups: Any = None,
    reference: Any = None,
    clusterer: Any = None,
    resampler: Any = "auto",
    n_replicates: int = 1000,
    label_undrawn: bool = False,
    backend: str = "auto",
    n_jobs: int | None = -1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    run_name: str | None = None,
    client: Any = None,
    random_state: Any = None,
) -> Ensemble:
    """Cluster the data, and many resamples of it.

    Parameters
    ----------
    X : (n, d) array-like, DataFrame, sparse matrix, CuPy array or cuDF frame
        A row per item. It is neither scaled nor changed.
    n_clusters : int, optional
        Overrides the clusterer's own. A clusterer given by name needs it, or a ``reference``.
    y : (n,) array-like, optional
        Known classes, for a classifier or a stratified resampler.
    groups : (n,) array-like, optional
        Items of one group, such as repeated measures of a subject, are drawn together.
    reference : (n,) array-like, optional
        Your own clustering of the full data, whose cores are sought; -1 is noise. Pass the method
        that made it as ``clusterer``, unless that was k-means.
    clusterer : str, estimator or function
        "kmeans" (the default), "hclust", "pam", "tkmeans", "tclust", "svm" or "random_forest"; an
        object from `gpustab.clusterers`; a scikit-learn or cuML estimator or pipeline; or a function
        from rows to labels, which also gets ``n_clusters`` and ``random_state`` if it has those
        parameters.
    resampler : str or object from `gpustab.resamplers`
        "auto" is the bootstrap where that suits the clusterer, and otherwise an 80% subsample.
    n_replicates : int
    label_undrawn : bool
        Label undrawn items now. Otherwise, unless it is nearly free, that waits until
        ``labels`` is first read, and may then cost a second fit of each replicate. Until then
        the ensemble keeps a copy of X; if memory is too short for that, it does not wait.
    backend : {"auto", "cupy", "cuda", "numba", "numpy"}
        "auto" takes the GPU, as "cupy", where it expects twice the CPU's speed, and finishes on
        the CPU if the GPU fails. "cuda" clusters with cuML.
    n_jobs : int or None
        Cores to use; -1 is all. The result does not depend on it.
    progress : bool, optional
        By default, long work shows a bar in terminals and notebooks only.
    checkpoint : path, optional
        A folder for finished replicates. The same call resumes from it, and a larger
        ``n_replicates`` extends it. With no ``random_state``, its seed is used. A clusterer of your
        own must give a few of the stored replicates again.
    run_name : str, optional
        For a clusterer that does not repeat itself from a seed. By giving a checkpoint the same
        name, you vouch that the clusterer is the same, and nothing is fitted to check it.
    client : distributed.Client, optional
        Fit on the workers of a Dask cluster, with the same result.
    random_state : int, Generator, RandomState or None
        The seed that was used is kept in ``settings["seed"]``.

    Examples
    --------
    >>> import gpustab as gs
    >>> gs.fit_ensemble([[0], [1], [10], [11]], 2, n_replicates=100, random_state=0)
    Ensemble(100 replicates, 4 items, 2 clusters)
    """
    resampling = Resampling(
        clusterer, n_clusters, resampler, n_replicates, random_state, label_undrawn
    )
    if resampling.chooses_k:
        raise TypeError(
            'fit_ensemble needs a number of clusters. For "auto", use CoreClustering or select_k.'
        )
    execution = Execution(backend, n_jobs, progress, checkpoint, run_name, client)
    data = X if isinstance(X, Dataset) else Dataset.of(X, y, groups, reference)
    return fit_job(plan_job(data, resampling, execution))


def fit_job(job: Job, snapshot: Snapshot | None = None) -> Ensemble:
    """`fit_ensemble`, once planned. Jobs on the same data may share a ``snapshot``."""
    n_replicates, n_items = job.resampling.n_replicates, job.data.n_items
    collector = Collector(n_replicates, n_items, job.method.n_clusters or 1)
    with (
        open_checkpoint(job, "fit_ensemble") as (store, job),
        place_for(job, collector.n_bytes) as place,
        progress_bar(n_replicates, "Clustering replicates", job.execution.progress) as advance,
    ):
        if store:
            store.prove_replicates(place)
        reference, agreement = fit_reference(place, store)
        mend = Mender(place, n_replicates)
        for batch in store.finished_batches(n_replicates, n_items, mend) if store else ():
            collector.add(batch)
            advance(len(batch.replicates))

        def keep(batch: Batch) -> None:
            collector.add(batch)
            if store:
                store.add(batch)
            advance(len(batch.replicates))

        place.run(range(collector.failures.n_seen, n_replicates), keep)
    collector.failures.report()
    settings = describe_job(job, collector.backends) | agreement
    settings |= _dominance(job)
    settings["n_dropped"] = collector.failures.n_dropped
    settings["n_failed_fits"] = collector.failures.n_failed_fits
    arrays = collector.labels, collector.drawn_bits, reference.labels, np.array(collector.numbers)
    stored = Stored(*arrays, reference.cluster_names, job.data.item_names, settings, {})
    if collector.labels_all:
        return Ensemble(stored)
    return Ensemble(stored, put_off_labelling(stored, job, snapshot or Snapshot()))


def _dominance(job: Job) -> dict[str, str]:
    """Only where the clusterer is known to take the features in their own units."""
    method, data = job.method, job.data
    is_plain = method.takes == "features" and method.metric in ("euclidean", "manhattan")
    if not is_plain or method.is_pipeline or method.classifies or method.labels_undrawn_by_distance:
        return {}
    if data.is_irregular or data.is_on_device or not len(found := dominant_features(data.matrix)):
        return {}
    names = [repr(data.feature_names[at]) if data.feature_names else f"column {at}" for at in found]
    return {"dominant_features": ", ".join(names)}


def describe_job(job: Job, backends: Iterable[str] = ()) -> dict[str, Any]:
    """``backends`` fitted the batches. Dask workers and resumed runs may not use the job's own."""
    return {
        "seed": job.seed,
        "clusterer": repr(job.method),
        "resampler": repr(job.resampler),
        "backend": joined_backends(backends) or job.problem.backend,
        "version": __version__,
    } | ({"classifies": True} if job.method.classifies else {})


def fit_reference(
    place: Local | Remote, checkpoint: Checkpoint | None = None
) -> tuple[Reference, dict[str, float]]:
    """The reference. If the user supplied it, also the setting of its agreement."""
    job = place.job
    if (own := job.data.reference) is not None:
        return own, _agreement(place, own.labels, checkpoint)
    if not job.method.fits_full_data(job.problem):
        warn(
            f"{job.data.n_items:,} items are too many to cluster at once by distances, so the reference "
            f"was fitted on {job.problem.sample_size:,} of them and extended to the rest."
        )
    return Reference.numbered(_own_fit(place, checkpoint)), {}


def _own_fit(place: Local | Remote, checkpoint: Checkpoint | None) -> np.ndarray:
    fit = partial(place.once, Runner.reference)
    if checkpoint is None:
        return fit()
    labels = checkpoint.remember("reference", fit, lambda stored: [Claim(stored, fit)])
    check_reference(labels, place.job.data.n_items)
    return labels


def _agreement(
    place: Local | Remote, reference: np.ndarray, checkpoint: Checkpoint | None
) -> dict[str, float]:
    """The adjusted Rand index of the clusterer's own fit, in which noise is one more cluster."""
    if triviality(reference):
        return {}
    from sklearn.metrics import adjusted_rand_score

    # Small resamples are chosen where a fit of all the items would cost too much.
    if 2 * place.job.problem.sample_size > place.job.data.n_items:
        try:
            return {_AGREEMENT: adjusted_rand_score(reference, _own_fit(place, checkpoint))}
        except Exception as error:
            if not is_failed_fit(error):
                raise
    first: list[Batch] = []
    place.run(range(1), first.append)
    if not len(drawn := np.flatnonzero(unpack_drawn(first[0].drawn_bits[0], len(reference)))):
        return {}
    return {_AGREEMENT: adjusted_rand_score(reference[drawn], first[0].labels[0, drawn])}
