"""The kernels take other branches with AVX-512, and without AVX2, as on any ARM processor."""

import os
from pathlib import Path

SCRIPT = """
import numpy as np, gpustab as gs
from scipy.spatial.distance import cdist
from gpustab._backends import get_backend
from gpustab._backends.protocol import KMeansSettings
from gpustab._jit import simd

generator = np.random.default_rng(0)
X = generator.normal(size=(1100, 9))
engine = get_backend("numba", 1).kmeans(X, KMeansSettings(20, 2, tol=0.0))
fits = engine.fit(np.ones((70, len(X)), int), range(70))
for labels in fits.labels:
    means = [X[labels == cluster].mean(axis=0) for cluster in range(20)]
    squared = cdist(X, means, "sqeuclidean")
    np.testing.assert_allclose(squared[np.arange(len(X)), labels], squared.min(axis=1), atol=1e-4)

wider = generator.normal(size=(1100, 13))
engine = get_backend("numba", 1).kmeans(wider, KMeansSettings(20, 2, needs_centres=False))
assert engine.dtype == (np.int16 if simd.HAS_AVX2 else np.float32)
for own in engine.fit(np.ones((5, len(wider)), int), range(5)).labels:
    distances = cdist(wider, [wider[own == cluster].mean(axis=0) for cluster in range(20)])
    np.testing.assert_allclose(distances[np.arange(len(own)), own], distances.min(axis=1), atol=2e-3)
assert not engine._idle[np.float64]

ensemble = gs.Ensemble.from_labels(fits.labels, generator.random((70, len(X))) < 0.6, labels)
np.testing.assert_array_equal(*(gs.pair_counts(ensemble, backend=b) for b in ("numba", "numpy")))
for k, drawn in ((5, 0.6), (20, generator.random(len(X))), (70, 0.9)):
    labels, in_bag = generator.integers(-1, k, (300, len(X))), generator.random((300, len(X))) < drawn
    table = gs.Ensemble.from_labels(labels, in_bag, labels[0]).table
    planes = get_backend("numba", 1).pack(table, np.arange(len(X)))
    needed = np.arange(301) // k + generator.integers(2, size=301)
    needed[::7], needed[3::7] = -40_000, 40_000
    expected = get_backend("numpy", 1).link(planes, planes, needed)
    np.testing.assert_array_equal(get_backend("numba", 1).link(planes, planes, needed), expected)
"""


def test_kernels_compiled_for_a_plain_processor(python, tmp_path):
    plain = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    check = "assert not simd.HAS_AVX2"
    python(SCRIPT + check, env=os.environ | plain)


def test_the_branches_for_avx512_with_its_instructions_spelled_out(python, tmp_path):
    start = "from tests.jit import avx512; avx512.pretend()"
    check = "assert avx512.used == set(avx512.INSTRUCTIONS), avx512.used"
    places = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(Path(__file__).parents[2])}
    python(start + SCRIPT + check, env=os.environ | places)
