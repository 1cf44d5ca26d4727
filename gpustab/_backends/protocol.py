"""What a backend provides: k-means on resamples, and pair counts on bit planes.

From labels onward, everything that crosses this boundary is an integer array on the host. So
analyses give identical results on all backends and never need to know which one ran.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

WORD_BITS = 32

Parallelism = Literal["threads", "processes", "serial"]
"""How calls may overlap: they release the GIL, they hold it, or they share one device."""

Resamples = Sequence[np.ndarray] | np.ndarray
"""A row for each resample: how often it holds each item."""


class KMeansSettings(NamedTuple):
    n_clusters: int
    n_init: int = 10
    max_iter: int = 300
    tol: float = 1e-4
    for_ensemble: bool = False
    """Many resamples will be fitted, so a costly preparation pays."""
    needs_centres: bool = True


class KMeansEngine(Protocol):
    """k-means++ on resamples of one data set."""

    @property
    def parallelism(self) -> Parallelism: ...

    def fit(self, counts: Resamples, seeds: Sequence[int]) -> "KMeansFits":
        """Cluster each resample from its own seed."""


class KMeansFits(NamedTuple):
    labels: np.ndarray
    """(resamples, items): the nearest centre of every item, drawn or not."""
    centres: np.ndarray
    """(resamples, clusters, features). With too few distinct rows, the first centre repeats.

    May be empty without ``needs_centres``.
    """


class LabelTable(NamedTuple):
    """An ensemble's labels, as a backend needs them."""

    labels: np.ndarray
    """(replicates, items) signed integers; -1 is noise."""
    drawn_bits: np.ndarray
    """(replicates, ceil(items / 8)) bytes, lowest bit first."""
    n_label_planes: int
    has_noise: bool

    @property
    def planes_shape(self) -> tuple[int, int]:
        return 1 + self.has_noise + self.n_label_planes, -(-len(self.labels) // WORD_BITS)


class Planes(NamedTuple):
    """Items as bit planes along the replicate axis.

    Bit b of ``words[plane, w, item]`` belongs to replicate ``32 * w + b``. Plane 0 says that the
    item was drawn. With noise, plane 1 says that it was drawn and is not noise. The remaining
    planes are the binary digits of its label, and zero where it is undrawn or noise.
    """

    words: np.ndarray
    has_noise: bool

    @property
    def n_items(self) -> int:
        return self.words.shape[2]

    def take(self, items: np.ndarray | slice) -> "Planes":
        # Indexing by an array would put the items' axis first in memory.
        words = self.words[:, :, items] if isinstance(items, slice) else self.words.take(items, 2)
        return Planes(words, self.has_noise)


class Backend(Protocol):
    """Passing one object as both ``rows`` and ``cols`` lets a backend compute one triangle."""

    name: str

    def accept(self, X: Any) -> Any:
        """Check a user's data. They stay on a device only if this backend clusters them there."""

    def kmeans(self, X: Any, settings: KMeansSettings) -> KMeansEngine:
        """Prepare accepted data."""

    def pack(self, table: LabelTable, items: np.ndarray) -> Planes: ...

    def count(self, rows: Planes, cols: Planes) -> tuple[np.ndarray, np.ndarray]:
        """``together`` and ``present``, as int32 matrices."""

    def link(self, rows: Planes, cols: Planes, needed: np.ndarray) -> np.ndarray:
        """``together >= needed[present]``, as rows of uint64 words, lowest bit first."""


class DeviceBackend(Backend, Protocol):
    def count_on_device(self, rows: Planes, cols: Planes) -> tuple[Any, Any]:
        """As `count`, but the matrices stay in device memory."""
