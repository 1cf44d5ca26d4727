"""The doubles of cuML, cuDF and RMM."""

import types

import numpy as np
from scipy.spatial.distance import cdist

from tests.cuda.doubles.of_cupy import ndarray, outside
from tests.cuda.doubles.state import device, log_methods, logged, module


class KMeans:
    """Under cuML's rules: the tolerance is absolute, and an empty cluster keeps its old centre."""

    def __init__(self, *, n_clusters, init, n_init, max_iter, tol, random_state, output_type):
        assert output_type == "cupy"
        assert init == "k-means++" if isinstance(init, str) else n_init == 1
        self.start = None if isinstance(init, str) else init
        assert all(type(value) is int for value in (n_clusters, n_init, max_iter, random_state))
        assert tol > 0
        assert 0 <= random_state < 2**32
        self.n_clusters, self.n_init, self.max_iter, self.tol = n_clusters, n_init, max_iter, tol
        self.generator = np.random.default_rng(random_state)

    def fit(self, X):
        assert isinstance(X, ndarray)
        assert X.dtype.kind == "f"
        assert X.flags.c_contiguous
        assert len(X) >= self.n_clusters
        assert isinstance(_resources[-1], PoolMemoryResource)
        device.fits.append(X.dtype)
        if self.start is not None:
            assert (self.start.shape, self.start.dtype) == ((self.n_clusters, X.shape[1]), X.dtype)
        rows = X._array.astype(np.float64)
        fits = (self._converge(rows, self._seeds(rows)) for _ in range(self.n_init))
        self.inertia_, centres = min(fits, key=lambda fit: fit[0])
        self.cluster_centers_ = outside(centres.astype(X.dtype))
        return self

    def predict(self, X):
        assert X.dtype == self.cluster_centers_.dtype
        return outside(
            cdist(X._array, self.cluster_centers_._array).argmin(axis=1).astype(np.int32)
        )

    def _seeds(self, rows):
        if self.start is not None:
            return self.start
        chosen = [self.generator.integers(len(rows))]
        closest = cdist(rows[chosen], rows, "sqeuclidean")[0]
        for _ in range(self.n_clusters - 1):
            targets = self.generator.random(2 + int(np.log(self.n_clusters))) * closest.sum()
            trials = np.searchsorted(closest.cumsum()[:-1], targets, side="right")
            left = np.minimum(closest, cdist(rows[trials], rows, "sqeuclidean"))
            best = left.sum(axis=1).argmin()
            chosen, closest = [*chosen, trials[best]], left[best]
        return rows[chosen]

    def _converge(self, rows, centres):
        for _ in range(self.max_iter):
            members = cdist(centres, rows).argmin(axis=0) == np.arange(len(centres))[:, None]
            sizes, before = members.sum(axis=1, keepdims=True), centres
            centres = np.where(sizes, members.astype(float) @ rows / np.maximum(sizes, 1), before)
            if np.square(centres - before).sum() < self.tol:
                break
        return cdist(centres, rows, "sqeuclidean").min(axis=0).sum(), centres


class DataFrame:
    __module__ = "cudf"

    def __init__(self, frame):
        self._frame, self.shape = frame, frame.shape
        self.index = types.SimpleNamespace(
            to_pandas=logged("cudf.Index.to_pandas", lambda: frame.index)
        )

    def to_cupy(self, dtype, na_value):
        return outside(np.array(self._frame.to_numpy(dtype, na_value=na_value), order="F"))

    def to_pandas(self):
        device.downloads.append(self._frame.to_numpy().nbytes)
        return self._frame

    def copy(self):
        return DataFrame(self._frame.copy())


class CudaMemoryResource:
    pass


class PoolMemoryResource:
    def __init__(self, upstream_mr, initial_pool_size):
        assert isinstance(upstream_mr, CudaMemoryResource)


log_methods(KMeans, "cuml.cluster.KMeans", "__init__", "fit", "predict")
log_methods(DataFrame, "cudf.DataFrame", "to_cupy", "to_pandas", "copy")
log_methods(PoolMemoryResource, "rmm.mr.PoolMemoryResource", "__init__")

_resources = [CudaMemoryResource()]
_mr = module(
    "rmm.mr",
    CudaMemoryResource=CudaMemoryResource,
    PoolMemoryResource=PoolMemoryResource,
    get_current_device_resource=lambda: _resources[-1],
    set_current_device_resource=lambda resource: _resources.__setitem__(-1, resource),
)
_cluster = module("cuml.cluster", KMeans=KMeans)

MODULES = {
    # scikit-learn looks for the other two classes whenever cuDF is loaded.
    "cudf": module("cudf", DataFrame=DataFrame, Series=DataFrame, Index=DataFrame),
    "cuml": module("cuml", cluster=_cluster),
    "cuml.cluster": _cluster,
    "rmm": module("rmm", mr=_mr),
}
