import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse
from sklearn.decomposition import PCA

from tests.files.test_reading import read

h5py = pytest.importorskip("h5py")

COUNTS = np.random.default_rng(0).poisson(0.7, (12, 30))
CELLS, GENES = [f"c{at}" for at in range(12)], [f"g{at}" for at in range(30)]
BY_GENE = pd.DataFrame(COUNTS.T, GENES, CELLS)


def gct(path):
    table = BY_GENE.rename_axis("Name").assign(Description=7)[["Description", *CELLS]]
    path.write_text("#1.2\n30\t12\n" + table.to_csv(sep="\t"))


def gct_with_annotations(path):
    rows = pd.concat([pd.DataFrame([["x", "y"] * 6], ["kind"], CELLS), BY_GENE])
    table = rows.assign(symbol="na", length=9)[["symbol", "length", *CELLS]]
    path.write_text("#1.3\n30\t12\t2\t1\n" + table.to_csv(sep="\t", index_label="id"))


def series_matrix(path):
    table = BY_GENE.to_csv(sep="\t", index_label="ID_REF", quoting=2)
    text = f'!Series_title\t"a"\n\n!series_matrix_table_begin\n{table}!series_matrix_table_end\n'
    path.write_bytes(gzip.compress(text.encode()))


def arff(path):
    head = ["% A remark", "%", "", "@RELATION demo", "@attribute 'the name' string"]
    head += [f"@attribute {gene}\tNUMERIC" for gene in GENES] + [
        "@attribute site {1, 2, 3}",
        "@data",
    ]
    rows = [
        f"'{cell}', {','.join(map(str, row))},{at % 3 + 1}"
        for at, (cell, row) in enumerate(zip(CELLS, COUNTS, strict=True))
    ]
    path.write_text("\n".join([*head, *rows, "%", ""]))


def folder_of_10x(path):
    path.mkdir()
    with gzip.open(path / "matrix.mtx.gz", "wb") as file:
        io.mmwrite(file, sparse.coo_array(np.r_[COUNTS.T, np.ones((1, 12), int)]))
    genes = [f"E{gene}\t{gene}\tGene Expression\n" for gene in GENES] + [
        "A\tCD3\tAntibody Capture\n"
    ]
    (path / "features.tsv.gz").write_bytes(gzip.compress("".join(genes).encode()))
    (path / "barcodes.tsv").write_text("\n".join(CELLS))


def h5_of_10x(path, group="matrix", names="features/name"):
    matrix = sparse.csc_array(COUNTS.T)
    with h5py.File(path, "w") as file:
        for part in ("data", "indices", "indptr", "shape"):
            file[f"{group}/{part}"] = getattr(matrix, part)
        file[f"{group}/barcodes"], file[f"{group}/{names}"] = np.bytes_(CELLS), np.bytes_(GENES)


def older_h5_of_10x(path):
    h5_of_10x(path, "GRCh38", "gene_names")


def sparse_h5ad(path):
    anndata = pytest.importorskip("anndata")
    names = (pd.DataFrame(index=pd.Index(own, dtype=object)) for own in (CELLS, GENES))
    anndata.AnnData(sparse.csr_matrix(COUNTS), *names).write_h5ad(path)


@pytest.mark.parametrize(
    "write",
    [
        gct,
        gct_with_annotations,
        series_matrix,
        arff,
        folder_of_10x,
        h5_of_10x,
        older_h5_of_10x,
        sparse_h5ad,
    ],
)
def test_each_format_knows_its_items(tmp_path, write):
    write(path := tmp_path / "data")
    dataset = read(path, "--normalize", "none")
    assert_array_equal(dataset.features, COUNTS)
    assert (dataset.ids.tolist(), dataset.feature_names) == (CELLS, GENES)
    assert_array_equal(read(path, "--exclude", "g0", "--normalize", "none").features, COUNTS[:, 1:])


def test_the_annotations_of_a_gct_are_classes(tmp_path):
    gct_with_annotations(tmp_path / "data")
    assert read(tmp_path / "data", "--label", "kind").classes.tolist() == ["x", "y"] * 6


@pytest.mark.parametrize("write", [io.mmwrite, sparse.save_npz])
def test_a_bare_matrix_has_items_in_rows(tmp_path, write):
    with open(path := tmp_path / "data", "wb") as file:
        write(file, sparse.csr_array(COUNTS))
    assert_array_equal(read(path).features, COUNTS)
    assert_array_equal(read(path, "--transpose").features, COUNTS.T)
    expected = PCA(3).fit_transform(np.log1p(COUNTS))
    assert_allclose(abs(read(path, "--log", "--pca", "3").features), abs(expected), atol=1e-8)


def test_a_matrix_too_large_to_be_dense_is_reduced_as_it_is(tmp_path):
    at = np.arange(200_000)
    matrix = sparse.csr_array((1 + 100 / (1 + at), (at, at)))
    sparse.save_npz(path := tmp_path / "large.npz", matrix, compressed=False)
    assert read(path, "--pca", "2").features.shape == (200_000, 2)
    with pytest.raises(MemoryError, match="--pca"):
        read(path)


def test_a_folder_of_something_else_and_files_of_two_runs(tmp_path):
    with pytest.raises(ValueError, match=r"has no matrix\.mtx"):
        read(tmp_path)
    folder_of_10x(path := tmp_path / "run")
    (path / "barcodes.tsv").write_text("\n".join(CELLS[1:]))
    with pytest.raises(ValueError, match="names for 11"):
        read(path)


def test_a_formatted_empty_cell_is_no_part_of_the_table(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    for row in [GENES, *COUNTS.tolist()]:
        book.active.append(row)
    book.active["XFD5000"].number_format = "0.00"
    book.save(path := tmp_path / "data.xlsx")
    assert_array_equal(read(path).features, COUNTS)
    book.active["XFD5000"] = 1
    book.save(path)
    with pytest.raises(MemoryError, match="limit is 50,000,000"):
        read(path)
