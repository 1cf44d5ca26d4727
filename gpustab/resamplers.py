"""Ways to perturb a data set. Pass one as ``resampler=``.

These names stand for the usual settings: "bootstrap", "subsample", "jitter", "out_of_bag" and
"stratified" (both of the bootstrap), and "features" (all the items, 80% of the features).

The default, "auto", is the bootstrap for clusterers that treat a repeated row as a weight: our own,
k-means and mixture estimators, and classifiers. For all others it is "subsample", because a row's
copies would be its nearest neighbours.

Under ``groups=``, whole groups are drawn, and ``size`` counts groups. Fewer than five are too few to
draw, so items are then drawn within each, unless ``size`` is a whole number.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from gpustab._data.groups import are_too_few_to_draw
from gpustab._data.labels import members_of_clusters
from gpustab._utils.checks import check_choice, check_count, check_number

__all__ = ["Bootstrap", "Jitter", "Subsample"]


class Units(NamedTuple):
    """What is drawn: items, or whole groups of them."""

    n_units: int
    unit_of_item: np.ndarray | None
    strata: list[np.ndarray] | None


class _Draw(NamedTuple):
    counts: np.ndarray
    """How often each item is in the training data."""
    drawn: np.ndarray
    """Which items count towards pairs."""


def _check_size(name: str, size: float) -> None:
    if isinstance(size, Integral):
        check_count(name, size)
    elif check_number(name, size) <= 0:
        raise ValueError(f"{name} must be a share above 0 or a whole number, got {size}")


def _how_many(size: float, total: int) -> int:
    return int(size) if isinstance(size, Integral) else max(1, round(size * total))


@dataclass(frozen=True, kw_only=True)
class Resampler:
    features: float = 1.0

    def __post_init__(self) -> None:
        _check_size("features", self.features)

    def units(self, n_items: int, groups: np.ndarray | None, classes: np.ndarray | None) -> Units:
        if groups is None or are_too_few_to_draw(groups):
            return Units(n_items, None, None)
        return self.whole_groups(groups, classes)

    def whole_groups(self, groups: np.ndarray, classes: np.ndarray | None) -> Units:
        return Units(int(groups.max()) + 1, groups, None)

    def sample_size(self, units: Units, n_items: int) -> int:
        return n_items

    def draw(self, generator: np.random.Generator, units: Units, n_items: int) -> _Draw:
        return _Draw(np.ones(n_items, np.int64), np.ones(n_items, bool))

    def varies_rows(self, units: Units) -> bool:
        return False

    @property
    def counts_undrawn(self) -> bool:
        return False

    def alters_values(self, n_features: int) -> bool:
        return self.drops_features(n_features)

    def drops_features(self, n_features: int) -> bool:
        if (n_chosen := _how_many(self.features, n_features)) > n_features:
            raise ValueError(
                f"features={self.features} asks for more than the {n_features} there are"
            )
        return n_chosen < n_features

    def alter(self, generator: np.random.Generator, X: Any) -> tuple[Any, np.ndarray]:
        """The data as one replicate sees them, and which columns those are."""
        n_features = X.shape[1]
        chosen = np.sort(generator.choice(n_features, _how_many(self.features, n_features), False))
        return X.take(chosen, axis=1), chosen


@dataclass(frozen=True, kw_only=True)
class _RowResampler(Resampler):
    size: float = 1.0
    out_of_bag: bool = False
    stratify: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_size("size", self.size)

    def _counts(self, generator: np.random.Generator, n_units: int, n_draws: int) -> np.ndarray:
        raise NotImplementedError

    def units(self, n_items: int, groups: np.ndarray | None, classes: np.ndarray | None) -> Units:
        if self.stratify and classes is None:
            raise ValueError("stratify needs the known classes: pass y, or --label in the command")
        strata = classes if self.stratify else None
        if groups is not None:
            if isinstance(self.size, Integral) or not are_too_few_to_draw(groups):
                return self.whole_groups(groups, classes)
            crossed = groups if strata is None else strata * (groups.max() + 1) + groups
            strata = np.unique(crossed, return_inverse=True)[1]
        return Units(n_items, None, None if strata is None else members_of_clusters(strata))

    def whole_groups(self, groups: np.ndarray, classes: np.ndarray | None) -> Units:
        units = super().whole_groups(groups, classes)
        if not self.stratify or classes is None:
            return units
        class_of_group = np.zeros(units.n_units, np.int64)
        class_of_group[groups] = classes
        if (class_of_group[groups] != classes).any():
            raise ValueError("stratify with groups needs each group to lie within one class")
        return units._replace(strata=members_of_clusters(class_of_group))

    def sample_size(self, units: Units, n_items: int) -> int:
        return _how_many(self.size, units.n_units) * n_items // units.n_units

    def varies_rows(self, units: Units) -> bool:
        sizes = [units.n_units] if units.strata is None else map(len, units.strata)
        share = _how_many(self.size, units.n_units) / units.n_units
        return any(self._has_choice(size, _how_many(share, size)) for size in sizes)

    def _has_choice(self, n_units: int, n_draws: int) -> bool:
        return n_units > 1

    @property
    def counts_undrawn(self) -> bool:
        return self.out_of_bag

    def draw(self, generator: np.random.Generator, units: Units, n_items: int) -> _Draw:
        n_draws = _how_many(self.size, units.n_units)
        if units.strata is None:
            counts = self._counts(generator, units.n_units, n_draws)
        else:
            counts = np.empty(units.n_units, np.int64)
            for stratum in units.strata:
                share = _how_many(n_draws / units.n_units, len(stratum))
                counts[stratum] = self._counts(generator, len(stratum), share)
        if units.unit_of_item is not None:
            counts = counts[units.unit_of_item]
        return _Draw(counts, counts == 0 if self.out_of_bag else counts > 0)


@dataclass(frozen=True, kw_only=True)
class Bootstrap(_RowResampler):
    """Draw items with replacement.

    Parameters
    ----------
    size : float or int
        How many draws: a float is a share of the items, and an int a number.
    out_of_bag : bool
        Count pairs among the items that were *not* fitted. ``in_bag`` then marks those.
    stratify : bool
        Draw from each class of ``y`` in proportion, and at least one item. Each class's number is
        rounded by itself, so with small classes the total may differ from ``size``.
    features : float or int
        The share or number of features that each replicate sees, chosen at random.
    """

    def _counts(self, generator: np.random.Generator, n_units: int, n_draws: int) -> np.ndarray:
        return np.bincount(generator.integers(n_units, size=n_draws), minlength=n_units)


@dataclass(frozen=True, kw_only=True)
class Subsample(_RowResampler):
    """Draw items without replacement, 80% by default. Parameters are as for `Bootstrap`."""

    size: float = 0.8

    def sample_size(self, units: Units, n_items: int) -> int:
        if _how_many(self.size, units.n_units) > units.n_units - self.out_of_bag:
            leaving = " and leave some out" if self.out_of_bag else ""
            raise ValueError(
                f"Subsample cannot draw size={self.size} from {units.n_units}{leaving}"
            )
        return super().sample_size(units, n_items)

    def _has_choice(self, n_units: int, n_draws: int) -> bool:
        return n_draws < n_units

    def _counts(self, generator: np.random.Generator, n_units: int, n_draws: int) -> np.ndarray:
        return np.bincount(
            generator.choice(n_units, n_draws, False, shuffle=False), minlength=n_units
        )


@dataclass(frozen=True, kw_only=True)
class Jitter(Resampler):
    """Keep every item, and add Gaussian noise.

    Parameters
    ----------
    scale : float
        The noise's standard deviation, as a share of each feature's.
    features : float or int
        As for `Bootstrap`.
    """

    scale: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("scale", self.scale, minimum=0)

    def alters_values(self, n_features: int) -> bool:
        return super().alters_values(n_features) or self.scale > 0

    def alter(self, generator: np.random.Generator, X: Any) -> tuple[Any, np.ndarray]:
        X, chosen = super().alter(generator, X)
        # Rounding can give a constant column a spread, and tclust would take it for a feature.
        deviations = np.where(X.min(axis=0) < X.max(axis=0), X.std(axis=0), 0)
        return generator.normal(X, self.scale * deviations), chosen


_NAMED = {
    "bootstrap": Bootstrap(),
    "subsample": Subsample(),
    "jitter": Jitter(),
    "out_of_bag": Bootstrap(out_of_bag=True),
    "stratified": Bootstrap(stratify=True),
    "features": Subsample(size=1.0, features=0.8),
}


def get_resampler(resampler: Any, suits_bootstrap: bool) -> Resampler:
    if isinstance(resampler, Resampler):
        return resampler
    named = {"auto": Bootstrap() if suits_bootstrap else Subsample(), **_NAMED}
    return named[check_choice("resampler", resampler, named)]
