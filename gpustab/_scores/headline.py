"""What a reader must know about a clustering before any figure on its stability."""

from typing import Any, NamedTuple

from gpustab._data.labels import triviality


class Basis(NamedTuple):
    trivial: str | None
    """Why the clustering is trivial, if it is."""
    agreement: float | None
    """Of the user's own reference with the clusterer's fit."""

    @classmethod
    def of(cls, ensemble: Any) -> "Basis":
        return cls(triviality(ensemble.reference), ensemble.settings.get("reference_agreement"))

    @property
    def before(self) -> list[str]:
        return [f"The clustering is trivial: {self.trivial}."] if self.trivial else []

    @property
    def after(self) -> list[str]:
        if self.agreement is None:
            return []
        return [
            "The clusterer's own fit agrees with the reference at an adjusted Rand index of "
            f"{self.agreement:.2f}, where 1 is fully."
        ]


def headline(figures: str, basis: Basis) -> str:
    return " ".join([*basis.before, f"{figures}.", *basis.after])
