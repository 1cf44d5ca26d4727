"""Seeded inputs and comparisons that several test files share."""

import tracemalloc

import numpy as np
from numpy.testing import assert_array_equal

# Items, replicates and clusters, on both sides of every word, tile and label-width boundary.
ODD_SHAPES = [
    (1, 1, 1),
    (1, 64, 1),
    (2, 1, 2),
    (2, 63, 2),
    (7, 64, 1),
    (33, 65, 3),
    (65, 31, 33),
    (17, 257, 8),
    (40, 33, 300),
    (130, 20, 5),
]


def random_labels(seed, n, m, k, noise=0.0, drawn=0.63):
    rng = np.random.default_rng(seed)
    labels = rng.integers(k, size=(m, n))
    labels[rng.random((m, n)) < noise] = -1
    return labels, rng.random((m, n)) < drawn


def wavering_labels(seed, n, m, k, noise=0.0, drawn=0.7):
    """Items on a circle cut into k arcs at shifting places, and some that stray at random."""
    rng = np.random.default_rng(seed)
    position = rng.random(n) * k
    labels = np.floor(position + rng.normal(0, 0.12, (m, 1))).astype(int) % k
    strays = rng.random((m, n)) < rng.beta(0.5, 12, n)
    labels[strays] = rng.integers(k, size=strays.sum())
    labels = (labels + rng.integers(k, size=(m, 1))) % k
    labels[rng.random((m, n)) < noise * rng.random(n)] = -1
    reference = np.where(rng.random(n) < noise, -1, position.astype(int))
    return labels, rng.random((m, n)) < drawn, reference


def assert_same_ensemble(first, second):
    for part in ("labels", "in_bag", "reference"):
        assert_array_equal(getattr(first, part), getattr(second, part))
    assert first.settings == second.settings


def with_peak_bytes(work):
    """The result of ``work()``, and the most memory that it held."""
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def hidden_group(seed=0):
    """Groups of 35, 15, 25 and 25. At k = 3, k-means mostly joins the first two, else the last two."""
    truth = np.repeat(range(4), [35, 15, 25, 25])
    noise = np.random.default_rng(seed).normal(0, 0.6, (100, 2))
    noise -= np.array([noise[truth == own].mean(axis=0) for own in range(4)])[truth]
    return noise + np.c_[[0, 6, 20, 25.7], np.zeros(4)][truth], truth
