"""Plans a job whose number of clusters may be "auto"."""

from dataclasses import replace
from pathlib import Path

from gpustab._data.dataset import Dataset
from gpustab._fitting.job import Job, plan_job
from gpustab._fitting.options import Execution, Resampling
from gpustab._selection.select import N_REPLICATES, choose_k
from gpustab._selection.selection import Selection


def plan_choosing_k(
    data: Dataset, resampling: Resampling, execution: Execution
) -> tuple[Job, Selection | None]:
    """`plan_job`, after the default `select_k` if the number of clusters is "auto"."""
    if not resampling.chooses_k:
        return plan_job(data, resampling, execution), None
    if data.reference is not None:
        raise ValueError(
            'A reference has its own number of clusters, so "auto" has none to choose. '
            "Leave out one of the two."
        )
    n_replicates = min(max(resampling.n_replicates, 2), N_REPLICATES)
    selection = choose_k(data, replace(resampling, n_replicates=n_replicates), execution)
    k, seed = selection.best_k, selection.settings["seed"]
    if execution.checkpoint is not None:  # The selection's own fits for this k are extended.
        execution = replace(execution, checkpoint=Path(execution.checkpoint) / f"k{k}")
    return plan_job(
        data, replace(resampling, n_clusters=k, random_state=seed), execution
    ), selection
