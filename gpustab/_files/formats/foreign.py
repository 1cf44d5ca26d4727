"""Formats that gpustab does not read, each with the way out of it."""

import re
from typing import Any

_FROM_R = "For a Seurat object or a SingleCellExperiment, write an .h5ad, as with zellkonverter."
_BY_START = {
    rb"X\n\0\0\0[\x02\x03]": (
        "R's .rds",
        f'In R, run write.csv(readRDS("FILE"), "data.csv"). {_FROM_R}',
    ),
    rb"RD[XA][23]\n": (
        "R's .RData",
        f'In R, load it, and run write.csv(table, "data.csv"). {_FROM_R}',
    ),
    rb"\$FL[23]@": ("SPSS's .sav", "In SPSS, choose File > Export > CSV Data."),
    rb"FCS[23]\.\d {4}": (
        "FCS, of flow cytometry",
        'In R, run write.csv(flowCore::exprs(flowCore::read.FCS("FILE")), "data.csv").',
    ),
    rb"\0{12}\xc2\xea\x81\x60": ("SAS's .sas7bdat", "In SAS, write a CSV with PROC EXPORT."),
    rb"MATLAB \d\.\d MAT-file": ("MATLAB's .mat", 'In MATLAB, run writematrix(X, "data.csv").'),
    rb"SQLite format 3\0": ("SQLite", "Export the table as CSV."),
    rb"\x80[\x02-\x05]": (
        "a Python pickle",
        "Loading one can run code, so save the table as Parquet.",
    ),
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar": (
        "packed by other than gzip or zip",
        "Unpack it first.",
    ),
}
_BY_HDF5_MEMBER = {
    "row_attrs": ("loom", 'In Python, run scanpy.read_loom("FILE").write_h5ad("cells.h5ad").'),
    "observation": ("BIOM", "Run biom convert -i FILE -o table.tsv --to-tsv."),
    "cell.names": (".h5Seurat", 'In R, run SeuratDisk::Convert("FILE", dest = "h5ad").'),
}


def _refusal(name: str, cure: str) -> ValueError:
    return ValueError(f"This file is {name}, which gpustab does not read. {cure}")


def refuse(content: bytes) -> None:
    for start, (name, cure) in _BY_START.items():
        if re.match(start, content, re.DOTALL):
            raise _refusal(name, cure)


def refuse_hdf5(file: Any) -> None:
    for member, (name, cure) in _BY_HDF5_MEMBER.items():
        if member in file:
            raise _refusal(name, cure)
