"""Sparse matrices: Matrix Market, SciPy's .npz, and the folders and .h5 files of 10x Genomics."""

import io
import re
import zipfile
from collections.abc import Sequence
from csv import QUOTE_NONE
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpustab._data.table import Table, check_named, sparse_table
from gpustab._files.formats.errors import reading_as
from gpustab._files.text.decoding import unzipped
from gpustab._utils.limits import ALWAYS_SPARSE_SIDE, check_limit, check_unpacked
from gpustab._utils.memory import require_memory

_GENES = "Gene Expression"
_MATRIX = "matrix.mtx"
_BARCODES = ("barcodes.tsv",)
_FEATURES = ("features.tsv", "genes.tsv")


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


def _beside(matrix: Path, *names: str) -> Path | None:
    prefix = matrix.name.rpartition(_MATRIX)[0]
    paths = (matrix.with_name(f"{prefix}{name}{end}") for name in names for end in ("", ".gz"))
    return next(filter(Path.is_file, paths), None)


def is_of_10x_run(path: Path) -> bool:
    is_matrix = path.name.removesuffix(".gz").endswith(_MATRIX)
    return is_matrix and bool(_beside(path, *_BARCODES) and _beside(path, *_FEATURES))


def read_10x_folder(folder: Path, notes: list[str]) -> Table:
    # macOS adds a hidden twin of each file.
    found = [path for path in sorted(folder.glob(f"*{_MATRIX}*")) if not path.name.startswith("._")]
    runs = {
        path.name.rpartition(_MATRIX)[0]: path for path in found if path.suffix in (".mtx", ".gz")
    }
    lacks = [] if runs else [_MATRIX]
    for names in (_BARCODES, _FEATURES):
        lacks += [" or ".join(names) for path in runs.values() if not _beside(path, *names)]
    if lacks:
        raise ValueError(
            f"{folder} is a folder, but has no {lacks[0]}. Give a file, or the folder of a 10x run."
        )
    return read_10x_runs(list(runs.values()), notes)


def read_10x_runs(matrices: Sequence[Path], notes: list[str]) -> Table:
    """Several samples are joined, and each cell's id then begins with its sample."""
    from scipy.sparse import hstack

    def lines(path: Any) -> pd.DataFrame:
        content = io.BytesIO(unzipped(path.read_bytes()))
        with reading_as("a 10x folder"):
            return pd.read_csv(
                content, sep="\t", header=None, dtype=str, na_filter=False, quoting=QUOTE_NONE
            )

    genes, *others = (lines(_beside(path, *_FEATURES)) for path in matrices)
    if not all(map(genes.equals, others)):
        raise ValueError("The folder's samples list different genes. Give one sample's matrix.mtx.")
    parts, cells = [], []
    for path in matrices:
        parts.append(matrix_market(unzipped(path.read_bytes())))
        barcodes = lines(_beside(path, *_BARCODES))[0]
        check_named(parts[-1].shape[::-1], len(barcodes), len(genes))
        sample = path.name.rpartition(_MATRIX)[0].rstrip("_.-")
        joined = {"barcode": f"{sample}_" + barcodes, "sample": sample}
        cells.append(pd.DataFrame(joined if others else {"barcode": barcodes}))
    if others:
        notes.append(
            f"Joined {len(matrices)} samples. The column 'sample' says which is each cell's."
        )
    matrix = hstack(parts) if others else parts[0]
    names = genes[min(1, genes.shape[1] - 1)]
    return _cells_by_genes(matrix, pd.concat(cells), names, genes.get(2), notes)


def read_10x_h5(file: Any, notes: list[str]) -> Table:
    """Cell Ranger 3 and later have one group, "matrix". Earlier ones have one for each genome."""
    from scipy.sparse import csc_array, vstack

    parts, names = [], []
    with reading_as("an .h5ad or 10x .h5 file"):
        groups = [file["matrix"]] if "matrix" in file else list(file.values())
        barcodes = groups[0]["barcodes"].asstr("utf-8")[:]
        for group in groups:
            arrays = [group[name] for name in ("data", "indices", "indptr", "shape", "barcodes")]
            n_bytes = 3 * sum(array.nbytes for array in arrays)
            require_memory(n_bytes, "The matrix", "Use a larger machine.")
            if not np.array_equal(arrays[4].asstr("utf-8")[:], barcodes):
                raise ValueError("its genomes have different cells")
            matrix = csc_array(tuple(array[:] for array in arrays[:3]), tuple(arrays[3][:]))
            parts.append(_checked(matrix))
            genes = group.get("features", {"name": group.get("gene_names")})
            names += genes["name"].asstr("utf-8")[:].tolist()
        kinds = genes["feature_type"].asstr("utf-8")[:] if "feature_type" in genes else None
    matrix = vstack(parts) if parts[1:] else parts[0]
    return _cells_by_genes(matrix, pd.DataFrame({"barcode": list(barcodes)}), names, kinds, notes)


def _cells_by_genes(
    matrix: Any, cells: pd.DataFrame, names: Any, kinds: Any, notes: list[str]
) -> Table:
    table = sparse_table(matrix.T, list(names), cells)
    genes = np.flatnonzero(np.asarray(kinds) == _GENES)
    if 0 < len(genes) < len(names):
        notes.append(f"Left out {len(names) - len(genes):,} features that are not {_GENES}.")
        table = sparse_table(table.sparse[:, genes], np.asarray(names)[genes].tolist(), table.cells)
    return replace(table, is_10x=True, is_of_cells=True)
