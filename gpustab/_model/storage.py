"""A model's contents, to and from a file of format 1."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from gpustab._catalogue import VOTERS
from gpustab._clusterers.named import resolved
from gpustab._clusterers.nearest import Space
from gpustab._clusterers.voters.held_rows import HeldRows, is_within
from gpustab._clusterers.voters.protocol import ABSENT
from gpustab._clusterers.voters.refitted import LEAST_AGREEMENT, Refitted
from gpustab._data.conversion import is_sparse
from gpustab._data.disclosure import FEWEST_ROWS
from gpustab._data.identities import Numbering
from gpustab._data.moments import Moments
from gpustab._data.preparation.columns import Columns
from gpustab._data.preparation.recipe import Recipe
from gpustab._data.table import Reading
from gpustab._ensemble.archive import read_archive, write_archive
from gpustab._ensemble.storage import plain
from gpustab._model.contents import Contents
from gpustab._model.matching import Matching
from gpustab._model.novelty import Reach

_KIND = "model"
_MAY_BE_NAN = ("recipe_flags", "held_rows", "voters_centres", "voters_cutoffs")
_MAY_BE_INFINITE = (
    "voters_peaks",
    "voters_cutoffs",
    "voters_precision",
    "span_limits",
    "span_units",
    "span_usual",
)
_NEVER_NEGATIVE = (
    "recipe_deviations",
    "span_limits",
    "span_units",
    "span_novel_share",
    "sizes",
    "recipe_total",
    "recipe_variable",
    "recipe_count_shares",
    "baseline_counts",
    "baseline_variances",
    "voted_sizes",
    "wander",
)
_FURTHER_STEPS = ("log_floor", "unit", "takes_whole")
_SPARSE_PARTS = ("data", "indices", "indptr")


def write_model(path: Path, contents: Contents) -> None:
    check_storable(contents)
    recipe, held = contents.recipe, contents.held
    arrays = {"sizes": contents.sizes}
    optional = {"voted_sizes": contents.voted_sizes, "wander": contents.wander}
    arrays |= {name: array for name, array in optional.items() if array is not None}
    parts: dict[str, Any] = {
        "recipe": recipe,
        "voters": contents.voters,
        "matching": contents.matching,
    }
    parts |= {"span": contents.reach, "held": held, "baseline": contents.baseline}
    for prefix, part in parts.items():
        fields = part._asdict().items() if part else ()
        arrays |= {
            f"{prefix}_{name}": field for name, field in fields if isinstance(field, np.ndarray)
        }
    if recipe.onehot is not None:
        arrays["recipe_flags"] = arrays.pop("recipe_onehot")
    columns = recipe.columns._asdict()
    header = {
        "voters": next(
            name for name in VOTERS if isinstance(contents.voters, resolved(VOTERS[name]))
        ),
        "alpha": contents.alpha,
        "is_of_votes": contents.is_of_votes,
        "on_sphere": contents.on_sphere,
        "reveals_rows": contents.reveals_rows,
        "cluster_names": contents.cluster_names and [*map(plain, contents.cluster_names)],
        "settings": {name: plain(value) for name, value in contents.settings.items()},
        "is_named": columns.pop("is_named"),
        "columns": columns,
        "log": bool(recipe.log),
        "steps": {name: getattr(recipe, name) for name in _FURTHER_STEPS},
        "reading": asdict(recipe.reading) | {"missing": recipe.missing},
        "basis": recipe.basis,
        "numbering": contents.numbering._asdict(),
        "flags": contents.flags,
    }
    if held is not None:
        options = json.loads(
            json.dumps(dict(held.space.options), default=lambda array: array.tolist())
        )
        header["space"] = {
            "takes": held.space.takes,
            "metric": held.space.metric,
            "options": options,
        }
        if is_sparse(held.rows):
            arrays |= {f"sparse_{name}": getattr(held.rows, name) for name in _SPARSE_PARTS}
    header["arrays"] = sorted(arrays)
    write_archive(path, _KIND, header, arrays, deflate=held is not None)


def check_storable(contents: Contents) -> None:
    space = contents.held.space if contents.held else Space()
    if isinstance(contents.voters, Refitted) and not space.steps:
        raise ValueError(
            "This model needs the estimator's own predict, which cannot be stored without a pickle. The "
            f"nearest rows cannot stand in for it: in one cluster they are shown to agree with it for "
            f"{contents.voters.agreement:.0%} of the undrawn items, and {LEAST_AGREEMENT:.0%} are needed. "
            "Score new rows in Python, with the fitted estimator's assign."
        )
    if space.steps:
        raise ValueError(
            "This model needs your pipeline's steps, and those cannot be stored without a pickle. Fit "
            "with the last step alone as the clusterer, and either apply the others to X yourself, or "
            "pass prepare=gpustab.Preparation(scale=True, pca=...), which a model does store."
        )
    if callable(space.metric):
        raise ValueError(
            "This model needs your own metric function, and code cannot be stored safely. Use a metric "
            'that has a name, or measure the distances yourself and pass metric="precomputed".'
        )


def read_model(path: Path) -> Contents:
    with read_archive(path, _KIND) as (header, arrays):

        def fields(prefix: str) -> dict[str, Any]:
            named = (item for item in arrays.items() if item[0].startswith(f"{prefix}_"))
            return {name.removeprefix(f"{prefix}_"): array for name, array in named}

        _check_values(header, arrays)
        recipe = _recipe(header, fields("recipe"))
        n_features = recipe.prepared(np.zeros((1, len(recipe.columns.names)))).shape[1]
        voters = fields("voters")
        if "space" in header:
            space = Space(*(header["space"][name] for name in ("takes", "metric", "options")))
            rows = arrays.get("held_rows")
            if "sparse_data" in arrays:
                rows = _sparse_rows(fields("sparse"), n_features)
            voters["held"] = HeldRows(
                space, rows, arrays["held_candidates"], arrays["held_categories"]
            )
        contents = Contents(
            recipe,
            resolved(VOTERS[header["voters"]])(**voters),
            Matching(**fields("matching")),
            Reach(**fields("span")),
            float(header["alpha"]),
            arrays["sizes"],
            header["cluster_names"],
            dict(header["settings"]),
            bool(header.get("is_of_votes")),
            header.get(
                "reveals_rows", bool(np.isin(arrays["sizes"][1:], range(1, FEWEST_ROWS)).any())
            ),
            bool(header.get("on_sphere")),
            Moments(**fields("baseline")) if fields("baseline") else None,
            arrays.get("voted_sizes"),
            arrays.get("wander"),
            Numbering(**header.get("numbering", {})),
            dict(header.get("flags", {})),
        )
        if not (contents.voters.is_sound(n_features) and _tables_fit(contents, n_features)):
            raise ValueError("its parts do not fit together")
    return contents


def _check_values(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """A file that was edited has sound checksums."""
    pairs = ("recipe_means", "recipe_deviations"), ("recipe_centre", "recipe_components")
    if header.get("arrays", sorted(arrays)) != sorted(arrays) or any(
        (first in arrays) != (second in arrays) for first, second in pairs
    ):
        raise ValueError("it lacks an array, or has one too many")
    if not 0 < header["alpha"] < 1:
        raise ValueError("its alpha is no probability")
    for name, array in arrays.items():
        is_sound = np.isfinite(array) | (name in _MAY_BE_NAN) & np.isnan(array)
        is_sound |= (name in _MAY_BE_INFINITE) & np.isinf(array)
        if not is_sound.all() or (name in _NEVER_NEGATIVE and (array < 0).any()):
            raise ValueError(f"its {name} has impossible values")


def _recipe(header: Mapping[str, Any], steps: dict[str, Any]) -> Recipe:
    stored = header["columns"]
    reading = dict(header["reading"])
    names = [(str(name), int(which), int(total)) for name, which, total in stored["names"]]
    # Without the key, only all the columns of a bare matrix show where they ended.
    numbers = [str(at + 1) for at in range(len(names))]
    is_matrix = [name for name, _, _ in names] == numbers and reading.get("header", True)
    columns = Columns(
        names,
        {int(at): list(map(str, levels)) for at, levels in stored["levels"].items()},
        list(map(str, stored["na_values"])),
        header["is_named"],
        stored.get("ends", numbers[-1:] if is_matrix else None),
    )
    reading.pop("distances", None)
    steps["missing"] = reading.pop("missing", "error")
    steps["onehot"] = steps.pop("flags", None)
    steps |= header.get("steps", {})
    return Recipe(columns, Reading(**reading), header["basis"], log=header["log"], **steps)


def _sparse_rows(stored: dict[str, np.ndarray], n_features: int) -> Any:
    from scipy.sparse import csr_array

    shape = len(stored["indptr"]) - 1, n_features
    rows = csr_array(tuple(stored[name] for name in _SPARSE_PARTS), shape)
    rows.check_format()
    return rows


def _tables_fit(contents: Contents, n_features: int) -> bool:
    stands_for, homes = contents.matching
    n_replicates, n_labels = contents.voters.shape
    n_clusters = len(contents.sizes) - 1
    expected = [(1, n_clusters), (1,), None, None]
    if contents.held is None:
        expected = [(2, n_clusters), (1,), (n_clusters, n_features), (2, n_features)]
    of_baseline = n_clusters, len(contents.recipe.encoded_names)
    return (
        [None if array is None else array.shape for array in contents.reach[:-1]] == expected
        and (contents.reach.usual is None or contents.reach.usual.shape == (2,))
        and all(array.shape == of_baseline for array in contents.baseline or ())
        and (contents.wander is None or contents.wander.shape == (n_clusters,))
        and (contents.voted_sizes is None or contents.voted_sizes.shape == contents.sizes.shape)
        and contents.numbering.is_sound(n_clusters)
        and homes.shape == (n_replicates, n_clusters)
        and stands_for.shape[0] == n_replicates
        and stands_for.shape[1] >= n_labels
        and is_within(stands_for, -1, n_clusters)
        and is_within(homes, ABSENT, stands_for.shape[1])
        and len(contents.cluster_names or range(n_clusters)) == n_clusters
    )
