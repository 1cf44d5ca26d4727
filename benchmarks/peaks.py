"""Our two hot kernels against what one core can do with all operands in registers or L1.

python -m benchmarks.peaks
"""

from functools import partial

import numba
import numpy as np

import gpustab as gs
from benchmarks.measure import median_seconds, print_machine, print_row
from gpustab._backends import get_backend
from gpustab._backends.numba import distances
from gpustab._backends.numba.distances import TILE, score_tile
from gpustab._runtime.scalars import popcount
from gpustab._runtime.simd import (
    HAS_AVX2,
    aligned_zeros,
    fill,
    lane_popcounts,
    load,
    multiply_add,
    store,
)

LANES = 4 * TILE  # Enough independent sums to hide the latency, and few enough for the registers.


@numba.njit
def multiply_adds(values, n_steps):
    sums, addend = load(values, 0, LANES), fill(values, 0.25, LANES)
    for _ in range(n_steps):
        sums = multiply_add(sums, values[0], addend)
    store(values, LANES, sums)


@numba.njit
def scores(features, centres, out, n_passes):
    n_restarts, n_clusters = centres.norms.shape
    for _ in range(n_passes):
        for tile in range(len(features)):
            for restart in range(n_restarts):
                score_tile(features, tile, centres, restart, n_clusters, out)


@numba.njit
def vector_popcounts(words, n_passes):
    totals = fill(words, 0, 32)
    for _ in range(n_passes):
        for first in range(0, len(words), 32):
            totals += lane_popcounts(load(words, first, 32))
    store(words, 0, totals)


@numba.njit
def word_popcounts(words, n_passes):
    for _ in range(n_passes):
        total = 0
        for word in words:
            total += popcount(word)
        words[0] = total


def fma_share(n: int, d: int, k: int, dtype: type) -> None:
    """The peak is that of float32 for either type."""
    tiles = distances.allocate_tiles(n, d, dtype)
    tiles.features[:] = 1
    centres = distances.allocate_centres(10, k, d, dtype)
    n_passes = 2 * 10**9 // (tiles.rows.size * d * k * 10)
    work = n_passes * tiles.rows.size * d * k * 10
    out = aligned_zeros((k, TILE), np.float32)
    rivals = {
        "ours": partial(scores, tiles.features, centres, out, n_passes),
        "peak": partial(multiply_adds, np.full(2 * LANES, 0.5, np.float32), work // LANES),
    }
    report(
        f"k-means distances, {n:,} x {d:,}, k={k}, {dtype.__name__}", "multiply-adds", work, rivals
    )


def popcount_share(n: int, m: int, k: int) -> None:
    """A pair takes two popcounts of m bits; the peak is the better of two loops that do only that."""
    generator, backend = np.random.default_rng(0), get_backend("numba", 1)
    labels, in_bag = generator.integers(k, size=(m, n)), generator.random((m, n)) < 1 - np.exp(-1)
    planes = backend.pack(gs.Ensemble.from_labels(labels, in_bag, labels[0])._table, np.arange(n))
    words, work = aligned_zeros((2048,), np.uint64), n * n * m
    n_passes = work // (64 * len(words))
    rivals = {
        "ours": partial(backend.link, planes, planes, np.arange(m + 1, dtype=np.int32)),
        "vector": partial(vector_popcounts, words, n_passes),
        "word": partial(word_popcounts, words, n_passes),
    }
    report(f"counts to link bits, n={n:,}, m={m:,}, k={k}", "bits", work, rivals)


def report(name: str, unit: str, work: int, rivals: dict) -> None:
    median_seconds(rivals, 1)
    seconds = median_seconds(rivals, 9)
    ours, peak = work / seconds.pop("ours") / 1e9, work / min(seconds.values()) / 1e9
    print_row(name, unit, f"{ours:.0f}", f"{peak:.0f}", f"{ours / peak:.0%}")


if __name__ == "__main__":
    print_machine()
    print_row("Kernel", "Billions a second of", "Ours", "Peak", "Share", header=True)
    for dtype in (np.float32, np.int16) if HAS_AVX2 else (np.float32,):
        for shape in ((12_000, 16, 26), (63_000, 32, 10), (1260, 1000, 5)):
            fma_share(*shape, dtype)
    for k in (8, 26):
        popcount_share(8000, 1000, k)
