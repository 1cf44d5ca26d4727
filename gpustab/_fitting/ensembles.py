"""From data to an Ensemble: the only expensive step."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import cache, partial
from typing import Any

import numpy as np

from gpustab._clusterers.family import Family
from gpustab._data.dataset import Dataset
from gpustab._data.dominance import dominant_features
from gpustab._data.groups import clusters_of_one_group
from gpustab._data.irregular import size_in_bytes
from gpustab._data.labels import Reference, triviality, unpack_drawn
from gpustab._ensemble.ensemble import Ensemble
from gpustab._ensemble.records import MethodFacts, Provenance
from gpustab._ensemble.storage import Stored, check_reference
from gpustab._fitting.checkpoints.dropped_replicates import Mender
from gpustab._fitting.checkpoints.folder import Checkpoint, open_checkpoint
from gpustab._fitting.checkpoints.proof import Claim
from gpustab._fitting.collector import Collector
from gpustab._fitting.forecast import Forecast, announce_delay
from gpustab._fitting.intake import dataset_for
from gpustab._fitting.job import USUAL_REPLICATES, Job, plan_job
from gpustab._fitting.options import Execution, Resampling
from gpustab._fitting.runner import Batch, Runner, joined_backends
from gpustab._fitting.snapshot import Snapshot
from gpustab._fitting.undrawn import put_off_labelling
from gpustab._fitting.workers import Member, Place, place_for
from gpustab._separation.coordinates import SAMPLE_BYTES
from gpustab._separation.gaps import measure_gaps
from gpustab._utils.errors import is_failed_fit, warn
from gpustab._utils.memory import has_room
from gpustab._utils.progress import progress_bar
from gpustab._version import __version__


def fit_ensemble(
    X: Any,
    n_clusters: int | None = None,
    *,
    y: Any = None,
    groups: Any = None,
    reference: Any = None,
    clusterer: Any = None,
    prepare: Any = None,
    use_rep: str | None = None,
    resampler: Any = "auto",
    n_replicates: int | None = None,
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
    X : (n, d) array-like, frame, sparse matrix or AnnData
        A row per item, on the host or on a GPU. It is never changed.
    n_clusters : int, optional
        Overrides the clusterer's own. Most of those given by name need it, or a ``reference``.
    y : (n,) array-like, optional
        Known classes, for a classifier or a stratified resampler.
    groups : (n,) array-like, optional
        Items of one group, such as repeated measures of a subject, are drawn together.
    reference : (n,) array-like, optional
        Your own clustering of the full data, whose cores are sought; -1 is noise. Pass the method
        that made it as ``clusterer``, unless that was k-means, or scanpy's Leiden in an AnnData.
    clusterer : str, estimator or function
        "kmeans" (the default), "hclust", "pam", "tkmeans", "tclust", "gmm", "leiden", "hdbscan", "svm" or
        "random_forest"; an object from `gpustab.clusterers`; a scikit-learn or cuML estimator or
        pipeline; or a function from rows to labels, which also gets ``n_clusters`` and
        ``random_state`` if it has those parameters.
    prepare : Preparation, optional
        Fitted once to X, which is otherwise clustered as it is. With it or an AnnData, ``y``, ``groups``
        and ``reference`` may name a column.
    use_rep : str, optional
        Of an AnnData, "X" or a key of ``obsm``. By default the embedding and components that scanpy's
        neighbour graph used; with no graph, "X_pca" if it exists and there are over 50 variables.
    resampler : str or object from `gpustab.resamplers`
        "auto" is the bootstrap where that suits the clusterer, and otherwise an 80% subsample.
    n_replicates : int, optional
        By default 1,000, which on large jobs falls as far as 200.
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

    Returns
    -------
    Ensemble
        Every analysis starts from it.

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
            f'fit_ensemble needs a number of clusters. For "{n_clusters}", use CoreClustering or select_k.'
        )
    execution = Execution(backend, n_jobs, progress, checkpoint, run_name, client)
    data = dataset_for(X, [clusterer], prepare, use_rep, y=y, groups=groups, reference=reference)
    return fit_job(plan_job(data, resampling, execution))


def fit_job(job: Job) -> Ensemble:
    return fit_family([job], Snapshot())[0]


def fit_family(
    jobs: Sequence[Job], snapshot: Snapshot, forecast: Forecast | None = None
) -> list[Ensemble]:
    """The jobs differ only in their checkpoints, and in methods that are of one family."""
    is_alone = len(jobs) == 1
    with ExitStack() as stack:
        fits = [_Fit(*stack.enter_context(open_checkpoint(job, "fit_ensemble"))) for job in jobs]
        whole = fits[0].job
        n_replicates = whole.n_replicates
        announce_delay(whole)
        if not is_alone:
            whole = whole._replace(method=Family([job.method for job in jobs]))
        place = stack.enter_context(place_for(whole, sum(fit.collector.n_bytes for fit in fits)))
        n_fits = len(jobs) * n_replicates
        bar = progress_bar(n_fits, "Clustering replicates", whole.execution.progress)
        advance = stack.enter_context(bar)
        references = cache(partial(place.once, Runner.reference))
        for index, fit in enumerate(fits):
            fit.resume(place if is_alone else Member(fit.job, index, place, references), advance)

        missing = range(min(fit.collector.failures.n_seen for fit in fits), n_replicates)
        pace = forecast or Forecast(n_fits)
        pace.restart(len(jobs) * missing.start)

        def keep(batch: Batch) -> None:
            for index, fit in enumerate(fits):
                advance(fit.keep(batch if is_alone else batch.of_member(index)))
            pace.advance(fits[0].job, len(jobs) * len(batch.replicates))

        place.run(missing, keep, fits[0].collector.room if is_alone else None)
    return [fit.ensemble(snapshot) for fit in fits]


class _Fit:
    """An ensemble in the making."""

    def __init__(self, store: Checkpoint | None, job: Job) -> None:
        self.store = store
        self.job = job
        self.collector = Collector(job.n_replicates, job.data.n_items, job.method.n_clusters or 1)

    def resume(self, place: Place, advance: Callable[[int], object]) -> None:
        """Fit the reference, and take what the checkpoint has."""
        if self.store:
            self.store.prove_replicates(place)
        self.reference, self.agreement = fit_reference(place, self.store)
        if not self.store:
            return
        n_replicates = self.job.n_replicates
        mend = Mender(place, n_replicates)
        for batch in self.store.finished_batches(n_replicates, self.job.data.n_items, mend):
            self.collector.add(batch)
            advance(len(batch.replicates))

    def keep(self, batch: Batch) -> int:
        """Return how many replicates were new."""
        if (batch := batch.tail(self.collector.failures.n_seen)).replicates:
            self.collector.add(batch)
            if self.store:
                self.store.add(batch)
        return len(batch.replicates)

    def ensemble(self, snapshot: Snapshot) -> Ensemble:
        job, collector = self.job, self.collector
        collector.failures.report()
        provenance = provenance_of(job, collector.backends)._replace(
            reference_agreement=self.agreement,
            n_dropped=collector.failures.n_dropped,
            n_failed_fits=collector.failures.n_failed_fits,
        )
        labels, names, _ = self.reference
        colours = job.data.scanpy and job.data.scanpy.colours_of(labels)
        groups = None if job.data.are_groups_copies else job.data.groups
        origin = job.data.origin._replace(colours=colours or (), groups=groups)
        if not origin.feature_names and job.data.was_frame:
            origin = origin._replace(feature_names=[*map(str, job.data.feature_names or ())])
        arrays = collector.labels, collector.drawn_bits, labels, np.array(collector.numbers)
        stored = Stored(*arrays, names, job.data.item_names, provenance, origin)
        stored = stored._replace(of_one_group=clusters_of_one_group(labels, groups))
        labeller = None if collector.labels_all else put_off_labelling(stored, job, snapshot)
        measure = partial(measure_gaps, snapshot.geometry(job))
        if has_room(min(size_in_bytes(job.problem.X), SAMPLE_BYTES)):  # For its sample of the rows.
            return Ensemble(stored, labeller, measure)
        return Ensemble(stored._replace(gaps=measure(Ensemble(stored))), labeller)


def provenance_of(job: Job, backends: Iterable[str] = ()) -> Provenance:
    """``backends`` fitted the batches. Dask workers and resumed runs may not use the job's own."""
    method = job.method
    metric = method.geometry.metric
    facts = MethodFacts(
        name=method.name,
        has_k=method.has_k and not method.classifies,
        takes=method.takes,
        metric=metric if isinstance(metric, str) and not method.is_opaque else None,
        is_pipeline=method.is_pipeline,
        is_prepared=job.data.recipe is not None,
        is_grouped=job.data.groups is not None and not job.data.are_groups_copies,
    )
    is_fewer = job.resampling.n_asked is None and job.n_replicates < USUAL_REPLICATES
    return Provenance(
        method=facts,
        seed=job.seed,
        clusterer=repr(method),
        resampler=repr(job.resampler),
        backend=joined_backends(backends) or job.problem.backend,
        version=__version__,
        init=job.init if method.our_kmeans else None,
        classifies=method.classifies or None,
        copies_drawn_together=job.data.are_groups_copies or None,
        search=method.searches(job.problem),
        fewer_replicates=job.n_replicates if is_fewer else None,
        drawn_within_groups=job.draws_within_groups or None,
        dominant_features=_dominant_features(job.data, facts, method.classifies),
    )


def _dominant_features(data: Dataset, method: MethodFacts, classifies: bool) -> str | None:
    """Only where the clusterer is known to take the features in their own units."""
    is_plain = method.takes == "features" and method.metric in ("euclidean", "manhattan")
    if not is_plain or method.is_pipeline or classifies or data.is_irregular or data.is_on_device:
        return None
    names = data.feature_names
    found = dominant_features(data.floats)
    return ", ".join(repr(names[at]) if names else f"column {at}" for at in found) or None


def fit_reference(
    place: Place, checkpoint: Checkpoint | None = None
) -> tuple[Reference, float | None]:
    """The reference. If the user supplied it, also its agreement with the clusterer's fit."""
    job = place.job
    if (supplied := job.data.reference) is not None:
        return supplied, _agreement(place, supplied.labels, checkpoint)
    if not job.method.fits_full_data(job.problem):
        warn(
            f"{job.data.n_items:,} items are too many to cluster at once, so the reference "
            f"was fitted on {job.problem.sample_size:,} of them and extended to the rest."
        )
    return Reference.numbered(_fit_all_items(place, checkpoint)), None


def _fit_all_items(place: Place, checkpoint: Checkpoint | None) -> np.ndarray:
    fit = partial(place.once, Runner.reference)
    if checkpoint is None:
        return fit()
    labels = checkpoint.remember("reference", fit, lambda stored: [Claim(stored, fit)])
    check_reference(labels, place.job.data.n_items)
    return labels


def _agreement(place: Place, reference: np.ndarray, checkpoint: Checkpoint | None) -> float | None:
    """The adjusted Rand index of the clusterer's own fit, in which noise is one more cluster."""
    if triviality(reference):
        return None
    from sklearn.metrics import adjusted_rand_score

    # Small resamples are chosen where a fit of all the items would cost too much.
    if 2 * place.job.problem.sample_size > place.job.data.n_items:
        try:
            return adjusted_rand_score(reference, _fit_all_items(place, checkpoint))
        except Exception as error:
            if not is_failed_fit(error):
                raise
    first: list[Batch] = []
    place.run(range(1), first.append)
    drawn = unpack_drawn(first[0].drawn_bits[0], len(reference))
    return adjusted_rand_score(reference[drawn], first[0].labels[0, drawn]) if drawn.any() else None
