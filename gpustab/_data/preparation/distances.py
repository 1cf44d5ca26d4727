"""Names what is wrong with a table of distances, where its layout shows the cause."""

import numpy as np


def check_both_triangles(matrix: np.ndarray) -> None:
    n_rows, n_columns = matrix.shape
    if n_rows < 3 or n_rows - n_columns not in (0, 1):
        return
    # Without its diagonal, a triangle has an empty column, which is left out.
    has_diagonal = n_rows == n_columns
    for corner in (matrix, matrix[::-1, ::-1]):
        if all(np.isnan(row[at + has_diagonal :]).all() for at, row in enumerate(corner)):
            raise ValueError(
                "The distances fill only one triangle. Mirror it, with zeros on the diagonal."
            )


def check_columns_match_rows(
    matrix: np.ndarray, columns: list[str], ids: list[str], kept: np.ndarray
) -> None:
    """Only where the matrix would be refused anyway, since the names need not be the items'."""
    rows = set(ids)
    named = set(columns)
    if named < rows and len(columns) not in (len(ids), np.count_nonzero(kept)):
        lacking = next(name for name in ids if name not in named)
        raise ValueError(
            f"The item {lacking!r} has a row of distances but no column. To leave an item out, "
            "remove both from the file."
        )
    if named == rows and len(columns) == len(ids) and columns != ids and matrix.diagonal().any():
        is_itself = np.equal.outer(np.array(ids, object), np.array(columns, object))
        if not matrix[is_itself].any():
            raise ValueError(
                "The rows and the columns name the items in different orders. Sort both alike."
            )
