"""A method of the catalogue, by its name and settings."""

import inspect
import pkgutil
from collections.abc import Mapping
from typing import Any

from gpustab._catalogue import CLUSTERERS
from gpustab._clusterers.protocol import Method
from gpustab._utils.checks import check_choice


def resolved(place: str) -> Any:
    """The class or function that the catalogue names so."""
    return pkgutil.resolve_name(f"{__package__}.{place}")


class Named:
    is_default = False
    """Whether it is one of the candidates that `grid` chose for the user."""

    def __init__(self, name: str, **settings: Any) -> None:
        self.name = check_choice("clusterer", name, CLUSTERERS)
        self.entry = CLUSTERERS[name]
        self.settings = settings

    @property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(resolved(self.entry.maker)).parameters

    def as_method(self, n_clusters: int | None) -> Method:
        if n_clusters is None and needs_k(self):
            raise ValueError(
                f"clusterer={self.name!r} needs n_clusters, the number of clusters to form"
            )
        if n_clusters is None or self.entry.classifies:  # The classes decide their number.
            return resolved(self.entry.maker)(**self.settings)
        if "n_clusters" not in self.parameters:
            raise ValueError(
                f"{self.name} finds its own number of clusters, so leave out n_clusters or -k. To choose "
                f"its {next(iter(self.parameters))}, use gpustab.select, or the command select."
            )
        return resolved(self.entry.maker)(**self.settings | {"n_clusters": n_clusters})


def as_named(clusterer: Any) -> Any:
    """None and a name become `Named`. Any other clusterer stays as it is."""
    if clusterer is None:
        return Named("kmeans")
    return Named(clusterer) if isinstance(clusterer, str) else clusterer


def needs_k(clusterer: Any) -> bool:
    """Whether it is given by name, and still lacks its number of clusters."""
    named = as_named(clusterer)
    return isinstance(named, Named) and "n_clusters" in named.parameters.keys() - named.settings
