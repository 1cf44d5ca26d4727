"""Which way round is a table? Files of genes, proteins and microbes have their samples in columns."""

import re
from typing import Any

from gpustab._data.table import Table, as_text
from gpustab._utils.wording import option

# How each format's header begins.
_HEADERS = {
    ("Geneid", "Chr", "Start", "End", "Strand", "Length"): "featureCounts",
    ("gene_id", "gene_name"): "salmon",
    ("tx", "gene_id"): "salmon",
    ("#OTU ID",): "QIIME",
    ("#FeatureID",): "QIIME",
}
_ONE_SAMPLE = ["Name", "Length", "EffectiveLength", "TPM", "NumReads"]
_HEADING = re.compile(
    r"(ensembl|entrez|hugo)?[\W_]?(gene|probe(.?set)?|transcript|protein|otu|asv|hugo)s?"
    r"([\W_]?(ids?|names?|symbols?))?|id_ref",
    re.IGNORECASE,
)
_GENE = re.compile(
    r"ENS[A-Z]*[GT]\d{6}.*|.*\d_([a-z]_)?at|ILMN_\d+|cg\d{8}|(?i:gene|otu|asv)[\W_]?\d+"
)
_COMMON_GENE = re.compile(r"RP[LS]\d+|ZNF\d+|SLC\d+A\d+|TMEM\d+|ACTB|GAPDH", re.IGNORECASE)
_MANY_ROWS = 100


def format_with_samples_in_columns(table: Table) -> str | None:
    if table.names == _ONE_SAMPLE:
        raise ValueError(
            "This is salmon's table of one sample. Join the samples first, with salmon quantmerge."
        )
    names = (name for start, name in _HEADERS.items() if tuple(table.names[: len(start)]) == start)
    found = next(names, None)
    # Tables of genes' statistics begin alike.
    return None if found and (table.cells.select_dtypes("number") < 0).any(axis=None) else found


def check_rows_are_items(table: Table) -> None:
    """Genes can be clustered too, so only the user can settle it."""
    n_rows, n_columns = table.cells.shape
    n_numeric = sum(kind.kind in "iuf" for kind in table.cells.dtypes)
    if table.is_matrix or n_rows < _MANY_ROWS or 2 * n_numeric <= n_columns or n_numeric < 3:
        return
    first = table.cells.iloc[:, 0]
    names: Any = [] if first.dtype.kind in "biuf" else as_text(first.iloc[:100_000]).distinct
    are_genes = (
        sum(bool(_GENE.fullmatch(name)) for name in names) > len(names) / 2
        or sum(bool(_COMMON_GENE.fullmatch(name)) for name in names) >= 3
    )
    # Under "protein", numbers are grams.
    is_named = _HEADING.fullmatch(table.names[0]) and (len(names) or "id" in table.names[0].lower())
    if are_genes or (is_named and first.nunique() > n_rows / 2):
        raise ValueError(
            f"The {n_rows:,} rows look like genes, such as {str(first.iloc[0])!r}, and the columns like "
            f"samples. Pass {option('transpose', True)} to cluster the columns, or "
            f"{option('transpose', False)} to cluster the rows."
        )
