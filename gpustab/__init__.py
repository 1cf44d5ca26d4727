"""How far to trust a clustering: core clusters and stability from resampling."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from gpustab._version import __version__

if _TYPE_CHECKING:
    from gpustab import clusterers, datasets, plots, resamplers
    from gpustab._anndata import annotate
    from gpustab._cores.clique import Clique, max_clique
    from gpustab._cores.cores import Cores, find_cores
    from gpustab._ensemble.ensemble import Ensemble
    from gpustab._estimators import CoreClustering, TrueCluster
    from gpustab._explaining.consensus import consensus_cdf, consensus_classes
    from gpustab._explaining.markers import markers
    from gpustab._fitting.direct_sampling import DirectCounts, sample_pairs
    from gpustab._fitting.ensembles import fit_ensemble
    from gpustab._model.model import Model, load_model
    from gpustab._pairs.counts import cooccurrence, pair_counts
    from gpustab._report.from_python import report
    from gpustab._scores.separation import separation
    from gpustab._scores.stability import Stability, cluster_stability
    from gpustab._selection.grid import grid
    from gpustab._selection.select import select, select_k
    from gpustab._selection.selection import Selection
    from gpustab._utils.errors import StabilityWarning, TooLargeError
    from gpustab._voting.votes import Votes, vote

__all__ = [
    "Clique",
    "CoreClustering",
    "Cores",
    "DirectCounts",
    "Ensemble",
    "Model",
    "Selection",
    "Stability",
    "StabilityWarning",
    "TooLargeError",
    "TrueCluster",
    "Votes",
    "__version__",
    "annotate",
    "cluster_stability",
    "clusterers",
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
    "report",
    "resamplers",
    "sample_pairs",
    "select",
    "select_k",
    "separation",
    "vote",
]

# Names are imported on first use, because Numba and scikit-learn take seconds to load.
_HOMES = {
    "Clique": "_cores.clique",
    "CoreClustering": "_estimators",
    "Cores": "_cores.cores",
    "DirectCounts": "_fitting.direct_sampling",
    "Ensemble": "_ensemble.ensemble",
    "Model": "_model.model",
    "Selection": "_selection.selection",
    "Stability": "_scores.stability",
    "StabilityWarning": "_utils.errors",
    "TooLargeError": "_utils.errors",
    "TrueCluster": "_estimators",
    "Votes": "_voting.votes",
    "annotate": "_anndata",
    "cluster_stability": "_scores.stability",
    "consensus_cdf": "_explaining.consensus",
    "consensus_classes": "_explaining.consensus",
    "cooccurrence": "_pairs.counts",
    "find_cores": "_cores.cores",
    "fit_ensemble": "_fitting.ensembles",
    "grid": "_selection.grid",
    "load_model": "_model.model",
    "markers": "_explaining.markers",
    "max_clique": "_cores.clique",
    "pair_counts": "_pairs.counts",
    "report": "_report.from_python",
    "sample_pairs": "_fitting.direct_sampling",
    "select": "_selection.select",
    "select_k": "_selection.select",
    "separation": "_scores.separation",
    "vote": "_voting.votes",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(_import_module(f"gpustab.{_HOMES[name]}"), name)
    if name in __all__:
        return _import_module(f"gpustab.{name}")
    raise AttributeError(f"module 'gpustab' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
