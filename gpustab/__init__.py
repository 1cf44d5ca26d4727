"""How far to trust a clustering: core clusters and stability from resampling."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from gpustab._version import __version__

if _TYPE_CHECKING:
    from gpustab import clusterers, datasets, plots, resamplers
    from gpustab._anndata import annotate
    from gpustab._comparing.comparison import Comparison, compare
    from gpustab._cores.clique import Clique, max_clique
    from gpustab._cores.cores import Cores, find_cores
    from gpustab._ensemble.ensemble import Ensemble
    from gpustab._estimators import CoreClustering, TrueCluster
    from gpustab._explaining.associations import associations
    from gpustab._explaining.consensus import consensus_cdf, consensus_classes
    from gpustab._explaining.markers import markers
    from gpustab._explaining.topics import topics
    from gpustab._files.reading import read_table
    from gpustab._fitting.direct_sampling import DirectCounts, sample_pairs
    from gpustab._fitting.ensembles import fit_ensemble
    from gpustab._model.drift import Drift
    from gpustab._model.model import Model, load_model
    from gpustab._pairs.counts import cooccurrence, pair_counts
    from gpustab._report.from_python import report
    from gpustab._scores.stability import Stability, cluster_stability
    from gpustab._selection.grid import grid
    from gpustab._selection.select import select, select_k
    from gpustab._selection.selection import Selection
    from gpustab._separation.gaps import separation
    from gpustab._transformer import Preparation
    from gpustab._utils.errors import StabilityWarning, TooLargeError
    from gpustab._voting.votes import Votes, vote

# Names are imported on first use, because Numba and scikit-learn take seconds to load.
_NAMES_BY_MODULE = {
    "_anndata": ["annotate"],
    "_comparing.comparison": ["Comparison", "compare"],
    "_cores.clique": ["Clique", "max_clique"],
    "_cores.cores": ["Cores", "find_cores"],
    "_ensemble.ensemble": ["Ensemble"],
    "_estimators": ["CoreClustering", "TrueCluster"],
    "_explaining.associations": ["associations"],
    "_explaining.consensus": ["consensus_cdf", "consensus_classes"],
    "_explaining.markers": ["markers"],
    "_explaining.topics": ["topics"],
    "_files.reading": ["read_table"],
    "_fitting.direct_sampling": ["DirectCounts", "sample_pairs"],
    "_fitting.ensembles": ["fit_ensemble"],
    "_model.drift": ["Drift"],
    "_model.model": ["Model", "load_model"],
    "_pairs.counts": ["cooccurrence", "pair_counts"],
    "_report.from_python": ["report"],
    "_scores.stability": ["Stability", "cluster_stability"],
    "_selection.grid": ["grid"],
    "_selection.select": ["select", "select_k"],
    "_selection.selection": ["Selection"],
    "_separation.gaps": ["separation"],
    "_transformer": ["Preparation"],
    "_utils.errors": ["StabilityWarning", "TooLargeError"],
    "_voting.votes": ["Votes", "vote"],
}
_HOMES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

__all__ = [
    "Clique",
    "Comparison",
    "CoreClustering",
    "Cores",
    "DirectCounts",
    "Drift",
    "Ensemble",
    "Model",
    "Preparation",
    "Selection",
    "Stability",
    "StabilityWarning",
    "TooLargeError",
    "TrueCluster",
    "Votes",
    "__version__",
    "annotate",
    "associations",
    "cluster_stability",
    "clusterers",
    "compare",
    "consensus_cdf",
    "consensus_classes",
    "cooccurrence",
    "datasets",
    "find_cores",
    "fit_ensemble",
    "grid",
    "load_model",
    "markers",
    "max_clique",
    "pair_counts",
    "plots",
    "read_table",
    "report",
    "resamplers",
    "sample_pairs",
    "select",
    "select_k",
    "separation",
    "topics",
    "vote",
]


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(_import_module(f"gpustab.{_HOMES[name]}"), name)
    if name in __all__:
        return _import_module(f"gpustab.{name}")
    raise AttributeError(f"module 'gpustab' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
