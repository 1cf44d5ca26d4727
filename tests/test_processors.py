"""The kernels take other branches on a processor without AVX2, such as any ARM one."""

import os

SCRIPT = """
import numpy as np, gpustab as gs
from scipy.spatial.distance import cdist
from gpustab._backends import get_backend
from gpustab._backends.protocol import KMeansSettings
from gpustab._runtime import simd

assert not simd.HAS_AVX2
generator = np.random.default_rng(0)
X = generator.normal(size=(1100, 9))
engine = get_backend("numba", 1).kmeans(X, KMeansSettings(20, 2, tol=0.0))
fits = engine.fit(np.ones((70, len(X)), int), range(70))
for labels in fits.labels:
    means = [X[labels == cluster].mean(axis=0) for cluster in range(20)]
    squared = cdist(X, means, "sqeuclidean")
    np.testing.assert_allclose(squared[np.arange(len(X)), labels], squared.min(axis=1), atol=1e-4)

ensemble = gs.Ensemble.from_labels(fits.labels, generator.random((70, len(X))) < 0.6, labels)
np.testing.assert_array_equal(*(gs.pair_counts(ensemble, backend=b) for b in ("numba", "numpy")))
"""


def test_kernels_compiled_for_a_plain_processor(python, tmp_path):
    plain = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    python(SCRIPT, env=os.environ | plain)
