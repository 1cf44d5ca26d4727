"""A model's parts, to and from a file of format 1."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpustab._clusterers.nearest import Space
from gpustab._data.conversion import is_sparse
from gpustab._ensemble.archive import read_archive, write_archive
from gpustab._ensemble.storage import plain
from gpustab._files.known_columns import KnownColumns
from gpustab._files.recipe import Recipe
from gpustab._model.centres import Centres
from gpustab._model.gaussians import Gaussians
from gpustab._model.held import Held
from gpustab._model.items import DrawnItems, Medoids
from gpustab._model.parts import Parts
from gpustab._model.spans import Span
from gpustab._model.tally import Matching
from gpustab._model.voters import ABSENT

_KIND = "model"
_VOTERS: dict[str, Any] = {
    "centres": Centres,
    "gaussians": Gaussians,
    "medoids": Medoids,
    "drawn items": DrawnItems,
}
_SPARSE_PARTS = ("data", "indices", "indptr")


def write_model(path: Path, parts: Parts) -> None:
    recipe, held, arrays = parts.recipe, parts.held, {"sizes": parts.sizes}
    for name in ("recipe", "voters", "matching", "span"):
        arrays |= _arrays_of(name, getattr(parts, name))
    header = {
        "voters": next(name for name, kind in _VOTERS.items() if isinstance(parts.voters, kind)),
        "alpha": parts.alpha,
        "cluster_names": parts.cluster_names and [*map(plain, parts.cluster_names)],
        "settings": {name: plain(value) for name, value in parts.settings.items()},
        "columns": recipe.columns._asdict(),
        **{name: getattr(recipe, name) for name in ("is_named", "log", "reading", "basis")},
    }
    if held is not None:
        header["space"], arrays = _storable(held.space), arrays | _arrays_of("held", held)
        if is_sparse(held.rows):
            arrays |= {f"sparse_{name}": getattr(held.rows, name) for name in _SPARSE_PARTS}
    write_archive(path, _KIND, header, arrays, deflate=held is not None)


def _arrays_of(prefix: str, part: NamedTuple) -> dict[str, np.ndarray]:
    fields = part._asdict().items()
    return {f"{prefix}_{name}": own for name, own in fields if isinstance(own, np.ndarray)}


def _storable(space: Space) -> dict[str, Any]:
    if space.steps:
        raise ValueError(
            "This model needs your pipeline's steps, and those cannot be stored without a pickle. Apply "
            "them to X yourself, and fit with the last step alone as the clusterer. Or let the command "
            "prepare the data, with --scale, --pca and the like, which a model does store."
        )
    if callable(space.metric):
        raise ValueError(
            "This model needs your own metric function, and code cannot be stored safely. Use a metric "
            'that has a name, or measure the distances yourself and pass metric="precomputed".'
        )
    options = json.loads(json.dumps(dict(space.options), default=lambda own: own.tolist()))
    return {"takes": space.takes, "metric": space.metric, "options": options}


def read_model(path: Path) -> Parts:
    with read_archive(path, _KIND) as (header, arrays):

        def fields(prefix: str) -> dict[str, Any]:
            named = (item for item in arrays.items() if item[0].startswith(f"{prefix}_"))
            return {name.removeprefix(f"{prefix}_"): own for name, own in named}

        own, voters = header["columns"], fields("voters")
        columns = KnownColumns(
            [(str(name), int(which), int(total)) for name, which, total in own["names"]],
            {int(at): list(map(str, levels)) for at, levels in own["levels"].items()},
            list(map(str, own["na_values"])),
        )
        steps = {"log": header["log"], "reading": dict(header["reading"]), **fields("recipe")}
        recipe = Recipe(columns, header["is_named"], basis=header["basis"], **steps)
        n_features = recipe.prepared(np.zeros((1, len(columns.names)))).shape[1]
        if "space" in header:
            space = Space(*(header["space"][name] for name in ("takes", "metric", "options")))
            rows = arrays.get("held_rows")
            if "sparse_data" in arrays:
                rows = _sparse_rows(fields("sparse"), n_features)
            voters["held"] = Held(space, rows, arrays["held_candidates"], arrays["held_categories"])
        parts = Parts(
            recipe,
            _VOTERS[header["voters"]](**voters),
            Matching(**fields("matching")),
            Span(**fields("span")),
            float(header["alpha"]),
            arrays["sizes"],
            header["cluster_names"],
            dict(header["settings"]),
        )
        if not (_voters_fit(parts.voters, n_features) and _tables_fit(parts, n_features)):
            raise ValueError("its parts do not fit together")
    return parts


def _sparse_rows(stored: dict[str, np.ndarray], n_features: int) -> Any:
    from scipy.sparse import csr_array

    shape = len(stored["indptr"]) - 1, n_features
    rows = csr_array(tuple(stored[name] for name in _SPARSE_PARTS), shape)
    rows.check_format()
    return rows


def _within(array: np.ndarray, lowest: int, stop: int) -> bool:
    return array.dtype.kind == "i" and bool(((array >= lowest) & (array < stop)).all())


def _voters_fit(voters: Centres | Gaussians | Medoids | DrawnItems, n_features: int) -> bool:
    """The kernels trust these arrays, so a file's must be checked."""
    shape = voters.n_replicates, voters.n_labels
    if isinstance(voters, Centres):
        return (voters.centres.shape, voters.centres.dtype) == ((*shape, n_features), float)
    if isinstance(voters, Gaussians):
        width, is_round = len(voters.varying), voters.precision.all()
        axes = voters.axes.shape if is_round and voters.axes.ndim == 4 else (*shape, width, width)
        shapes = (*shape, width), axes, (shape[0], 1), shape, shape[:1], (n_features,), (1,)
        is_shaped = [(own.shape, own.dtype) for own in voters[:7]] == [
            (own, float) for own in shapes
        ]
        return is_shaped and _within(voters.varying, 0, n_features)
    held = voters.held
    n_rows, width = (n_features, n_features) if held.rows is None else held.rows.shape
    is_whole = (
        width == n_features
        and (held.rows is None) == (held.space.takes != "features")
        and _within(held.candidates, 0, n_rows)
        and (np.diff(held.candidates) > 0).all()
        and _within(held.categories, 0, n_features)
    )
    if isinstance(voters, Medoids):
        return bool(is_whole) and _within(voters.medoids, -1, len(held.candidates))
    has_labels = voters.labels.shape == (len(held.candidates), shape[0])
    return bool(is_whole) and has_labels and _within(voters.labels, ABSENT, shape[1])


def _tables_fit(parts: Parts, n_features: int) -> bool:
    (stands_for, homes), span, voters = parts.matching, parts.span, parts.voters
    n_clusters = len(parts.sizes) - 1
    shapes = [None if own is None else own.shape for own in span]
    expected = [(1, n_clusters), (1,), None, None]
    if parts.held is None:
        expected = [(2, n_clusters), (1,), (n_clusters, n_features), (2, n_features)]
    return (
        shapes == expected
        and homes.shape == (voters.n_replicates, n_clusters)
        and stands_for.shape[0] == voters.n_replicates
        and stands_for.shape[1] >= voters.n_labels
        and _within(stands_for, -1, n_clusters)
        and len(parts.cluster_names or range(n_clusters)) == n_clusters
    )
