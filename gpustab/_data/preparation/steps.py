"""The settings of a preparation, and what the clusterer asks of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpustab._utils.checks import check_choice, check_count, check_number
from gpustab._utils.errors import OptionError
from gpustab._utils.wording import option

MISSING_RULES = ("error", "drop", "median", "drop-features")
NORMALIZATIONS = ("auto", "counts", "unit", "none")
NO_CODES = "none"
"""Among the ``na_values``, it says that 999, NA and their like are real values."""
KEEP = "keep"
"""The rule for a clusterer that takes missing values."""


class Needs(NamedTuple):
    takes_distances: bool = False
    takes_missing: bool = False
    takes_categories: bool = False
    keeps_units: bool = False
    keeps_counts: bool = False
    """Whether principal components would not suit the clusterer, or are not where it was fitted."""
    wants_medians: bool = False
    """Even if no value is missing, for the sake of new rows."""


@dataclass(frozen=True)
class Steps:
    """The arguments of `gpustab.Preparation`."""

    columns: Sequence[str] = ()
    exclude: Sequence[str] = ()
    na_values: Sequence[str] = ()
    missing: str = "error"
    normalize: str = "auto"
    log: bool = False
    log_floor: float | None = None
    top_features: int | None = None
    categorical: str | None = None
    scale: bool | None = None
    pca: int | None = None

    @property
    def changes(self) -> list[str]:
        """The steps that were asked for, and that change values or columns."""
        names = ["scale", "pca", "log", "top_features", "categorical"]
        asked = [option(name) for name in names if getattr(self, name)]
        asked += [option("normalize")] if self.normalize in ("counts", "unit") else []
        asked += [] if self.log_floor is None else [option("log_floor")]
        return asked if self.missing in ("error", "drop") else [*asked, option("missing")]

    def suited_to(self, needs: Needs) -> "Steps":
        check_choice("missing", self.missing, MISSING_RULES)
        check_choice("categorical", self.categorical or "onehot", ["onehot"])
        check_choice("normalize", self.normalize, NORMALIZATIONS)
        if (
            self.log_floor is not None
            and not 0 <= check_number("log_floor", self.log_floor) < np.inf
        ):
            raise OptionError(f"{option('log_floor')} must be a number of 0 or more.")
        if self.log_floor is not None and self.normalize == "counts":
            raise OptionError(f"{option('log_floor')} is for intensities, and not for counts.")
        if self.scale not in (None, True, False):
            raise ValueError(f"scale must be True, False or None; got {self.scale!r}")
        for name in ("top_features", "pca"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if needs.takes_distances and self.changes:
            raise OptionError(f"{self.changes[0]} cannot be combined with precomputed distances.")
        if needs.takes_categories and (self.scale or self.pca):
            raise OptionError(
                f"Gower's distance scales by itself, and takes neither {option('scale', True)} nor "
                f"{option('pca')}."
            )
        keeps_missing = needs.takes_missing and not self.pca and self.missing == "error"
        is_left = self.normalize == "auto" and (needs.keeps_counts or self.log_floor is not None)
        return replace(
            self,
            normalize="none" if is_left else self.normalize,
            log=self.log or self.log_floor is not None,
            missing=KEEP if keeps_missing else self.missing,
            scale=bool(self.scale) if needs.keeps_units else self.scale,
        )


def texts_of(values: Any) -> list[str]:
    """An argument that may be None, one name or number, or several."""
    return [] if values is None else [str(value) for value in np.ravel(np.array(values, object))]
