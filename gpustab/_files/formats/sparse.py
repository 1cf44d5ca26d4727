"""Sparse matrices: Matrix Market, SciPy's .npz, and the folders and .h5 files of 10x Genomics."""

import io
import re
import zipfile
from csv import QUOTE_NONE
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.table import Table, sparse_table
from gpustab._files.formats.errors import reading_as
from gpustab._files.text.decoding import unzipped
from gpustab._utils.limits import ALWAYS_SPARSE_SIDE, check_limit, check_unpacked
from gpustab._utils.memory import require_memory

_GENES = "Gene Expression"


def matrix_market(content: bytes) -> Any:
    from scipy.io import mminfo, mmread

    with reading_as("Matrix Market"):
        n_entries, _, _, symmetry = mminfo(io.BytesIO(content))[2:]
        if n_entries > len(content) * (1 if symmetry == "general" else 2):
            raise ValueError(f"it is too short for its {n_entries:,} entries")
        # Some programs declare integers and write fractions, which the parser would cut short.
        return mmread(
            io.BytesIO(re.sub(rb"(?i)\A([^\n]* )integer ", rb"\1real ", content, count=1))
        )


def unnamed_table(matrix: Any) -> Table:
    """Each row and column takes memory, though the file may merely declare it."""
    n_entries = getattr(matrix, "nnz", matrix.size)
    most = max(ALWAYS_SPARSE_SIDE, n_entries)
    check_limit(
        f"With {n_entries:,} entries, the matrix's rows or columns", max(matrix.shape), most
    )
    return sparse_table(matrix, None)


def is_sparse_npz(content: bytes) -> bool:
    return all(name in content[-1024:] for name in (b"format.npy", b"shape.npy"))


def read_sparse_npz(content: bytes) -> Table:
    from scipy.sparse import load_npz

    with reading_as("a sparse .npz"):
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        check_unpacked("The matrix", sum(member.file_size for member in members), len(content))
        matrix = _checked(load_npz(io.BytesIO(content)))
    return unnamed_table(matrix)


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

    matrix = content("matrix.mtx")
    lists = content("barcodes.tsv"), content("features.tsv", "genes.tsv")
    read = partial(
        pd.read_csv, sep="\t", header=None, dtype=str, na_filter=False, quoting=QUOTE_NONE
    )
    with reading_as("a 10x folder"):
        barcodes, genes = (read(io.BytesIO(text)) for text in lists)
    names = genes[min(1, genes.shape[1] - 1)]
    return _cells_by_genes(matrix_market(matrix), barcodes[0], names, genes.get(2), notes)


def read_10x_h5(file: Any, notes: list[str]) -> Table:
    """Cell Ranger 3 and later have one group, "matrix". Earlier ones have one for each genome."""
    from scipy.sparse import csc_array

    with reading_as("an .h5ad or 10x .h5 file"):
        (group,) = [file["matrix"]] if "matrix" in file else file.values()
        arrays = [group[name] for name in ("data", "indices", "indptr", "shape", "barcodes")]
        require_memory(
            3 * sum(array.nbytes for array in arrays), "The matrix", "Use a larger machine."
        )
        matrix = _checked(csc_array(tuple(array[:] for array in arrays[:3]), tuple(arrays[3][:])))
        genes = group.get("features", {"name": group.get("gene_names")})
        texts = group["barcodes"], genes["name"], genes.get("feature_type")
        barcodes, names, kinds = (
            None if text is None else text.asstr("utf-8")[:] for text in texts
        )
    return _cells_by_genes(matrix, barcodes, names, kinds, notes)


def _cells_by_genes(matrix: Any, barcodes: Any, names: Any, kinds: Any, notes: list[str]) -> Table:
    table = sparse_table(matrix.T, list(names), pd.DataFrame({"barcode": list(barcodes)}))
    genes = np.flatnonzero(np.asarray(kinds) == _GENES)
    if not 0 < len(genes) < len(names):
        return table
    notes.append(f"Left out {len(names) - len(genes):,} features that are not {_GENES}.")
    return sparse_table(table.sparse[:, genes], np.asarray(names)[genes].tolist(), table.cells)
