"""What scanpy has recorded in an AnnData: how it clustered, its UMAP, and its colours."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpustab._data.conversion import as_floats, graphs_of, recorded_params, representation_key
from gpustab._utils.wording import IN_COMMAND, listed, option

_SCIPY_NAMES = {"l1": "cityblock", "l2": "euclidean"}


class Colouring(NamedTuple):
    codes: np.ndarray
    colours: list[str]


class Scanpy(NamedTuple):
    graphs: dict[str, dict[str, Any]]
    """The parameters of the neighbour graphs that may be meant."""
    resolutions: dict[str, float | None]
    """For each column of ``obs`` that Leiden made; and None for each that Louvain made."""
    key: str
    """Where the features are: "X", or a key of ``obsm``."""
    umap: np.ndarray | None
    colourings: dict[str, Colouring]
    basis: str | None
    """If the features are its principal components, a digest of their loadings."""
    reference: str | None = None
    """The column that is the reference."""
    own_graph: Any = None
    """The weights of the graph that is meant, if it cannot be rebuilt from the features."""

    @classmethod
    def of(cls, adata: Any, use_rep: str | None = None) -> "Scanpy":
        colourings = {}
        for name, column in adata.obs.items():
            colours = [_as_hex(colour) for colour in adata.uns.get(f"{name}_colors", ())]
            if hasattr(column, "cat") and len(colours) >= len(column.cat.categories):
                colourings[name] = Colouring(column.cat.codes.to_numpy(), colours)
        points = next((adata.obsm[name] for name in ("X_umap", "umap") if name in adata.obsm), None)
        umap = None if points is None else as_floats(points)[:, :2]
        is_drawable = umap is not None and umap.shape[1] == 2 and np.isfinite(umap).all()
        key = representation_key(adata, use_rep)[0]
        basis = None
        for name in ("pca", "PCs") if is_pca(key) else ():
            if name in adata.varm:
                basis = hashlib.sha256(
                    as_floats(adata.varm[name]).astype("<f4").tobytes()
                ).hexdigest()
        graphs = graphs_of(adata)
        meant = {name: graphs[name] for name in graphs if name == use_rep} or {
            name: graphs[name] for name in graphs if representation_key(adata, name)[0] == use_rep
        }
        name = next(iter(meant or graphs), None)
        own_graph = None
        # Whoever names an embedding wants that.
        if name and use_rep in (None, name) and not _is_rebuilt(graphs[name]):
            own_graph = adata.obsp.get(adata.uns[name].get("connectivities_key", "connectivities"))
        return cls(
            meant or graphs,
            _resolutions(adata),
            key,
            umap if is_drawable else None,
            colourings,
            basis,
            own_graph=own_graph,
        )

    def for_reference(self, reference: Any) -> "Scanpy":
        """``reference`` may be a column of ``obs``, or its name."""
        name = reference.name if isinstance(reference, pd.Series) else reference
        return self._replace(reference=name if isinstance(name, str) else None)

    def of_cells(self, kept: np.ndarray) -> "Scanpy":
        colourings = {
            key: Colouring(codes[kept], colours)
            for key, (codes, colours) in self.colourings.items()
        }
        umap = None if self.umap is None else self.umap[kept]
        graph = None if self.own_graph is None else self.own_graph[kept][:, kept]
        return self._replace(umap=umap, colourings=colourings, own_graph=graph)

    @property
    def made_reference(self) -> bool:
        return self.reference in self.resolutions

    def leiden_settings(self, given: dict[str, Any], cluster_names: Any) -> dict[str, Any]:
        """Those that scanpy recorded, under the ``given`` ones. What ours cannot repeat is refused."""
        graph = next(iter(self.graphs.values()), {})
        settings: dict[str, Any] = {
            name: graph[name] for name in ("n_neighbors", "metric") if name in graph
        }
        if "metric" in settings:
            settings["metric"] = _SCIPY_NAMES.get(graph["metric"], graph["metric"])
        if graph.get("metric_kwds") and "metric" not in given:
            settings["metric_params"] = dict(graph["metric_kwds"])
        if self.reference in self.resolutions:
            self._check_repeatable(graph, given, cluster_names)
            settings["resolution"] = self.resolutions[self.reference]
        return settings | given

    def _check_repeatable(self, graph: dict[str, Any], given: dict[str, Any], names: Any) -> None:
        if any(repr(other) != repr(graph) for other in self.graphs.values()):
            choice = option("obsm" if IN_COMMAND.get() else "use_rep", next(reversed(self.graphs)))
            raise ValueError(
                f"scanpy did not record which neighbour graph gave {self.reference!r}: "
                f"{listed([*self.graphs])}. Name it, as in {choice}."
            )
        parents = sorted({str(name).rpartition(",")[0] for name in names})
        if len(parents) > 1:
            raise ValueError(
                f"{self.reference!r} divides only some clusters again, as scanpy's restrict_to does, so no "
                "one resolution gives it. Judge those cells alone, as in "
                f"adata[adata.obs[{self.reference!r}].str.startswith({parents[-1] + ','!r})].copy()."
            )
        is_plain = _is_rebuilt(graph) or self.own_graph is not None
        is_leiden = self.resolutions[str(self.reference)] is not None
        if not ((is_plain or "n_neighbors" in given) and (is_leiden or "resolution" in given)):
            cause = (
                "on a kind of graph that gpustab does not build" if is_leiden else "with Louvain"
            )
            raise ValueError(
                f"scanpy made {self.reference!r} {cause}. Pass that method as the clusterer. To judge it "
                "by gpustab's Leiden all the same, give that its resolution and neighbours."
            )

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


def _is_rebuilt(params: dict[str, Any]) -> bool:
    """Whether it is scanpy's usual graph, which our Leiden makes anew from each resample."""
    is_special = "bbknn" in params or "coord_type" in params or params.get("knn") is False
    return params.get("method", "umap") in ("umap", "rapids") and not is_special


def is_pca(key: str) -> bool:
    return key.removeprefix("X_").startswith("pca")


def _resolutions(adata: Any) -> dict[str, float | None]:
    resolutions: dict[str, float | None] = {}
    for key in adata.uns:
        params = recorded_params(adata, key)
        # Louvain records a resolution too, but no iterations.
        is_leiden = "n_iterations" in params or "leiden" in str(key).lower()
        values = [
            value
            for value in np.ravel(params.get("resolution", ())).tolist()
            if isinstance(value, int | float)
        ]
        # For a list of them, rapids-singlecell writes a column each.
        names = {key: values[0]} if len(values) == 1 else {}
        names |= {
            name: value
            for value in values
            for name in (f"{key}_{value}", f"{key}_{value:g}")
            if name not in adata.uns
        }
        resolutions |= {
            name: value if is_leiden else None for name, value in names.items() if name in adata.obs
        }
    return resolutions


def _as_hex(colour: Any) -> str:
    """Colours may also be stored as shares of red, green and blue."""
    if np.ndim(colour) == 0:
        return str(colour)
    return "#" + "".join(f"{round(255 * float(share)):02x}" for share in colour[:3])
