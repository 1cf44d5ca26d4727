"""Sparse matrices: Matrix Market, SciPy's .npz, and the folders and .h5 files of 10x Genomics."""

import csv
import io
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpustab._files.decoding import unzipped
from gpustab._files.formats.errors import reading
from gpustab._files.table import Table, numbered
from gpustab._utils.limits import MAX_SPARSE_SIDE, check_limit, check_unpacked
from gpustab._utils.memory import require_memory

_GENES = "Gene Expression"


def sparse_table(
    matrix: Any, names: Sequence[str] | None, cells: pd.DataFrame | None = None
) -> Table:
    """``cells`` are the items' ids, and then their annotations."""
    from scipy.sparse import csr_array

    check_limit("The matrix's rows or columns", max(matrix.shape), MAX_SPARSE_SIDE)
    if matrix.dtype.kind not in "biuf" or matrix.ndim != 2:
        raise ValueError("The matrix must have two dimensions, and hold real numbers.")
    matrix = csr_array(matrix, dtype=float)
    names = [str(at + 1) for at in range(matrix.shape[1])] if names is None else names
    cells = pd.DataFrame(index=range(matrix.shape[0])) if cells is None else cells
    if matrix.shape != (len(cells), len(names)):
        raise ValueError(
            f"The matrix has {matrix.shape[0]:,} items and {matrix.shape[1]:,} features, but there "
            f"are names for {len(cells):,} and {len(names):,}. Use the files of one run."
        )
    details = {"has_ids": bool(cells.shape[1]), "n_annotations": max(cells.shape[1] - 1, 0)}
    return numbered(cells, sparse=matrix, sparse_names=list(names), is_matrix=True, **details)


def matrix_market(content: bytes) -> Any:
    from scipy.io import mminfo, mmread

    with reading("Matrix Market"):
        n_entries, _, _, symmetry = mminfo(io.BytesIO(content))[2:]
        if n_entries > len(content) * (1 if symmetry == "general" else 2):
            raise ValueError(f"it is too short for its {n_entries:,} entries")
        return mmread(io.BytesIO(content))


def is_sparse_npz(content: bytes) -> bool:
    return all(name in content[-1024:] for name in (b"format.npy", b"shape.npy"))


def read_sparse_npz(content: bytes) -> Table:
    from scipy.sparse import load_npz

    with reading("a sparse .npz"):
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        check_unpacked("The matrix", sum(member.file_size for member in members), len(content))
        matrix = _checked(load_npz(io.BytesIO(content)))
    return sparse_table(matrix, None)


def _checked(matrix: Any) -> Any:
    """SciPy's compiled code trusts the indices."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def read_10x_folder(folder: Path, notes: list[str]) -> Table:
    def content(*names: str) -> bytes:
        paths = [
            path for name in names for end in ("", ".gz") for path in folder.glob(f"*{name}{end}")
        ]
        if len({path.name.removesuffix(".gz") for path in paths}) != 1:
            raise ValueError(
                f"{folder} is a folder, but has {'several' if paths else 'no'} {' or '.join(names)}. "
                "Give a file, or the folder of one 10x run."
            )
        return unzipped(paths[0].read_bytes())

    matrix, lists = (
        content("matrix.mtx"),
        [content("barcodes.tsv"), content("features.tsv", "genes.tsv")],
    )
    options: dict[str, Any] = {
        "header": None,
        "dtype": str,
        "na_filter": False,
        "quoting": csv.QUOTE_NONE,
    }
    with reading("a 10x folder"):
        barcodes, genes = (pd.read_csv(io.BytesIO(own), sep="\t", **options) for own in lists)
    names = genes[min(1, genes.shape[1] - 1)]
    return _cells_by_genes(matrix_market(matrix), barcodes[0], names, genes.get(2), notes)


def read_10x_h5(file: Any, notes: list[str]) -> Table:
    """Cell Ranger 3 and later have one group, "matrix". Earlier ones have one for each genome."""
    from scipy.sparse import csc_array

    with reading("an .h5ad or 10x .h5 file"):
        (group,) = [file["matrix"]] if "matrix" in file else file.values()
        arrays = [group[name] for name in ("data", "indices", "indptr", "shape", "barcodes")]
        require_memory(3 * sum(own.nbytes for own in arrays), "The matrix", "Use a larger machine.")
        matrix = _checked(csc_array(tuple(own[:] for own in arrays[:3]), tuple(arrays[3][:])))
        genes = group.get("features", {"name": group.get("gene_names")})
        texts = group["barcodes"], genes["name"], genes.get("feature_type")
        barcodes, names, kinds = (None if own is None else own.asstr("utf-8")[:] for own in texts)
    return _cells_by_genes(matrix, barcodes, names, kinds, notes)


def _cells_by_genes(matrix: Any, barcodes: Any, names: Any, kinds: Any, notes: list[str]) -> Table:
    table = sparse_table(matrix.T, list(names), pd.DataFrame({"barcode": list(barcodes)}))
    if kinds is None or not 0 < len(genes := np.flatnonzero(np.asarray(kinds) == _GENES)) < len(
        names
    ):
        return table
    notes.append(f"Left out {len(names) - len(genes):,} features that are not {_GENES}.")
    return sparse_table(table.sparse[:, genes], np.asarray(names)[genes].tolist(), table.cells)
