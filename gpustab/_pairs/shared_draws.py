"""Warns where pairs are drawn together too seldom to be judged."""

import math
from bisect import bisect_left

import numpy as np

from gpustab._ensemble.ensemble import Ensemble
from gpustab._utils.errors import warn

# Replicates are enough when under this share of items lacks a link for want of shared draws.
_TOLERATED_LOSS = 0.01
_SAMPLED_ITEMS = 64
# Independent items that are expected to meet this often fail to with a chance under 1e-10.
_SURE_MEETINGS = 24


def warn_if_kept_apart(ensemble: Ensemble, effect: str, clusters: np.ndarray | None = None) -> None:
    """Warn if the design of the resampling, and not chance, keeps some items from meeting.

    Looks at a sample of the pairs; given ``clusters``, only at those inside one.
    """
    n_items = ensemble.n_items
    items = np.sort(np.random.default_rng(0).choice(n_items, min(n_items, _SAMPLED_ITEMS), False))
    drawn = ensemble.table.drawn_bits[:, items // 8] >> (items % 8).astype(np.uint8) & 1
    n_draws = drawn.sum(axis=0, dtype=float)
    bits = np.packbits(drawn.T, axis=1)
    apart = np.array([~(bits & item_bits).any(axis=1) for item_bits in bits])
    apart &= np.outer(n_draws, n_draws) >= _SURE_MEETINGS * ensemble.n_replicates
    if clusters is not None:
        apart &= (clusters[items, None] == clusters[items]) & (clusters[items] >= 0)
    if apart.any():
        first, second = items[np.argwhere(apart)[0]]
        warn(
            f"Some items, such as rows {first} and {second}, are often drawn but never together: "
            f"{effect}. More replicates will not help. Each must be able to count any two items "
            "or groups, so change the resampler's size or use smaller groups."
        )


def warn_if_too_few(ensemble: Ensemble, least_present: int, n_pairs: int, effect: str) -> int:
    """Warn if chance alone leaves pairs present fewer than ``least_present`` times.

    Return the number of replicates that would do, or 0 if there are enough.
    """
    if least_present == 0 or ensemble.n_items < 2:
        return 0
    sampled = ensemble.table.drawn_bits[:64]
    chance = (np.bitwise_count(sampled).sum() / (len(sampled) * ensemble.n_items)) ** 2
    partners = max(1, 2 * n_pairs / ensemble.n_items)

    def is_enough(n_replicates: int) -> bool:
        if n_replicates < least_present:
            return False
        # Chernoff's bound settles the usual case without waiting for SciPy to import.
        expected = n_replicates * chance
        margin = expected - least_present
        if margin > 0 and math.exp(-(margin**2) / (2 * expected)) * partners <= _TOLERATED_LOSS:
            return True
        from scipy.special import betainc

        short = betainc(n_replicates - least_present + 1, least_present, 1 - chance)
        return short * partners <= _TOLERATED_LOSS

    if is_enough(ensemble.n_replicates):
        return 0
    enough = bisect_left(range(2**40), True, key=is_enough)
    warn(
        f"{ensemble.n_replicates:,} replicates are too few: {effect}. "
        f"Use at least {enough:,} replicates."
    )
    return enough
