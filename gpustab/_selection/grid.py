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
from gpustab._fitting.checkpoints.identity import digest
from gpustab._selection.feasibility import DEFAULT_CANDIDATES
from gpustab._selection.growth import Ladder
from gpustab._utils.limits import MAX_CANDIDATES, MAX_DEFAULT_K, check_limit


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
        The default rule adds to those resolutions or numbers while its score still gains.

    Returns
    -------
    dict
        From each name to a clusterer. Entries may be added or replaced before `select` gets it.

    Examples
    --------
    >>> import gpustab as gs
    >>> list(gs.grid("hclust", n_clusters=[2, 3], linkage="ward"))
    ['n_clusters=2', 'n_clusters=3']
    """
    clusterer = as_named(clusterer)
    if not isinstance(clusterer, Named):
        get_method(clusterer, None)  # It refuses what is no clusterer.
    varied = {name: _listed(name, given) for name, given in values.items() if _is_list(given)}
    fixed = {name: value for name, value in values.items() if name not in varied}
    clusterer = _with_settings(clusterer, fixed)
    is_default = not varied
    if needs_k(clusterer):
        varied.setdefault("n_clusters", list(DEFAULT_CANDIDATES))
    if not varied and isinstance(clusterer, Named):
        defaults = clusterer.entry.grid
        varied = {name: [*defaults[name]] for name in defaults if name not in clusterer.settings}
    if not varied:
        raise ValueError(
            "A grid needs a list of values for a parameter, as in resolution=[0.5, 1]."
        )
    check_limit("The candidates", math.prod(map(len, varied.values())), MAX_CANDIDATES)
    candidates = {}
    for chosen in product(*varied.values()):
        settings = dict(zip(varied, chosen, strict=True))
        if (name := _name_for(settings)) in candidates:
            raise ValueError(
                f"Two candidates would be named {name!r}. Drop one, or name them in a dict."
            )
        candidates[name] = _with_settings(clusterer, settings)
        if is_default:
            candidates[name].is_default = True
    return candidates


def ladder_of(candidates: Mapping[str, Any]) -> Ladder | None:
    """None unless they are all of one default `grid`, and that can grow."""
    if not all(isinstance(one, Named) and one.is_default for one in candidates.values()):
        return None
    first = next(iter(candidates.values()))
    setting = next(iter(first.entry.grid), "n_clusters")
    values = list(first.entry.grid.get(setting, DEFAULT_CANDIDATES))
    limit = first.entry.highest if first.entry.grid else MAX_DEFAULT_K

    def entry(value: Any) -> tuple[str, Named]:
        return _name_for({setting: value}), _with_settings(first, {setting: value})

    given = {name: (one.name, one.settings) for name, one in candidates.items()}
    is_whole = given == {name: (one.name, one.settings) for name, one in map(entry, values)}
    return Ladder(setting, values, limit, entry) if limit and is_whole else None


def numbers_of_clusters(candidates: Mapping[str, Any]) -> dict[str, int]:
    """Each candidate's, if they are a `grid` of that alone. Otherwise none."""
    ks = {}
    for name, clusterer in candidates.items():
        settings = _settings(as_named(clusterer))
        parameter = _name_of_k(as_named(clusterer)) or ""
        k = settings.get(parameter)
        if not (isinstance(k, Integral) and int(k) > 1 and name == _name_for({parameter: k})):
            return {}
        ks[name] = int(k)
    methods = [get_method(clusterer, 2) for clusterer in candidates.values()]
    return ks if len({digest(method.identity) for method in methods}) == 1 else {}


def varied_settings(clusterers: Mapping[Any, Any]) -> dict[Any, dict[str, Any]]:
    """Of those that have names, the settings in which they differ."""
    every = {name: one.settings for name, one in clusterers.items() if isinstance(one, Named)}
    if len({clusterers[name].name for name in every}) > 1:
        return {name: {"clusterer": clusterers[name].name, **every[name]} for name in every}
    keys = {key for settings in every.values() for key in settings}
    varied = [
        key for key in sorted(keys) if len({_shown(one.get(key)) for one in every.values()}) > 1
    ]
    return {name: {key: settings.get(key) for key in varied} for name, settings in every.items()}


def _name_for(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={_shown(value)}" for key, value in settings.items())


def _settings(clusterer: Any) -> Mapping[str, Any]:
    if hasattr(clusterer, "get_params"):
        return clusterer.get_params()
    return (
        clusterer.settings if isinstance(clusterer, Named) else getattr(clusterer, "keywords", {})
    )


def _is_list(value: Any) -> bool:
    is_one = isinstance(value, str | Mapping) or hasattr(value, "get_params")
    return isinstance(value, Iterable) and not is_one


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
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values())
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
    names = ("n_clusters", "n_components" if hasattr(clusterer, "get_params") else "k")
    return next((name for name in names if name in _settings(clusterer)), None)
