"""The two objects in which a call's keywords travel inward."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gpustab._backends import BACKEND_NAMES
from gpustab._fitting import dask_tools
from gpustab._utils.checks import check_choice, check_count
from gpustab._utils.limits import MAX_REPLICATES, check_limit
from gpustab._utils.threads import count_threads


@dataclass(frozen=True)
class Resampling:
    """What is resampled and clustered. Each of these changes the result."""

    clusterer: Any
    n_clusters: Any
    resampler: Any
    n_asked: int | None
    """The number of replicates. None leaves it to the job's size."""
    random_state: Any
    label_undrawn: bool = False

    def __post_init__(self) -> None:
        if self.n_asked is not None:
            check_limit("The replicates", check_count("n_replicates", self.n_asked), MAX_REPLICATES)

    @property
    def chooses_k(self) -> bool:
        return isinstance(self.n_clusters, str) and self.n_clusters in ("auto", "segments")


@dataclass(frozen=True)
class Execution:
    """How the work is run. Only the backend's k-means can change a label."""

    backend: str = "auto"
    n_jobs: int | None = -1
    progress: bool | None = None
    checkpoint: Any = None
    run_name: str | None = None
    client: Any = None

    def __post_init__(self) -> None:
        check_choice("backend", self.backend, BACKEND_NAMES)
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint must be the path of a folder, got {self.checkpoint!r}")
        if not isinstance(self.run_name, str | None):
            raise TypeError(f"run_name must be text, got {self.run_name!r}")
        if self.client is not None:
            dask_tools(self.client)

    @cached_property
    def n_threads(self) -> int:
        return count_threads(self.n_jobs)

    @property
    def local_backend(self) -> str:
        """Dask workers choose their own backends, so the machine that directs them needs no GPU."""
        return "numba" if self.client is not None and self.backend != "numpy" else self.backend

    @property
    def where(self) -> dict[str, Any]:
        """The arguments with which the analyses run alike."""
        return {name: getattr(self, name) for name in ("backend", "n_jobs", "progress", "client")}

    def __reduce__(self) -> tuple[Any, ...]:
        """The client and the checkpoint stay with the process that made the call."""
        return Execution, (self.backend, self.n_jobs)


def options_of(
    n_clusters: Any,
    *,
    clusterer: Any = None,
    resampler: Any = "auto",
    n_replicates: int | None = None,
    random_state: Any = None,
    label_undrawn: bool = False,
    **execution: Any,
) -> tuple[Resampling, Execution]:
    """From keywords of `fit_ensemble`."""
    fields = clusterer, n_clusters, resampler, n_replicates, random_state, label_undrawn
    return Resampling(*fields), Execution(**execution)
