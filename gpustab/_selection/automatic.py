"""Plans a fit whose number of clusters, or resolution, the user has left to us."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from gpustab._backends.rows import count_distinct_rows
from gpustab._clusterers.distances import METRICS_FOR_MISSING
from gpustab._clusterers.named import Named, as_named
from gpustab._clusterers.one_cluster import OneCluster
from gpustab._data.dataset import Dataset
from gpustab._ensemble.records import MethodFacts
from gpustab._fitting.job import Job, plan_job
from gpustab._fitting.options import Execution, Resampling
from gpustab._selection.candidates import folder_of
from gpustab._selection.copies import with_copies_as_groups
from gpustab._selection.select import choose
from gpustab._selection.selection import Selection
from gpustab._utils.wording import option

# With fewer, an item's 15 neighbours are a large part of any resample.
_ROWS_FOR_A_GRAPH = 50


def plan_choosing(
    data: Dataset, resampling: Resampling, execution: Execution
) -> tuple[Job, Selection | None]:
    """`plan_job`, after a choice if one is needed. Where there are no clusters, the job is of one."""
    if resampling.n_clusters is None and resampling.clusterer is None and data.reference is None:
        is_constant = count_distinct_rows(data.flattened().floats, 2) == 1
        resampling = replace(
            resampling, n_clusters=1 if is_constant else "auto", clusterer=finder_for(data)
        )
    if not resampling.chooses_k:
        return plan_job(data, resampling, execution), None
    if data.reference is not None:
        raise ValueError(
            f'A reference has its own number of clusters, so "{resampling.n_clusters}" has none to '
            "choose. Leave out one of the two."
        )
    grid_of = _with_grid(resampling.clusterer)
    data = with_copies_as_groups(data, execution)
    resampling = replace(resampling, clusterer=grid_of or resampling.clusterer)
    selection = choose(data, resampling, execution, has_k=grid_of is None)
    name = selection.segments if resampling.n_clusters == "segments" else selection.best
    if name is None:
        clusterer = _of_one_cluster(selection) if grid_of else resampling.clusterer
        resampling = replace(resampling, clusterer=clusterer, n_clusters=1)
    else:
        k = None if grid_of else name
        resampling = replace(resampling, clusterer=selection.candidates[name], n_clusters=k)
    if execution.checkpoint is not None:  # The candidate's own fits are extended.
        folder = Path(execution.checkpoint) / folder_of(name, resampling.n_clusters)
        execution = replace(execution, checkpoint=folder)
    resampling = replace(resampling, random_state=selection.provenance.seed)
    return plan_job(data, resampling, execution), selection


def _with_grid(clusterer: Any) -> Named | None:
    """The clusterer, if it is another setting than k that is chosen for it."""
    named = as_named(clusterer)
    if hasattr(clusterer, "method_name"):  # One of `gpustab.clusterers`, with all its defaults.
        named = Named(clusterer.method_name)
        given = clusterer.get_params().items()
        named.settings = {
            name: value
            for name, value in given
            if name in named.parameters and value != named.parameters[name].default
        }
    if not (isinstance(named, Named) and named.entry.grid):
        return None
    if fixed := [name for name in named.entry.grid if name in named.settings]:
        raise ValueError(
            f"{option(fixed[0])} is given, so there is nothing to choose. Leave out one of the two."
        )
    return named


def _of_one_cluster(selection: Selection) -> Any:
    method = selection.provenance.method or MethodFacts()
    has_numbers = method.takes == "features" and method.metric not in METRICS_FOR_MISSING
    return "kmeans" if has_numbers else OneCluster()


def finder_for(data: Dataset) -> str:
    n_distinct = count_distinct_rows(data.flattened().floats, _ROWS_FOR_A_GRAPH)
    return "leiden" if n_distinct >= _ROWS_FOR_A_GRAPH else "kmeans"
