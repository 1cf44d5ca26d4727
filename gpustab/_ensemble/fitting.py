"""From data to an Ensemble: the only expensive step."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpustab._ensemble.checkpoint import Checkpoint, open_checkpoint
from gpustab._ensemble.collector import Collector
from gpustab._ensemble.ensemble import Ensemble
from gpustab._ensemble.foreign import read_reference
from gpustab._ensemble.job import Batch, Job, joined_backends, plan_job
from gpustab._ensemble.mending import Mender
from gpustab._ensemble.places import Local, Remote, place_for
from gpustab._ensemble.storage import check_reference
from gpustab._ensemble.undrawn import Snapshot, put_off_labelling
from gpustab._runtime.data import item_names
from gpustab._runtime.errors import warn
from gpustab._runtime.labels import warn_if_reordered
from gpustab._runtime.progress import progress_bar
from gpustab._version import __version__


def fit_ensemble(
    X: Any,
    n_clusters: int | None = None,
    *,
    y: Any = None,
    groups: Any = None,
    reference: Any = None,
    clusterer: Any = "kmeans",
    resampler: Any = "bootstrap",
    n_replicates: int = 1000,
    label_undrawn: bool = False,
    backend: str = "auto",
    n_jobs: int | None = -1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    random_state: Any = None,
) -> Ensemble:
    """Cluster the data, and many resamples of it.

    Parameters
    ----------
    X : (n, d) array-like, DataFrame, sparse matrix, CuPy array or cuDF frame
        A row per item. It is neither scaled nor changed.
    n_clusters : int, optional
        Overrides the clusterer's own. A clusterer given by name needs it.
    y : (n,) array-like, optional
        Known classes, for a classifier or a stratified resampler.
    groups : (n,) array-like, optional
        Items of one group, such as repeated measures of a subject, are drawn together.
    reference : (n,) array-like, optional
        Your own clustering of the full data, whose cores are sought; -1 is noise.
    clusterer : str, estimator or function
        "kmeans", "hclust", "pam", "tkmeans", "tclust", "svm" or "random_forest"; an object from
        `gpustab.clusterers`; a scikit-learn or cuML estimator or pipeline; or a function from rows
        to labels, which also gets ``n_clusters`` and ``random_state`` if it has those parameters.
    resampler : str or object from `gpustab.resamplers`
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
        ``n_replicates`` extends it. With no ``random_state``, its seed is used.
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
    job = plan_job(
        X,
        n_clusters,
        y=y,
        groups=groups,
        clusterer=clusterer,
        resampler=resampler,
        n_replicates=n_replicates,
        label_undrawn=label_undrawn,
        backend=backend,
        n_jobs=n_jobs,
        random_state=random_state,
        client=client,
    )
    warn_if_reordered("reference", reference, item_names(X))
    return fit_job(
        job,
        job.demand.n_replicates,
        Snapshot(),
        names=item_names(X),
        reference=reference,
        progress=progress,
        checkpoint=checkpoint,
        may_adopt_seed=random_state is None,
        client=client,
    )


def fit_job(
    job: Job,
    n_replicates: int,
    snapshot: Snapshot,
    *,
    names: Any,
    reference: Any = None,
    progress: bool | None,
    checkpoint: str | os.PathLike | None,
    may_adopt_seed: bool = False,
    client: Any,
) -> Ensemble:
    """`fit_ensemble`, once planned. Jobs on the same data may share a ``snapshot``."""
    collector = Collector(n_replicates, job.n_items, getattr(job.method, "n_clusters", 1))
    with (
        open_checkpoint(checkpoint, "fit_ensemble", job, may_adopt_seed) as (store, job),
        place_for(job, client, collector.n_bytes) as place,
        progress_bar(n_replicates, "Clustering replicates", progress) as advance,
    ):
        reference, cluster_names = fit_reference(place, reference, store)
        mend = Mender(place, n_replicates)
        for batch in store.finished_batches(n_replicates, job.n_items, mend) if store else ():
            collector.add(batch)
            advance(len(batch.replicates))

        def keep(batch: Batch) -> None:
            collector.add(batch)
            if store:
                store.add(batch)
            advance(len(batch.replicates))

        place.run(range(collector.failures.n_seen, n_replicates), keep)
    collector.failures.report()
    ensemble = Ensemble(
        _labels=collector.labels,
        _drawn_bits=collector.drawn_bits,
        _reference=reference,
        _cluster_names=cluster_names,
        _item_names=names,
        _settings=describe_job(job, collector.backends)
        | {
            "n_dropped": collector.failures.n_dropped,
            "n_failed_fits": collector.failures.n_failed_fits,
        },
        _numbers=np.array(collector.numbers),
    )
    if not collector.labels_all:
        put_off_labelling(ensemble, job, n_replicates, progress, snapshot)
    return ensemble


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
    place: Local | Remote, supplied: Any, checkpoint: Checkpoint | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The reference labels, and their names if the user supplied them."""
    job = place.job
    if supplied is not None:
        return read_reference(supplied, job.n_items)
    if not job.method.fits_full_data(job.problem):
        warn(
            f"{job.n_items:,} items are too many to cluster at once by distances, so the reference "
            f"was fitted on {job.problem.sample_size:,} of them and extended to the rest."
        )
    if checkpoint is None:
        return place.reference(), None
    labels = checkpoint.remember("reference", place.reference)
    check_reference(labels, job.n_items)
    return labels, None
