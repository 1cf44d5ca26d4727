"""A small weighted sample that stands for a replicate's rows.

Half of an item's chance goes by its weight. The other half goes by its squared distance from the
middle of the data, so that small, far clusters stay in the sample. A sampled item weighs as much as
all that it stands for, so the chances favour no clustering over another.
"""

from typing import NamedTuple

import numpy as np

from gpustab._jit.decorators import kernel
from gpustab._jit.scalars import next_uniform

# Rounding a chance to one in a whole number raises it by no more than this factor.
_MAX_ROUNDING = 1.5


class WeightedItems(NamedTuple):
    items: np.ndarray
    weights: np.ndarray


class Sampler:
    def __init__(self, squared_norms: np.ndarray, size: int) -> None:
        self.size = size
        self.far_chances = _chances_in_proportion(squared_norms, size // 2)

    def sample(self, counts: np.ndarray, seed: int) -> WeightedItems:
        """About ``size`` of the drawn items, or all of them if they are no more."""
        counts = np.ascontiguousarray(counts, np.int32)
        n_drawn = np.count_nonzero(counts)
        if n_drawn <= self.size:
            items = np.flatnonzero(counts)
            return WeightedItems(items, counts[items])
        # Rounded chances expect at most half of this, and chance adds about its square root.
        room = WeightedItems(np.empty(3 * self.size, np.int64), np.empty(3 * self.size, np.int32))
        chance_per_draw = self.size / 2 / counts.sum(dtype=np.int64)
        far_factor = len(counts) / n_drawn
        state = np.array([seed], np.uint64)
        n_kept = _keep(counts, chance_per_draw, self.far_chances, far_factor, state, room)
        return WeightedItems(room.items[:n_kept], room.weights[:n_kept])


def _chances_in_proportion(values: np.ndarray, total: int) -> np.ndarray:
    """They sum to ``total``. None is over 1, so that a few far rows cannot take all of it."""
    descending = np.sort(values.astype(np.float64))[::-1]
    remaining = np.cumsum(descending[::-1])[::-1][:total]
    n_open = total - np.arange(len(remaining))
    is_uncertain = (n_open * descending[:total] <= remaining) & (remaining > 0)
    if not is_uncertain.any():
        return (values > 0).astype(np.float32)
    n_certain = is_uncertain.argmax()
    chances = values.astype(np.float64) / remaining[n_certain] * n_open[n_certain]
    return np.minimum(chances, 1).astype(np.float32)


@kernel
def _keep(
    counts: np.ndarray,
    chance_per_draw: float,
    far_chances: np.ndarray,
    far_factor: float,
    state: np.ndarray,
    kept: WeightedItems,
) -> int:
    """Each chance is rounded to one in a whole number, so that the weights stay whole."""
    n_kept = 0
    for item in range(np.uint64(len(counts))):
        far_chance = min(counts[item], 1) * far_factor * far_chances[item]
        chance = counts[item] * chance_per_draw + far_chance
        uniform = next_uniform(state)
        if uniform < _MAX_ROUNDING * chance:
            one_in = max(1, round(1 / chance))
            if uniform * one_in < 1 and n_kept < len(kept.items):
                kept.items[n_kept] = item
                kept.weights[n_kept] = counts[item] * one_in
                n_kept += 1
    return n_kept
