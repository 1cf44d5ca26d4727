"""Recognises columns that are numbers, but no measurements. A name alone never decides."""

import re

import numpy as np

_ID = re.compile(r"(?i:(.*[\W_])?(id|ids|uuid|barcode)|id[\W_].*|unnamed: 0|)|.*[a-z](Id|ID)")
_SERIAL = re.compile(r"(.*[\W_])?(no|nr|number|key)\.?", re.IGNORECASE)
_POSTCODE = re.compile(
    r"(.*[\W_])?(zip|zip.?code|post(al)?.?code|plz|phone|telephone)", re.IGNORECASE
)
_CLASS = re.compile(
    r"(.*[\W_])?label|class|cluster|seurat_clusters|.*snn_res\..*|(leiden|louvain).*", re.IGNORECASE
)
# These may also count or measure something.
_MAY_BE_CLASS = re.compile(r"target|group|category|species", re.IGNORECASE)
AXIS = re.compile(
    r"(x_)?(pca?|umap|t-?sne|dim|emb|embedding|comp|component|latent|harmony)[\W_]?\d+",
    re.IGNORECASE,
)
_MIN_ROWS = 10
_FEW_CLASSES = 10
_MAX_CLASSES = 50
_POSTCODE_DIGITS = 4
_SERIAL_DIGITS = 6


def is_id_name(name: str) -> bool:
    return _ID.fullmatch(name) is not None


def is_class_name(name: str) -> bool:
    return bool(_CLASS.fullmatch(name) or _MAY_BE_CLASS.fullmatch(name))


def may_be_code(name: str) -> bool:
    """Whether a column of this name may mix numbers and words, without being a mistake."""
    return bool(name and is_id_name(name)) or _POSTCODE.fullmatch(name) is not None


def why_not_data(name: str, values: np.ndarray, may_be_unnamed_class: bool) -> str | None:
    """``may_be_unnamed_class`` is for the first and last column of a file with no header."""
    may_count = len(values) >= _MIN_ROWS and 1 in (values[1] - values[0], values[3] - values[2])
    if may_count and np.mean(np.diff(values) == 1) > 0.9:
        return "a row number"
    if not (
        may_be_code(name) or _SERIAL.fullmatch(name) or is_class_name(name) or may_be_unnamed_class
    ):
        return None
    known = values[np.isfinite(values)]
    if not len(known) or (known != np.floor(known)).any():
        return None
    n_distinct = len(np.unique(known))
    fewest, most = (len(f"{end:.0f}") for end in (known.min(), known.max()))
    is_serial = n_distinct > 0.9 * len(known) >= _MIN_ROWS and fewest == most >= _SERIAL_DIGITS
    if (name and is_id_name(name)) or (is_serial and _SERIAL.fullmatch(name)):
        return "an id"
    # A leading zero is lost from a number.
    if _POSTCODE.fullmatch(name) and most - 1 <= fewest >= _POSTCODE_DIGITS:
        return "a postcode or phone number"
    n_changes = np.count_nonzero(np.diff(known))
    is_sorted = n_changes == n_distinct - 1 > 0 and len(known) >= 5 * n_distinct
    is_numbered = known.min() in (0, 1) and np.ptp(known) < n_distinct <= _FEW_CLASSES
    is_class = _CLASS.fullmatch(name) or (is_class_name(name) and (is_sorted or is_numbered))
    return (
        "a class"
        if n_distinct <= _MAX_CLASSES and (is_class or (may_be_unnamed_class and is_sorted))
        else None
    )
