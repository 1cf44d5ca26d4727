"""What a backend provides: k-means on resamples, and pair counts on bit planes.

From labels onward, everything that crosses this boundary is an integer array on the host, or
planes that the backend holds. So analyses give identical results on all backends and never need to
know which one ran.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from gpustab._backends.bootstrap import Bootstraps

WORD_BITS = 32

# scikit-learn stops once centres move less than tol times the data's variance, which one far
# outlier makes meaningless. Ours is also held to this multiple of the variance within clusters.
MAX_VARIANCE_RATIO = 100.0

# float32 rounds an expanded distance by about 1e-7 of the rows' squared norms. A resample whose
# inertia is a smaller share of those norms than this is fitted again in float64.
MIN_RESOLVED_SHARE = 1e-4

# In rows scaled to [-1, 1]. Below this variance within clusters, float32's squares underflow.
MIN_FLOAT32_VARIANCE = 1e-30

# A pair's consensus is summed in whole parts of this many, so that the order does not matter.
CONSENSUS_UNIT = 2**40

# Items times replicates. It bounds what a batch takes on the host too.
MAX_DEVICE_BATCH_LABELS = 2**26

Parallelism = Literal["threads", "processes", "serial"]
"""How calls may overlap: they release the GIL, they hold it, or they share one device."""

Resamples = Sequence[np.ndarray] | np.ndarray
"""A row for each resample: how often it holds each item."""

Starts = np.ndarray | None
"""(resamples, clusters, features): centres in the data's units. None asks for k-means++."""


class KMeansSettings(NamedTuple):
    n_clusters: int
    n_init: int = 10
    max_iter: int = 300
    tol: float = 1e-4
    for_ensemble: bool = False
    """Many resamples will be fitted, so a costly preparation pays."""
    needs_centres: bool = True
    n_farthest: int = 0
    """So many of the last seeds are not drawn, but the farthest rows. Only Numba's engine has this."""


class KMeansEngine(Protocol):
    """k-means on resamples of one data set."""

    @property
    def parallelism(self) -> Parallelism: ...

    def fit(self, counts: Resamples, seeds: Sequence[int], starts: Starts = None) -> "KMeansFits":
        """Cluster each resample from its own seed or start. Given starts need ``n_init=1``."""

    def squared_norms(self) -> np.ndarray:
        """Each item's squared distance from the middle of the data, in any unit."""


class KMeansFits(NamedTuple):
    labels: np.ndarray
    """(resamples, items): the nearest centre of every item, drawn or not."""
    centres: np.ndarray
    """(resamples, clusters, features). With too few distinct rows, the first centre repeats.

    May be empty without ``needs_centres``.
    """


class BootstrapFits(NamedTuple):
    labels: np.ndarray
    drawn_bits: np.ndarray


class DrawingEngine(KMeansEngine, Protocol):
    """An engine that takes large batches, one at a time, and can draw them itself.

    Given ``out``, it writes the labels there.
    """

    @property
    def batch_size(self) -> int: ...

    def fit(
        self,
        counts: Resamples,
        seeds: Sequence[int],
        starts: Starts = None,
        out: np.ndarray | None = None,
    ) -> KMeansFits: ...

    def fit_bootstraps(
        self, draws: Bootstraps, starts: Starts = None, out: np.ndarray | None = None
    ) -> BootstrapFits: ...


def some_starts(starts: Starts, places: Any) -> Starts:
    return None if starts is None else starts[places]


SMALLER_RESAMPLES = (
    "Cluster small subsamples, of which only the drawn rows are held: "
    "resampler=gpustab.resamplers.Subsample(size=100_000), or --resampler subsample --size 100000."
)


def cpu_bytes_per_fit(n_items: int, n_features: int) -> int:
    """Numba's drawn rows in float32, and three numbers a row for each of up to ten starts."""
    return n_items * (4 * n_features + 160)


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

    def reordered(self, order: np.ndarray) -> "Planes":
        for line in self.words.reshape(-1, self.n_items):
            line[:] = line[order]
        return self

    def on_host(self) -> "Planes":
        return self


class HeldPlanes(Protocol):
    """Planes in the memory where a backend counts: `Planes`, or their like on a device."""

    @property
    def n_items(self) -> int: ...

    def take(self, items: np.ndarray | slice) -> Self: ...

    def reordered(self, order: np.ndarray) -> Self:
        """As `take` of every item, but it may spoil these planes to spare a copy."""

    def on_host(self) -> Planes: ...


Held = TypeVar("Held", bound=HeldPlanes)


class Backend(Protocol[Held]):
    """Passing one object as both ``rows`` and ``cols`` lets a backend compute one triangle."""

    name: str

    def kmeans(self, X: Any, settings: KMeansSettings) -> KMeansEngine:
        """Prepare checked data."""

    def pack(self, table: LabelTable, items: np.ndarray) -> Held: ...

    def packer(self, table: LabelTable, groups: Sequence[np.ndarray]) -> Callable[[int], Held]:
        """`pack` for the group of items with a given number. A device gets the labels only once."""

    def hold(self, planes: Planes) -> Held:
        """Take over planes that were packed elsewhere."""

    def count(self, rows: Held, cols: Held) -> tuple[np.ndarray, np.ndarray]:
        """``together`` and ``present``, as int32 matrices."""

    def link(self, rows: Held, cols: Held, needed: np.ndarray) -> np.ndarray:
        """``together >= needed[present]``, as rows of uint64 words, lowest bit first."""

    def consensus_sums(self, planes: Held) -> np.ndarray:
        """(2, items) int64, over the others that each item was drawn with.

        The sum of ``int(together / present * CONSENSUS_UNIT)``, and their number.
        """


class DeviceBackend(Backend[Any], Protocol):
    def accept(self, X: Any) -> Any:
        """Check a user's data that are on the device, and leave them there."""

    def kmeans(self, X: Any, settings: KMeansSettings) -> DrawingEngine: ...

    def count_on_device(self, rows: Any, cols: Any) -> tuple[Any, Any]:
        """As `count`, but the matrices stay in device memory."""
