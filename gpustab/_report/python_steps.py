"""Words a next step as a call in Python."""

from typing import Any

from gpustab._cores.cores import Cores
from gpustab._ensemble.records import MethodFacts
from gpustab._scores.findings import Advice
from gpustab._selection.selection import Selection

_OF_THE_SEARCH = ("confidence", "max_nodes", "max_memory")


def python_step(step: Advice, result: Any) -> str:
    """It takes the data to be ``X``, and each other argument of the fit to have the argument's name."""
    arguments = {name: repr(value) for name, value in step.arguments.items() if value is not None}
    if step.action == "items":
        return "cores.items()" if isinstance(result, Cores) else "votes.items()"
    if "candidate" in arguments:
        return f"choice.cores({arguments['candidate']})"
    if search := {name: arguments[name] for name in _OF_THE_SEARCH if name in arguments}:
        has_only_X = result.gaps_of_X is not None and result.gaps_of_X is not result.ensemble.gaps
        search |= {"X": "X"} if has_only_X else {}
        return _call("find_cores", f"cores.ensemble, alpha={result.alpha:g}", search)
    if step.action == "cores" and "n_clusters" not in arguments:
        return ", ".join(f"{name}={value}" for name, value in arguments.items())
    fit = result.ensemble if isinstance(result, Cores) else result
    method = fit.provenance.method or MethodFacts()
    if fit.origin.use_rep:
        arguments["use_rep"] = repr(fit.origin.use_rep)
    if method.is_grouped:
        arguments["groups"] = "groups"
    if method.is_prepared:
        arguments["prepare"] = "prepare"
    if arguments.pop("scale", None):
        maker = "prepare.set_params" if method.is_prepared else "gs.Preparation"
        arguments["prepare"] = f"{maker}(scale=True)"
    if step.action == "select":
        metric = "precomputed" if method.takes == "distances" else method.metric
        setting = "" if metric in (None, "euclidean") else f", metric={metric!r}"
        grid = (
            "candidates" if isinstance(result, Selection) else f"gs.grid({method.name!r}{setting})"
        )
        return _call("select", f"X, {grid}", arguments)
    if method.name != "kmeans":
        arguments.setdefault("clusterer", "clusterer")
    if step.action == "select_k":
        return _call("select_k", "X", arguments)
    return f"{_call('CoreClustering', arguments.pop('n_clusters'), arguments)}.fit(X)"


def _call(function: str, first: str, arguments: dict[str, str]) -> str:
    keywords = [f"{name}={value}" for name, value in arguments.items()]
    return f"gs.{function}({', '.join([first, *keywords])})"
