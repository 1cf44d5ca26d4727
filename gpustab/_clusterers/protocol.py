"""What the ensemble asks of a clustering method."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from gpustab._backends import GPU_BACKENDS, get_backend
from gpustab._backends.protocol import Backend, Parallelism, Resamples
from gpustab._clusterers.distances import Kind, Metric
from gpustab._clusterers.nearest import Space
from gpustab._clusterers.voters.items import DrawnItems
from gpustab._clusterers.voters.protocol import Fitted, Voters
from gpustab._data.dataset import Dataset

Precomputation = Literal["none", "light", "full"]
"""How much work on the data the coming fits repay. "light" is a pass over them, and "full" may be
a table of all pairs of rows. Only with "none" does k-means give centres."""

PLAIN, MERGED = "k-means++", "merged"
"""The kinds of start of k-means."""
DRAWN_ROWS, APPROXIMATE = "drawn rows", "approximate"
"""The shortcuts of k-means and of Leiden."""


class Problem(NamedTuple):
    data: Dataset
    """In the form that the clusterer takes."""
    backend: str
    sample_size: int
    """About how many rows a resample holds."""
    n_threads: int = 1
    precomputation: Precomputation = "full"
    may_leave_gpu: bool = False
    """Whether the CPU takes over if the backend's device fails."""
    init: str = PLAIN
    """The kind of start that k-means takes for "auto"."""
    shortcut: str | None = None
    """As `Method.shortcut` chose it, or as a checkpoint began."""

    @property
    def X(self) -> Any:
        return self.data.values


class Demand(NamedTuple):
    """All that one call will fit, by which "auto" chooses a backend."""

    n_replicates: int
    ks: Sequence[int]
    """If there are none, the method's own number of clusters."""
    is_plain_bootstrap: bool
    alters_values: bool
    n_cores: int
    init: str = PLAIN
    """As in `Problem`, if a resample held all the items."""


class Sample(NamedTuple):
    """One fit to make."""

    counts: np.ndarray
    """How often each item is in the training data."""
    seed: int
    label_all: bool
    """Whether items outside the training data need a label too. If not, they may be -1."""

    @property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.counts)), self.counts)


@dataclass(frozen=True)
class Samples:
    """Fits to make. A quick fitter takes them whole, since a loop over them holds the GIL."""

    counts: Resamples
    seeds: Sequence[int]
    label_all: bool

    def __iter__(self) -> Iterator[Sample]:
        for counts, seed in zip(self.counts, self.seeds, strict=True):
            yield Sample(counts, seed, self.label_all)


Fits = Sequence[np.ndarray | Exception] | np.ndarray
"""For each sample a label per item, or the error with which its fit failed."""


class Fitter(Protocol):
    """A method prepared for one data set."""

    @property
    def parallelism(self) -> Parallelism: ...

    @property
    def batch_size(self) -> int:
        """How many samples are worth passing at once."""

    def fit(self, samples: Samples) -> Fits: ...


class OnlyMember:
    """The fitter of a family of one."""

    def __init__(self, family: Fitter) -> None:
        self.family = family
        self.parallelism = family.parallelism
        self.batch_size = family.batch_size

    def fit(self, samples: Samples) -> Fits:
        return np.asarray(self.family.fit(samples))[:, 0]


class Footprint(NamedTuple):
    """About how many bytes a method takes, beyond the data."""

    prepared: int
    """What the fits on one data set share."""
    per_fit: int
    least: int | None = None
    """If it is known, what one thread cannot do without."""

    @property
    def total(self) -> int:
        return self.prepared + self.per_fit


class Delay(NamedTuple):
    """Long work that comes before the first fit."""

    seconds: float
    what: str
    cure: str


class Method:
    """A clustering algorithm with its settings. Its ``repr`` identifies both."""

    name: str | None = None
    """In the catalogue."""
    n_clusters: Any = None
    metric: Metric = "euclidean"
    connectivity: Any = None
    """A matrix that ties the method to these very items."""
    always_labels_all = False
    """Whether labelling undrawn items is so cheap that it is never put off."""
    is_opaque = False
    """Whether nothing is known of how it sees the items. Euclidean distance then stands in."""
    suits_bootstrap = True
    """Whether a repeated row acts as a weight. To other methods it is a dense little cluster."""
    runs_users_code = False
    """If so, its settings do not show all that it does."""
    classifies = False
    is_pipeline = False

    @property
    def our_kmeans(self) -> Any:
        """gpustab's k-means, if the method is that or ends in it."""
        return None

    @property
    def takes(self) -> Kind:
        return "features"

    @property
    def identity(self) -> Any:
        """The settings that a checkpoint compares."""
        return self

    @property
    def has_k(self) -> bool:
        """Whether it is told how many clusters to form."""
        return self.n_clusters is not None

    @property
    def trims(self) -> bool:
        """Whether it leaves out a share of the rows, even from a single cluster."""
        return False

    @property
    def family(self) -> Hashable:
        """Methods with the same one, other than None, share work in `prepare_family`."""
        return None

    def backend(self, name: str, X: Any, demand: Demand) -> Backend:
        """The backend that accepts the data, given the user's choice."""
        get_backend(name, 1)  # A wrong or unusable choice is still an error.
        return get_backend("numba" if name in GPU_BACKENDS else name, 1)

    @property
    def may_take_irregular(self) -> bool:
        """Whether it may want sparse rows, words or NaN as they came."""
        return False

    def accept(self, data: Dataset) -> Dataset:
        """The data in the form that it fits."""
        return data.converted()

    @property
    def geometry(self) -> Space:
        """Where it compares the items. A pipeline's steps in it are not yet fitted."""
        return Space(self.takes, self.metric)

    def fitted_geometry(self, data: Dataset) -> Space:
        return self.geometry

    def has_parameters(self, data: Dataset, alters_values: bool) -> bool:
        """Whether its `voters` do without rows of the data."""
        return False

    def voters(self, fitted: Fitted) -> Voters:
        """Its replicates, as they label new rows. That must be as they label their undrawn items."""
        return DrawnItems.of(fitted.hold(), fitted)

    def shortcut(self, problem: Problem) -> str | None:
        """A way for large data that may change a label. It is chosen by their size alone."""
        return None

    def searches(self, problem: Problem) -> str | None:
        """How it finds neighbours, if it does."""
        return None

    def delay(self, problem: Problem) -> Delay | None:
        return None

    def revision(self, problem: Problem) -> int:
        """It rises where a release mends the labels of such a problem, so that no checkpoint mixes both."""
        return 0

    def fits_full_data(self, problem: Problem) -> bool:
        """If not, the reference is fitted on one resample."""
        return True

    def footprint(self, problem: Problem) -> Footprint:
        """By default, one shared copy of the data, and two for each fit with some numbers an item."""
        n_items, n_features = problem.X.shape
        return Footprint(8 * n_items * n_features, n_items * (16 * n_features + 200))

    def check(self, problem: Problem) -> None:
        """Refuse, quickly, a problem that no fit could solve."""

    def prepare(self, problem: Problem) -> Fitter:
        raise NotImplementedError

    def prepare_family(self, members: Sequence[Any], problem: Problem) -> Fitter:
        """Its fits have a row of labels for each member, equal to that member's own fit."""
        raise NotImplementedError
