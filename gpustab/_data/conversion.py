"""Turns what users pass as data into a checked matrix."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.blocks import NARROW_TYPES, is_finite, is_narrow, parts_of
from gpustab._utils.memory import require_memory
from gpustab._utils.wording import option

FEW_VARIABLES = 50


def as_matrix(X: Any, name: str = "X", keeps_narrow: bool = False) -> np.ndarray:
    """A finite, C-ordered, read-only matrix of floats. ``X`` is copied only if it is not one."""
    X = flattened(on_host(X))
    names = item_names(X)
    columns = column_names(X)
    matrix = as_floats(X, name, keeps_narrow)
    if matrix.ndim != 2:
        raise ValueError(
            f"{name} must be a table with a row per item, got shape {matrix.shape}. "
            f"For a single feature, pass {name}.reshape(-1, 1)."
        )
    if matrix.size == 0:
        raise ValueError(f"{name} is empty: it has shape {matrix.shape}")
    if not is_finite(matrix):
        part = next(part for part in parts_of(matrix) if not is_finite(matrix[part]))
        row, column = divmod(int(np.argmin(np.isfinite(matrix[part]))), matrix.shape[1])
        row += part.start
        if isinstance(X, np.ma.MaskedArray) and X[row, column] is np.ma.masked:
            raise ValueError(
                f"{name} is masked at row {row}, column {column}. Impute it, or drop such rows: "
                f"np.ma.compress_rows({name})."
            )
        raise ValueError(
            f"{name} holds {'NaN' if np.isnan(matrix[row, column]) else 'infinity'} at row "
            f"{row if names is None else repr(names[row])}, column "
            f"{column if columns is None else repr(columns[column])}. Impute it, or drop such "
            f"rows, as gpustab.Preparation does with {option('missing', 'drop')}."
        )
    if not matrix.flags.c_contiguous:
        cure = "Store it with each row's values together, as np.ascontiguousarray does."
        require_memory(matrix.nbytes, f"A copy of {name}, row by row,", cure)
    matrix = np.ascontiguousarray(matrix).view()
    matrix.flags.writeable = False
    return matrix


def as_matrix_for(estimator: Any, X: Any, keeps_narrow: bool = False, **options: Any) -> np.ndarray:
    """Also check and record the features, by scikit-learn's ``validate_data`` with ``options``."""
    from sklearn.utils.validation import validate_data

    X = flattened(as_pandas(X))
    if is_anndata(X) or np.ma.isMaskedArray(X):  # scikit-learn would use the values under a mask.
        X = as_matrix(X)
    if isinstance(X, pd.DataFrame):  # Our messages name the row and column at fault.
        matrix = as_matrix(X)
        validate_data(estimator, X, skip_check_array=True, **options)
        return matrix
    return as_matrix(
        validate_data(estimator, X, ensure_all_finite=False, **options), "X", keeps_narrow
    )


def is_on_device(X: Any) -> bool:
    """Whether ``X`` is a CuPy array or a cuDF frame, told without importing either."""
    modules = [kind.__module__ for kind in type(X).__mro__]
    # The proxies of cudf.pandas have only the methods of pandas and NumPy, wherever their data lie.
    if any(module.startswith("cudf.pandas") for module in modules):
        return False
    return any(module.partition(".")[0] in ("cupy", "cudf") for module in modules)


def on_host(values: Any) -> Any:
    """Device data as their NumPy, SciPy or pandas counterpart, and the rest as in `as_pandas`."""
    if is_on_device(values) or type(values).__module__.startswith("cupyx.scipy.sparse"):
        return values.to_pandas() if hasattr(values, "to_pandas") else values.get()
    return as_pandas(values)


def as_pandas(X: Any) -> Any:
    """The frames and columns of polars and Arrow as pandas' own. Anything else stays as it is."""
    package = type(X).__module__.partition(".")[0]
    if package == "pyarrow":
        return X.to_pandas()
    if package != "polars":
        return X
    X = X.collect() if type(X).__name__ == "LazyFrame" else X
    # polars' own conversion needs pyarrow.
    if hasattr(X, "get_columns"):
        return pd.DataFrame({column.name: as_pandas(column) for column in X.get_columns()})
    values = X.to_numpy()
    if type(X.dtype).__name__ in ("Enum", "Categorical"):
        levels = X.dtype.categories.to_list() if type(X.dtype).__name__ == "Enum" else None
        values = pd.Categorical(values, levels, ordered=levels is not None)
    return pd.Series(list(values) if values.ndim > 1 else values, name=X.name)


def vector_lengths(frame: pd.DataFrame) -> dict[int, int]:
    """By position, for each column whose cells are vectors of numbers, as embeddings are stored."""
    lengths = {}
    for at in np.flatnonzero([kind.kind == "O" for kind in frame.dtypes]).tolist():
        first = next((cell for cell in frame.iloc[:, at] if pd.isna(cell) is not True), None)
        if isinstance(first, np.ndarray | list | tuple) and np.asarray(first).dtype.kind in "biuf":
            lengths[at] = len(first)
    return lengths


def flattened(X: Any) -> Any:
    """With a column for each coordinate, in place of a column of vectors."""
    frame = X.to_frame() if isinstance(X, pd.Series) else X
    if not (isinstance(frame, pd.DataFrame) and (lengths := vector_lengths(frame))):
        return X
    for at in lengths:
        if is_ragged(frame.iloc[:, at]):
            raise ValueError(f"The vectors of column {frame.columns[at]!r} differ in length.")
    return spread(frame, lengths)


def is_ragged(vectors: pd.Series) -> bool:
    return vectors.dropna().map(np.size).nunique() > 1


def spread(frame: pd.DataFrame, lengths: Mapping[int, int]) -> pd.DataFrame:
    """``lengths`` are those of the vectors to spread over columns, by position."""
    if not lengths:
        return frame
    columns: list[Any] = [column for _, column in frame.items()]
    for at, length in lengths.items():
        column = columns[at]
        rows = [cell if np.ndim(cell) else np.full(length, np.nan) for cell in column]
        columns[at] = pd.DataFrame(np.stack(rows), frame.index, copy=False).add_prefix(
            f"{column.name}_"
        )
    return pd.concat(columns, axis=1)


def item_names(X: Any) -> pd.Index | None:
    if is_on_device(X) and hasattr(X, "to_pandas"):
        return X.index.to_pandas()
    if is_anndata(X):
        return X.obs_names
    return X.index if isinstance(X, pd.DataFrame | pd.Series) else None


def column_names(X: Any) -> list[Any] | None:
    return list(X.columns) if isinstance(X, pd.DataFrame) else None


def is_anndata(X: Any) -> bool:
    return isinstance(X, getattr(sys.modules.get("anndata"), "AnnData", ()))


def is_sparse(X: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(X)


def recorded_params(adata: Any, key: Any) -> dict[str, Any]:
    """Those of an entry of ``uns``. Older files hold each value as an array of one."""
    entry = adata.uns.get(key)
    params = entry.get("params") if isinstance(entry, Mapping) else None
    known = params.items() if isinstance(params, Mapping) else ()
    return {name: _unwrapped(value) for name, value in known if value is not None}


def _unwrapped(value: Any) -> Any:
    is_one = isinstance(value, np.ndarray | np.generic | list) and np.size(value) == 1
    return np.asarray(value).item() if is_one else value


def graphs_of(adata: Any) -> dict[str, dict[str, Any]]:
    """The parameters of each of scanpy's neighbour graphs. Its default one comes first."""
    keys = sorted(adata.uns, key=lambda key: key != "neighbors")
    every = {key: recorded_params(adata, key) for key in keys}
    return {
        key: params
        for key, params in every.items()
        if key == "neighbors" or ("n_neighbors" in params and "distances_key" in adata.uns[key])
    }


def representation_key(adata: Any, key: str | None) -> tuple[str, int | None]:
    """Where the features are, and how many components. ``key`` may also name a neighbour graph.

    By default it is that from which scanpy made its graph, or would.
    """
    graphs = graphs_of(adata)
    if key is not None and (key not in graphs or key in adata.obsm):
        return key, None
    graph = graphs[key] if key else next(iter(graphs.values()), {})
    n_components = graph.get("n_pcs")
    reduced = next((name for name in ("X_pca", "pca") if name in adata.obsm), None)
    is_reduced = reduced and not 0 < adata.n_vars <= FEW_VARIABLES and n_components != 0
    return graph.get("use_rep") or (reduced if reduced and is_reduced else "X"), n_components


def features_of(X: Any, use_rep: str | None) -> Any:
    """Of an AnnData, the values of its `representation`. Any other data are their own features."""
    if is_anndata(X):
        return representation(X, use_rep)[1]
    if use_rep is not None:
        raise TypeError(
            f"use_rep chooses among an AnnData's features, and X is a {type(X).__name__}."
        )
    is_flat = isinstance(X, list | tuple) or getattr(X, "ndim", None) == 1
    has_texts = is_flat and not isinstance(X, pd.Series) and len(X) and isinstance(X[0], str)
    return pd.Series(X, dtype=object) if has_texts else as_pandas(X)


def is_texts(X: Any) -> bool:
    return isinstance(X, pd.Series) and X.dtype.kind in "OU"


def representation(adata: Any, key: str | None) -> tuple[str, Any]:
    """The name and values of an AnnData's features."""
    key, n_components = representation_key(adata, key)
    try:
        values = adata.X if key == "X" else adata.obsm.get(key)
    except KeyError:  # Where an AnnData in memory would give None, one backed by a file raises.
        values = None
    if values is None:
        raise ValueError(f"The AnnData has no {key!r}. Name one of its obsm: {list(adata.obsm)}")
    values = values.to_memory() if hasattr(values, "to_memory") else values
    if n_components and key != "X":
        values = getattr(values, "iloc", values)[:, : int(n_components)]
    return key, values


def narrow_values(X: Any) -> np.ndarray | None:
    """Those of an array or frame that is all float32 or all float16. Otherwise None."""
    if isinstance(X, pd.DataFrame) and X.dtypes.nunique() == 1 and X.dtypes.iloc[0] in NARROW_TYPES:
        return X.to_numpy()
    return np.asarray(X) if is_narrow(X) else None


def as_floats(X: Any, name: str = "X", keeps_narrow: bool = False) -> np.ndarray:
    """In float64, unless it ``keeps_narrow`` floats as they came."""
    X = flattened(on_host(features_of(X, None)))
    if (narrow := narrow_values(X)) is not None:
        if keeps_narrow:
            return narrow
        require_memory(
            8 * narrow.size,
            f"{name} in float64, which this clusterer or step needs,",
            "k-means and Leiden take it as it is. Or use fewer rows or features.",
        )
    if is_sparse(X):
        require_memory(
            8 * int(np.prod(X.shape, dtype=object)),
            f"The sparse matrix of shape {X.shape}, made dense,",
            f"Reduce it first: prepare it with {option('pca', 50)}, or begin a pipeline with TruncatedSVD.",
        )
        X = X.toarray()
    if isinstance(X, pd.DataFrame):
        return _frame_as_floats(X, name)
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(np.float64), np.nan)
    if isinstance(X, str):
        raise TypeError(
            f"{name} must be a table of numbers, not a file name; read it with gpustab.read_table"
        )
    try:
        array = np.asarray(X)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be a rectangular table of real numbers: {error}") from None


def _frame_as_floats(frame: pd.DataFrame, name: str) -> np.ndarray:
    matrix = np.empty(frame.shape)
    for position, (heading, column) in enumerate(frame.items()):
        try:
            if column.dtype.kind in "cmM":
                raise TypeError(f"its type is {column.dtype}")
            matrix[:, position] = column.to_numpy(np.float64, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Column {heading!r} of {name} is not numeric ({error!s:.80}). Drop it, or "
                "encode it as numbers."
            ) from None
    return matrix
