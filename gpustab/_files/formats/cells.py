"""An AnnData, in .h5ad or zarr, and the other files of HDF5."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.table import Reading, Table, table_of_cells
from gpustab._files.formats import foreign, sparse
from gpustab._files.formats.errors import reading_as
from gpustab._utils.extras import require_extra


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in (".zgroup", ".zarray", "zarr.json"))


def _open_hdf5(path: Path) -> Any:
    h5py = require_extra("h5py", "anndata", "Reading .h5ad and .h5")
    with reading_as("an .h5ad or 10x .h5 file"):
        return h5py.File(path)


def is_anndata(path: Path) -> bool:
    """Of a file of HDF5, or a folder of zarr."""
    if is_zarr(path):
        return True
    with _open_hdf5(path) as file:
        return "obs" in file


def read_whole(path: Path, backed: str | None = None) -> Any:
    anndata = require_extra("anndata", "anndata", "Reading an AnnData")
    if is_zarr(path):
        require_extra("zarr", "anndata", "Reading zarr")
        with reading_as("an AnnData in zarr"):
            return anndata.read_zarr(path)
    with reading_as("an .h5ad file"):
        return anndata.read_h5ad(path, backed=backed)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    adata = read_whole(path, "r")
    with closing(adata.file):
        yield adata


def read_cells(path: Path, reading: Reading, notes: list[str]) -> Table:
    if not is_anndata(path):
        with _open_hdf5(path) as file:
            foreign.refuse_hdf5(file)
            return sparse.read_10x_h5(file, notes)
    with _opened(path) as adata:
        table = table_of_cells(adata, reading.obsm, reading.first_obsm)
    key = table.scanpy and table.scanpy.key
    notes.append(f"Read the features from {key}; --obsm chooses another.")
    return table


def read_genes(path: Path, cells: np.ndarray) -> tuple[Any, pd.Index] | None:
    """Some rows of an AnnData's ``raw`` or else ``X``, and the genes' names. None if it has no genes."""
    with _opened(path) as adata, reading_as("an .h5ad file"):
        genes = adata if adata.raw is None else adata.raw
        has_X = "X" in adata.file if adata.isbacked else adata.X is not None
        has_genes = len(genes.var_names) and (genes is not adata or has_X)
        return (genes.X[cells], genes.var_names) if has_genes else None
