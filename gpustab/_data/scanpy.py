"""What scanpy has recorded in an AnnData: how it clustered, its UMAP, and its colours."""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.conversion import as_floats, representation_key


class Colouring(NamedTuple):
    codes: np.ndarray
    colours: list[str]


class Scanpy(NamedTuple):
    graph: dict[str, Any]
    """The ``params`` of its neighbour graph."""
    resolutions: dict[str, float]
    """For each column of ``obs`` that Leiden made."""
    key: str
    """Where the features are: "X", or a key of ``obsm``."""
    umap: np.ndarray | None
    colourings: dict[str, Colouring]
    basis: str | None
    """If the features are its principal components, a digest of their loadings."""
    reference: str | None = None
    """The column that is the reference."""

    @classmethod
    def of(cls, adata: Any, use_rep: str | None = None) -> "Scanpy":
        resolutions = {}
        colourings = {}
        for key, column in adata.obs.items():
            params = _params(adata, key)
            # Louvain records a resolution too, but no iterations.
            if "resolution" in params and (
                "n_iterations" in params or "leiden" in str(key).lower()
            ):
                resolutions[key] = params["resolution"]
            colours = [str(colour) for colour in adata.uns.get(f"{key}_colors", ())]
            if hasattr(column, "cat") and len(colours) >= len(column.cat.categories):
                colourings[key] = Colouring(column.cat.codes.to_numpy(), colours)
        umap = as_floats(adata.obsm["X_umap"])[:, :2] if "X_umap" in adata.obsm else None
        is_drawable = umap is not None and umap.shape[1] == 2 and np.isfinite(umap).all()
        basis = None
        key = representation_key(adata, use_rep)[0]
        if key.startswith("X_pca") and "PCs" in adata.varm:
            basis = hashlib.sha256(as_floats(adata.varm["PCs"]).astype("<f4").tobytes()).hexdigest()
        graph = _params(adata, "neighbors")
        return cls(graph, resolutions, key, umap if is_drawable else None, colourings, basis)

    def for_reference(self, reference: Any) -> "Scanpy":
        """``reference`` may be a column of ``obs``, or its name."""
        name = reference.name if isinstance(reference, pd.Series) else reference
        return self._replace(reference=name if isinstance(name, str) else None)

    def of_cells(self, kept: np.ndarray) -> "Scanpy":
        colourings = {
            key: Colouring(codes[kept], colours)
            for key, (codes, colours) in self.colourings.items()
        }
        return self._replace(
            umap=None if self.umap is None else self.umap[kept], colourings=colourings
        )

    @property
    def made_reference(self) -> bool:
        """Whether its Leiden did, on a graph of the kind that ours is."""
        is_plain = (
            self.graph.get("method", "umap") in ("umap", "rapids") and "bbknn" not in self.graph
        )
        return is_plain and self.reference in self.resolutions

    def leiden_settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {
            name: self.graph[name] for name in ("n_neighbors", "metric") if name in self.graph
        }
        if self.reference in self.resolutions:
            settings["resolution"] = self.resolutions[self.reference]
        return settings

    def colours_of(self, labels: np.ndarray) -> list[str] | None:
        """Those of a column that has the same clusters, if there is one."""
        clusters, firsts = np.unique(labels, return_index=True)
        for key in sorted(self.colourings, key=lambda key: key != self.reference):
            codes, colours = self.colourings[key]
            matches = codes[firsts]
            is_one_to_one = len(set(matches)) == len(matches)
            if is_one_to_one and (matches[np.searchsorted(clusters, labels)] == codes).all():
                return [colours[code] for code in matches[clusters >= 0]]
        return None


def _params(adata: Any, key: Any) -> dict[str, Any]:
    """Older files hold each number as an array of one."""
    entry = adata.uns.get(key)
    params = entry.get("params") if isinstance(entry, Mapping) else None
    if not isinstance(params, Mapping):
        return {}
    return {
        name: value.item()
        if isinstance(value, np.ndarray | np.generic) and value.size == 1
        else value
        for name, value in params.items()
        if value is not None
    }
