"""Plans a fit whose number of clusters, or resolution, the user has left to us."""

from dataclasses import replace
from pathlib import Path

from gpustab._backends.rows import count_distinct_rows
from gpustab._clusterers.named import Named, as_named
from gpustab._data.dataset import Dataset
from gpustab._fitting.job import Job, plan_job
from gpustab._fitting.options import Execution, Resampling
from gpustab._selection.candidates import folder_of
from gpustab._selection.select import choose
from gpustab._selection.selection import Selection

# With fewer, an item's 15 neighbours are a large part of any resample.
_ROWS_FOR_A_GRAPH = 50


def plan_choosing(
    data: Dataset, resampling: Resampling, execution: Execution
) -> tuple[Job, Selection | None]:
    """`plan_job`, after a choice if one is needed. Where there are no clusters, the job is of one."""
    if resampling.n_clusters is None and resampling.clusterer is None and data.reference is None:
        resampling = replace(resampling, n_clusters="auto", clusterer=finder_for(data))
    if not resampling.chooses_k:
        return plan_job(data, resampling, execution), None
    if data.reference is not None:
        raise ValueError(
            f'A reference has its own number of clusters, so "{resampling.n_clusters}" has none to '
            "choose. Leave out one of the two."
        )
    named = as_named(resampling.clusterer)
    has_k = not (isinstance(named, Named) and named.entry.grid)
    selection = choose(data, resampling, execution, has_k)
    name = selection.segments if resampling.n_clusters == "segments" else selection.best
    if name is None:
        clusterer = resampling.clusterer if has_k else None
        resampling = replace(resampling, clusterer=clusterer, n_clusters=1)
    else:
        k = name if has_k else None
        resampling = replace(resampling, clusterer=selection.candidates[name], n_clusters=k)
    if execution.checkpoint is not None:  # The candidate's own fits are extended.
        folder = Path(execution.checkpoint) / folder_of(name, resampling.n_clusters)
        execution = replace(execution, checkpoint=folder)
    resampling = replace(resampling, random_state=selection.provenance.seed)
    return plan_job(data, resampling, execution), selection


def finder_for(data: Dataset) -> str:
    n_distinct = count_distinct_rows(data.flattened().floats, _ROWS_FOR_A_GRAPH)
    return "leiden" if n_distinct >= _ROWS_FOR_A_GRAPH else "kmeans"
