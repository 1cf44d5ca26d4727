"""When two items are linked, as an integer table: ``together >= needed[present]``.

The table is built once on the host, so no backend can round a threshold differently.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpustab._utils.checks import check_probability

# Tail probabilities within this relative distance of the level are settled in exact arithmetic.
_TOO_CLOSE = 1e-9


def _as_written(value: float) -> Fraction:
    """0.1 is one tenth, not the binary number nearest to it."""
    return Fraction(repr(value))


class LinkRule(NamedTuple):
    alpha: float
    confidence: float | None
    n_items: int
    n_pairs: int
    """Pairs inside reference clusters, over which the certified rule spreads its error."""

    @classmethod
    def of(cls, reference: np.ndarray, alpha: float, confidence: float | None) -> "LinkRule":
        sizes = np.bincount(reference[reference >= 0])
        n_pairs = max(1, int((sizes * (sizes - 1) // 2).sum()))
        return cls(*check_rule(alpha, confidence), len(reference), n_pairs)

    @property
    def threshold(self) -> Fraction:
        return 1 - _as_written(self.alpha)

    def needed(self, n_replicates: int) -> np.ndarray:
        """For each count of presences, the least ``together`` that links; one more if none does."""
        if self.confidence is not None:
            level = (1 - _as_written(self.confidence)) / self.n_pairs
            return _binomial_critical_values(n_replicates, self.threshold, level)
        # Algorithm 3's (together + 1/n) / (present + 1) >= 1 - alpha, solved for together.
        top, bottom = self.threshold.as_integer_ratio()
        n = self.n_items
        least = [-((bottom - top * (p + 1) * n) // (bottom * n)) for p in range(n_replicates + 1)]
        return np.array(least, np.int32)

    def needed_without_prior(self, n_samples: int) -> np.ndarray:
        """Algorithm 2's plain share, ``together / present``; never linked if never present."""
        if self.confidence is not None:
            return self.needed(n_samples)
        return np.array([max(1, math.ceil(self.threshold * p)) for p in range(n_samples + 1)])

    def least_present(self) -> int:
        """How often a pair that always agrees must be present to be linked."""
        if self.confidence is None:
            above_prior = self.threshold - Fraction(1, self.n_items)
            return max(0, math.ceil(above_prior / (1 - self.threshold)))
        return math.ceil(math.log((1 - self.confidence) / self.n_pairs) / math.log1p(-self.alpha))


def check_rule(alpha: float, confidence: float | None) -> tuple[float, float | None]:
    alpha = check_probability("alpha", alpha)
    return alpha, None if confidence is None else check_probability("confidence", confidence)


def _binomial_critical_values(n_trials: int, chance: Fraction, level: Fraction) -> np.ndarray:
    """For 0 to n_trials trials, the fewest successes whose upper tail is at most ``level``."""
    from scipy.special import betainc

    trials = np.arange(n_trials + 1)
    too_few, enough = np.zeros_like(trials), trials + 1
    while len(open_ := np.flatnonzero(enough - too_few > 1)):
        middle = (too_few[open_] + enough[open_]) // 2
        ratio = betainc(middle, open_ - middle + 1, float(chance)) / float(level)
        rejects = ratio <= 1
        for index in np.flatnonzero(abs(ratio - 1) < _TOO_CLOSE):
            rejects[index] = _exact_tail(int(open_[index]), int(middle[index]), chance) <= level
        enough[open_[rejects]] = middle[rejects]
        too_few[open_[~rejects]] = middle[~rejects]
    return enough.astype(np.int32)


def _exact_tail(trials: int, successes: int, chance: Fraction) -> Fraction:
    top, bottom = chance.as_integer_ratio()
    term = top**trials
    total = 0
    for count in range(trials, successes - 1, -1):
        total += term
        term = term * count * (bottom - top) // ((trials - count + 1) * top)
    return Fraction(total, bottom**trials)
