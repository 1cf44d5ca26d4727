"""What must be the same for a run to continue another."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Callable, Mapping
from numbers import Number
from typing import Any

import numpy as np

from gpustab._ensemble.job import Job
from gpustab._ensemble.variables import CONSTANTS, is_setting, parts_of_variables, whole_variables
from gpustab._runtime.data import as_matrix

_MAX_DEPTH = 16
_VARIABLES = "variables"

_Finder = Callable[[types.FunctionType], dict[str, Any]]


def identity_of(job: Job) -> dict[str, Any]:
    """Digests, each under the name by which an error reports a difference."""
    method: Any = job.method
    if hasattr(method, "estimator"):
        method = method.estimator
    elif hasattr(method, "function"):
        method = method.function, method.options
    uses_classes = job.units.strata is not None or job.method.classifies
    parts = {
        "data": as_matrix(job.problem.X),
        "y": job.problem.classes if uses_classes else None,
        "groups": job.units.unit_of_item,
        "clusterer or n_clusters": method,
        "resampler": job.resampler,
        # So that "auto" resumes wherever it finds itself, with a GPU or without.
        "backend": job.asked_backend.replace("auto", "numba"),
    }
    digests = {name: _digest(part, whole_variables) for name, part in parts.items()}
    if method is not job.method:  # A digest of its own, so that a checkpoint without it resumes.
        digests[_VARIABLES] = _digest(method, parts_of_variables)
    return {"seed": job.seed} | digests


def differences(stored: Mapping[str, Any], own: Mapping[str, Any]) -> list[str]:
    """The parts of a checkpoint's identity for which a run is refused."""
    return [name for name in stored if name != _VARIABLES and stored[name] != own.get(name)]


def doubt_about(stored: Mapping[str, Any], own: Mapping[str, Any], job: Job) -> str | None:
    """Why a checkpoint that may be resumed could still give a wrong result."""
    # No refusal, since a log or a cache cannot always be told from a setting.
    if _VARIABLES in stored and stored[_VARIABLES] != own.get(_VARIABLES):
        return (
            "began with another value of a variable that the clusterer reads. If that is a setting, "
            "the finished replicates are of the old one: name another folder"
        )
    if _VARIABLES not in stored and _has_more_than_plain_distances(job.method):
        return (
            "is from a version that resampled the rows of this estimator's matrix but not its "
            "columns, so the finished replicates are wrong. Name another folder"
        )
    return None


def _has_more_than_plain_distances(method: Any) -> bool:
    if not hasattr(method, "estimator"):
        return False
    is_plain = getattr(method.estimator, "metric", None) == "precomputed"
    return method.graph is not None or (method.takes_distances and not is_plain)


def _digest(value: Any, variables: _Finder) -> str:
    return hashlib.sha256(repr(_describe(value, _MAX_DEPTH, variables)).encode()).hexdigest()


def _describe(value: Any, depth: int, variables: _Finder) -> Any:
    """Plain values that depend on neither addresses nor the abbreviations of a ``repr``."""
    if isinstance(value, Number | np.generic) and not isinstance(value, complex):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, CONSTANTS):
        return value
    if isinstance(value, np.ndarray) and value.dtype != object:
        digest = hashlib.sha256(np.ascontiguousarray(value).view(np.uint8).data).hexdigest()
        return value.shape, value.dtype.str, digest
    name = getattr(value, "__qualname__", type(value).__qualname__)
    if isinstance(value, set | frozenset):
        return sorted(repr(_describe(member, depth - 1, variables)) for member in value)
    parts = _parts(value, variables) if depth > 0 else []
    return name, [_describe(part, depth - 1, variables) for part in parts]


def _parts(value: Any, variables: _Finder) -> list[Any]:
    if isinstance(value, type | types.ModuleType):
        return []
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if dataclasses.is_dataclass(value):
        # Defaults are left out, so that a setting added later does not orphan a checkpoint.
        settings = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        return [(field.name, own) for field, own in settings if own != field.default]
    if hasattr(value, "get_params"):
        return [{k: v for k, v in value.get_params(deep=False).items() if k != "verbose"}]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        return [value.__code__, value.__defaults__, value.__kwdefaults__, variables(value)]
    own = getattr(value, "__dict__", {})
    return [{name: part for name, part in own.items() if is_setting(part)}]
