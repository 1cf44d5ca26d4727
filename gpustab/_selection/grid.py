"""Candidates for `select`, from the values of a clusterer's parameters."""

import inspect
import math
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import islice, product
from numbers import Integral
from typing import Any

import numpy as np

from gpustab._clusterers import get_method
from gpustab._clusterers.named import Named, as_named, needs_k
from gpustab._selection.feasibility import DEFAULT_CANDIDATES
from gpustab._utils.limits import MAX_CANDIDATES, check_limit

_DEFAULTS: dict[str, dict[str, Any]] = {
    # The lowest keep large groups whole, which the usual resolutions cut up.
    "leiden": {"resolution": (0.01, 0.03, 0.1, 0.25, 0.5, 1.0, 2.0)},
    "hdbscan": {"min_cluster_size": (5, 10, 20, 50, 100)},
}


class Grid(dict[str, Any]):
    clusterer: Any = None
    ks: Mapping[str, int] = {}
    """If the candidates differ only in it, the number of clusters that each gives ``clusterer``."""


def grid(clusterer: Any, **values: Any) -> dict[str, Any]:
    """A candidate for each combination of the values, under a name such as "resolution=0.5".

    Parameters
    ----------
    clusterer : str, estimator or function
        As in `fit_ensemble`.
    **values
        For a parameter, a list of values to try, or one value for all candidates. A pipeline's are
        named ``step__parameter``. With no list, "leiden" tries resolutions from 0.01 to 2, and "hdbscan"
        smallest clusters of 5 to 100. Other names try 2 to 10 clusters, unless ``n_clusters`` is given.

    Examples
    --------
    >>> import gpustab as gs
    >>> list(gs.grid("hclust", n_clusters=[2, 3], linkage="ward"))
    ['n_clusters=2', 'n_clusters=3']
    """
    clusterer = as_named(clusterer)
    if not isinstance(clusterer, Named):
        get_method(clusterer, None)  # It refuses what is no clusterer.
    varied = {name: _listed(name, own) for name, own in values.items() if _is_list(own)}
    clusterer = _with_settings(
        clusterer, {name: values[name] for name in values if name not in varied}
    )
    if needs_k(clusterer):
        varied.setdefault("n_clusters", list(DEFAULT_CANDIDATES))
    if not varied and isinstance(clusterer, Named):
        defaults = _DEFAULTS.get(clusterer.name, {})
        varied = {name: own for name, own in defaults.items() if name not in clusterer.settings}
    if not varied:
        raise ValueError(
            "A grid needs a list of values for a parameter, as in resolution=[0.5, 1]."
        )
    check_limit("The candidates", math.prod(map(len, varied.values())), MAX_CANDIDATES)
    candidates = Grid()
    for chosen in product(*varied.values()):
        settings = dict(zip(varied, chosen, strict=True))
        name = ", ".join(f"{key}={_shown(value)}" for key, value in settings.items())
        if name in candidates:
            raise ValueError(
                f"Two candidates would be named {name!r}. Drop one, or name them in a dict."
            )
        candidates[name] = _with_settings(clusterer, settings)
    (key, ks), *others = varied.items()
    if (
        not others
        and key == _name_of_k(clusterer)
        and all(isinstance(k, Integral) and int(k) > 1 for k in ks)
    ):
        candidates.clusterer, candidates.ks = clusterer, dict(zip(candidates, ks, strict=True))
    return candidates


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not (
        isinstance(value, str | Mapping) or hasattr(value, "get_params")
    )


def _listed(name: str, values: Iterable[Any]) -> list[Any]:
    if not (listed := list(islice(values, MAX_CANDIDATES + 1))):
        raise ValueError(f"{name} has no values to try.")
    return [value.item() if isinstance(value, np.generic) else value for value in listed]


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return repr(float(f"{value:.12g}"))
    return " ".join(str(getattr(value, "__name__", value)).split())


def _with_settings(clusterer: Any, settings: dict[str, Any]) -> Any:
    if hasattr(clusterer, "get_params"):
        from sklearn.base import clone

        return clone(clusterer).set_params(**clone(settings, safe=False))
    is_named = isinstance(clusterer, Named)
    known = clusterer.parameters if is_named else inspect.signature(clusterer).parameters
    takes_any = any(own.kind is own.VAR_KEYWORD for own in known.values())
    if (unknown := [name for name in settings if name not in known]) and not takes_any:
        raise ValueError(f"The clusterer has no parameter {unknown[0]!r}, only {', '.join(known)}.")
    if is_named:
        return Named(clusterer.name, **clusterer.settings | settings)
    return partial(clusterer, **settings) if settings else clusterer


def _name_of_k(clusterer: Any) -> str | None:
    """The parameter that ``n_clusters`` overrides."""
    if hasattr(clusterer, "steps"):
        step, last = clusterer.steps[-1]
        return f"{step}__{_name_of_k(last)}"
    if hasattr(clusterer, "get_params"):
        names, known = ("n_clusters", "n_components"), clusterer.get_params(deep=False)
    else:
        is_named = isinstance(clusterer, Named)
        names, known = (
            ("n_clusters", "k"),
            clusterer.parameters if is_named else inspect.signature(clusterer).parameters,
        )
    return next((name for name in names if name in known), None)
