"""What must be the same for a run to continue another, as far as its settings can show it.

What a user's code does is not among them; `proof` checks that by fitting again.
"""

import dataclasses
import hashlib
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from gpustab._clusterers.protocol import PLAIN
from gpustab._data.blocks import blocks
from gpustab._data.conversion import is_sparse
from gpustab._data.dataset import Dataset
from gpustab._fitting.job import USUAL_REPLICATES, Job
from gpustab.resamplers import Bootstrap

RUN_NAME = "run_name"
_INIT = "init"
_SHORTCUT = "shortcut"
_BY_DEFAULT = "default_replicates"
_REVISION = "the clusterer's rule, which this release has mended for such data"
# The digest under the second key covers the code of any function among the settings.
_CLUSTERER, _CLUSTERER_AND_CODE = "n_clusters or clusterer", "clusterer or n_clusters"
_MAX_DEPTH = 16
_OPAQUE = "<code or object>"


def identity_of(job: Job) -> dict[str, Any]:
    """Digests, each under the name by which an error reports a difference."""
    uses_classes = getattr(job.resampler, "stratify", False) or job.method.classifies
    parts = {
        "y": job.data.classes if uses_classes else None,
        "groups": ("within", job.data.groups) if job.draws_within_groups else job.data.groups,
        _CLUSTERER: job.method.identity,
        "resampler": job.resampler,
        # So that "auto" resumes wherever it finds itself, with a GPU or without.
        "backend": job.execution.backend.replace("auto", "numba"),
    }
    digests = {"data": _digest_of_data(job.data)}
    digests |= {name: digest(part) for name, part in parts.items()}
    digests[_REVISION] = str(job.method.revision(job.problem))
    begun = {_INIT: job.init, _SHORTCUT: job.problem.shortcut, _BY_DEFAULT: job.default_replicates}
    return {"seed": job.seed, RUN_NAME: job.execution.run_name} | begun | digests


def _digest_of_data(data: Dataset) -> str:
    """A matrix has the `digest` of its values in float64, whatever its own type."""
    if data.is_irregular:
        return digest(_content(data))
    content = hashlib.sha256()
    for block in blocks(data.floats):
        content.update(block.data)
    described = data.floats.shape, np.dtype(float).str, content.hexdigest()
    return hashlib.sha256(repr(described).encode()).hexdigest()


def _content(data: Dataset) -> Any:
    if is_sparse(X := data.values):
        return X.shape, X.data, X.indices.astype(np.int64), X.indptr.astype(np.int64)
    frame = pd.DataFrame(X)
    return list(map(str, frame.columns)), pd.util.hash_pandas_object(frame, index=False).to_numpy()


def migrated(stored: Mapping[str, Any], job: Job) -> tuple[dict[str, Any], Job]:
    """An identity in today's form, and the job that continues it.

    One with `_CLUSTERER_AND_CODE` is from when the default resampler was always the bootstrap,
    and the data always a dense matrix. One with no `_INIT` is from when starts were always plain.
    One of principal components may be from when they were taken straight from their solver. One of
    a few groups may be from when those were drawn whole.
    """
    stored = {_INIT: PLAIN, _REVISION: "0", **stored}
    job = job._replace(n_by_default=int(stored.get(_BY_DEFAULT, USUAL_REPLICATES)))
    if job.problem.shortcut != stored.get(_SHORTCUT):
        job = job.with_problem(shortcut=stored.get(_SHORTCUT))
        job = job._replace(label_all=job.label_all or job.method.always_labels_all)
    if job.data.reference is None:
        job = job.with_problem(init=stored[_INIT])
    if (scores := job.data.solver_scores) is not None and stored["data"] == digest(scores):
        job = job.with_problem(data=job.data.with_values(scores))
    groups = job.data.groups
    if groups is not None and job.draws_within_groups and stored["groups"] == digest(groups):
        units = job.resampler.whole_groups(groups, job.data.classes)
        sample_size = job.resampler.sample_size(units, job.data.n_items)
        job = job.with_problem(sample_size=sample_size)._replace(units=units)
    if _CLUSTERER in stored:
        return dict(stored), job
    identity = {name: value for name, value in stored.items() if name != "variables"}
    with_code = identity.pop(_CLUSTERER_AND_CODE)
    job = job.with_problem(data=job.data.converted()) if job.data.is_irregular else job
    if _OPAQUE not in repr(_describe(job.method.identity)):
        identity[_CLUSTERER] = with_code
    if job.resampling.resampler == "auto" and stored["resampler"] == digest(Bootstrap()):
        job = job.with_problem(sample_size=job.data.n_items)._replace(resampler=Bootstrap())
    return identity, job


def differences(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """The parts of a checkpoint's identity for which a run is refused. It may gain a name."""
    return [name for name, value in stored.items() if value not in (None, current.get(name))]


def digest(value: Any) -> str:
    return hashlib.sha256(repr(_describe(value)).encode()).hexdigest()


def _describe(value: Any, depth: int = _MAX_DEPTH) -> Any:
    """Plain values that depend on neither addresses nor the abbreviations of a ``repr``."""
    if isinstance(value, Number | np.generic | str | bytes | None):
        return value.item() if isinstance(value, np.generic) else value
    if isinstance(value, np.ndarray) and value.dtype != object:
        content = hashlib.sha256(np.ascontiguousarray(value).view(np.uint8).data).hexdigest()
        return value.shape, value.dtype.str, content
    if isinstance(value, set | frozenset):
        return sorted(repr(_describe(member, depth - 1)) for member in value)
    if (parts := _parts(value) if depth > 0 else []) is None:
        return _OPAQUE
    name = getattr(value, "__qualname__", type(value).__qualname__)
    return name, [_describe(part, depth - 1) for part in parts]


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, type):
        return []
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if dataclasses.is_dataclass(value) and not hasattr(value, "as_method"):
        # Defaults are left out, so that a setting added later does not orphan a checkpoint.
        fields = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        return [(field.name, setting) for field, setting in fields if setting != field.default]
    if hasattr(value, "get_params"):
        from gpustab._clusterers.introspection import is_our_kmeans

        ignored = ("verbose", _INIT) if is_our_kmeans(value) else ("verbose",)
        settings = {k: v for k, v in value.get_params(deep=False).items() if k not in ignored}
        # Checkpoints may be from before these were settings.
        later = {"metric_params": None, "search": "auto"}
        later |= {"metric": "euclidean"} if is_our_kmeans(value) else {}
        for name, default in later.items() if hasattr(value, "as_method") else ():
            if settings.get(name, ()) == default:
                del settings[name]
        return [settings]
    return None
