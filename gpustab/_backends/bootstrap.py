"""The plain bootstrap for a whole batch, bit for bit as NumPy draws it, without the GIL.

On small data, making a NumPy generator for each replicate takes longer than its k-means. This
follows the same published steps: O'Neill's seed mixing and PCG64, and Lemire's bounded integers.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpustab._jit.decorators import inline, kernel
from gpustab._jit.scalars import ONE, high_product

_POOL_SIZE = 4
_START_IN, _FACTOR_IN = 0x43B0D7E5, np.uint64(0x931E8875)
_START_OUT, _FACTOR_OUT = np.uint64(0x8B51F9DD), np.uint64(0x58F38DED)
_MIX_POOL, _MIX_WORD = np.uint64(0xCA01F9DD), np.uint64(0x4973F715)
_PCG_HIGH, _PCG_LOW = np.uint64(0x2360ED051FC65DA4), np.uint64(0x4385DF649FCCF645)
_HALF = np.uint64(32)
_LOW_HALF = np.uint64(2**32 - 1)


class Bootstraps(NamedTuple):
    """Resamples that are not drawn yet, so that a device can draw them itself."""

    streams: np.ndarray
    """(replicates, 4): PCG64's state and increment, high word first."""
    seeds: list[int]
    """For each replicate's clusterer."""
    n_items: int
    n_draws: int

    def take(self, part: slice) -> "Bootstraps":
        return self._replace(streams=self.streams[part], seeds=self.seeds[part])

    def counts(self) -> np.ndarray:
        """How often each replicate holds each item."""
        counts = np.zeros((len(self.seeds), self.n_items), np.int32)
        _draw(self.streams, self.n_draws, counts)
        return counts

    def each_counts(self) -> Iterator[np.ndarray]:
        """As `counts`, for one replicate at a time."""
        for place in range(len(self.seeds)):
            yield self.take(slice(place, place + 1)).counts()[0]


def bootstraps_of(
    seed: int, replicates: Sequence[int], attempt: int, n_items: int, n_draws: int
) -> Bootstraps:
    streams = np.empty((len(replicates), 4), np.uint64)
    seeds = np.empty(len(replicates), np.uint64)
    n_hashed = _POOL_SIZE * max(_POOL_SIZE, -(-seed.bit_length() // 32))
    key = np.uint64(_START_IN * pow(int(_FACTOR_IN), n_hashed, 2**32) % 2**32)
    pool = np.random.SeedSequence(seed).pool
    _start(pool, key, np.array(replicates, np.uint64), attempt, streams, seeds)
    return Bootstraps(streams, seeds.tolist(), n_items, n_draws)


@inline
def _folded(word: np.uint64) -> np.uint64:
    word &= _LOW_HALF
    return word ^ word >> np.uint64(16)


@inline
def _hashed(word: np.uint64, key: np.uint64, factor: np.uint64) -> tuple[np.uint64, np.uint64]:
    """The hash of a 32-bit word, and the next key."""
    return _folded((word ^ key) * key * factor), key * factor


@inline
def _spawn(pool: np.ndarray, key: np.uint64, spawn_key: tuple, start: np.ndarray) -> None:
    """Set ``start`` to ``SeedSequence(seed, spawn_key=spawn_key).generate_state(4, uint64)``."""
    for place in range(_POOL_SIZE):
        start[place] = pool[place]
    for word in spawn_key:
        for place in range(_POOL_SIZE):
            hashed, key = _hashed(word, key, _FACTOR_IN)
            start[place] = _folded(_MIX_POOL * start[place] - _MIX_WORD * hashed)
    mixed = start[0], start[1], start[2], start[3]
    key = _START_OUT
    for place in range(_POOL_SIZE):
        low, key = _hashed(mixed[2 * place % _POOL_SIZE], key, _FACTOR_OUT)
        high, key = _hashed(mixed[2 * place % _POOL_SIZE + 1], key, _FACTOR_OUT)
        start[place] = high << _HALF | low


@inline
def _plus(left: tuple, right: tuple) -> tuple:
    """128-bit numbers are pairs of words, the high one first."""
    low = left[1] + right[1]
    return left[0] + right[0] + np.uint64(low < left[1]), low


@inline
def _step(state: tuple, increment: tuple) -> tuple:
    high = high_product(state[1], _PCG_LOW) + state[0] * _PCG_LOW + state[1] * _PCG_HIGH
    return _plus((high, state[1] * _PCG_LOW), increment)


@inline
def _output(state: tuple) -> np.uint64:
    folded = state[0] ^ state[1]
    turn = state[0] >> np.uint64(58)
    return folded >> turn | folded << (-turn & np.uint64(63))


@kernel
def _start(
    pool: np.ndarray,
    key: np.uint64,
    replicates: np.ndarray,
    attempt: int,
    streams: np.ndarray,
    seeds: np.ndarray,
) -> None:
    for row in range(len(streams)):
        start = streams[row]
        _spawn(pool, key, (replicates[row], np.uint64(attempt)), start)
        high, low = start[2], start[3]
        increment = high << ONE | low >> np.uint64(63), low << ONE | ONE
        state = _step(_plus(increment, (start[0], start[1])), increment)
        state = _step(state, increment)
        seeds[row] = _output(state) >> _HALF
        start[0], start[1], start[2], start[3] = state + increment


@kernel
def _draw(streams: np.ndarray, n_draws: int, counts: np.ndarray) -> None:
    n_items = np.uint64(counts.shape[1])
    biased_below = (ONE << _HALF) % n_items
    for row in range(len(counts)):
        stream = streams[row]
        n_left = n_draws
        state, increment = (stream[0], stream[1]), (stream[2], stream[3])
        while n_left:
            state = _step(state, increment)
            word = _output(state)
            for half in (word & _LOW_HALF, word >> _HALF):
                if n_left and half * n_items & _LOW_HALF >= biased_below:
                    counts[row, half * n_items >> _HALF] += 1
                    n_left -= 1
