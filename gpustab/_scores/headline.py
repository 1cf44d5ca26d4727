"""What a reader must know about a clustering before any figure on its stability."""

from typing import Any, NamedTuple

from gpustab._data.labels import triviality


class Basis(NamedTuple):
    trivial: str | None
    """Why the clustering is trivial, if it is."""
    agreement: float | None
    """Of the user's own reference with the clusterer's fit."""
    dominant: str | None = None
    """The features in large units that decide the distances."""

    @classmethod
    def of(cls, ensemble: Any) -> "Basis":
        known = map(ensemble.settings.get, ("reference_agreement", "dominant_features"))
        return cls(triviality(ensemble.reference), *known)

    @property
    def before(self) -> list[str]:
        return [f"The clustering is trivial: {self.trivial}."] if self.trivial else []

    @property
    def after(self) -> list[str]:
        remarks = []
        if self.agreement is not None:
            remarks.append(
                "The clusterer's own fit agrees with the reference at an adjusted Rand index of "
                f"{self.agreement:.2f}, where 1 is fully."
            )
        if self.dominant:
            remarks.append(
                f"The distances are dominated by {self.dominant}. If the units differ, scale the features."
            )
        return remarks


def headline(figures: str, basis: Basis) -> str:
    return " ".join([*basis.before, f"{figures}.", *basis.after])
