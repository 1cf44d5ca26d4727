"""Data that are already on the device."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse import csr_matrix
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

import gpustab as gs
from tests.cases import assert_same_ensemble, wavering_labels
from tests.cuda.doubles import device

OPTIONS = {"clusterer": "kmeans", "n_replicates": 8, "backend": "numba", "random_state": 0}


@pytest.mark.parametrize("library", ["cupy", "cudf"])
def test_device_data_give_the_hosts_cores_without_visiting_it(cupy, library):
    X, truth = make_blobs(1100, 40, cluster_std=3, random_state=0)
    frame = pd.DataFrame(X).rename(index="r{}".format)
    data = cupy.asarray(X) if library == "cupy" else pytest.importorskip("cudf").DataFrame(frame)
    options = {"clusterer": gs.clusterers.KMeans(3, n_init=2), "backend": "cupy", "random_state": 0}
    state = device.reset()  # Stays empty on a real device.
    gs.find_cores(gs.fit_ensemble(data, n_replicates=64, **options), 0.3, backend="cupy")
    assert max(state.downloads + state.uploads, default=0) < X.nbytes / 4
    model = gs.CoreClustering(n_replicates=64, alpha=0.3, **options).fit(data)
    assert model.cores_.verdicts == 3 * ["holds"]
    assert adjusted_rand_score(model.cores_.reference, truth) == 1
    assert_same_ensemble(model.ensemble_, gs.fit_ensemble(X, n_replicates=64, **options))
    assert library == "cupy" or model.cores_.items().index.equals(frame.index)
    assert_array_equal(model.predict(data), model.labels_)


def test_bad_device_data(cupy, iris):
    X = iris.copy()
    X[7, 2] = np.nan
    with pytest.raises(ValueError, match="row 7, column 2"):
        gs.fit_ensemble(cupy.asarray(X), 3, backend="cupy")
    with pytest.raises(ValueError, match="6 clusters from 3 distinct rows"):
        gs.fit_ensemble(cupy.asarray(np.repeat(np.eye(3), 9, axis=0)), 6, backend="cupy")


def test_classes_groups_and_a_reference_may_be_on_the_device(cupy, iris):
    items = np.arange(150)
    vectors = {"y": items // 50, "groups": items // 2, "reference": items // 75}
    on_device = {name: cupy.asarray(values) for name, values in vectors.items()}
    assert_same_ensemble(
        gs.fit_ensemble(iris, 3, resampler="stratified", **on_device, **OPTIONS),
        gs.fit_ensemble(iris, 3, resampler="stratified", **vectors, **OPTIONS),
    )


def test_another_tools_labels_may_be_on_the_device_whole_or_run_by_run(cupy):
    labels, in_bag, _ = wavering_labels(0, 20, 30, 3)
    expected = gs.Ensemble.from_labels(labels, in_bag)
    for upload in (cupy.asarray, lambda table: [cupy.asarray(row) for row in table]):
        assert_same_ensemble(gs.Ensemble.from_labels(upload(labels), upload(in_bag)), expected)


@pytest.fixture(scope="module")
def anndata():
    """Imported before the double of CuPy, in which it would not find all that it wants."""
    return pytest.importorskip("anndata")


def test_an_anndata_may_hold_device_arrays(anndata, cupy, iris, monkeypatch):
    # The real class would refuse the double of a CuPy array.
    monkeypatch.setattr(anndata.AnnData, "X", cupy.asarray(iris))
    adata = anndata.AnnData.__new__(anndata.AnnData)
    monkeypatch.setattr(anndata.AnnData, "obsm", {})
    monkeypatch.setattr(anndata.AnnData, "uns", {})
    monkeypatch.setattr(anndata.AnnData, "obs", pd.DataFrame())
    monkeypatch.setattr(anndata.AnnData, "obs_names", pd.RangeIndex(150))
    monkeypatch.setattr(anndata.AnnData, "var_names", pd.RangeIndex(4))
    assert_same_ensemble(gs.fit_ensemble(adata, 3, **OPTIONS), gs.fit_ensemble(iris, 3, **OPTIONS))


def test_a_sparse_device_matrix_is_fetched(iris):
    class DeviceCsr:
        __module__ = "cupyx.scipy.sparse._csr"

        def get(self):
            return csr_matrix(iris)

    assert_same_ensemble(
        gs.fit_ensemble(DeviceCsr(), 3, **OPTIONS), gs.fit_ensemble(iris, 3, **OPTIONS)
    )


def test_proxies_of_cudf_pandas_are_taken_for_what_they_imitate(iris):
    proxy = type("_FinalProxy", (), {"__module__": "cudf.pandas.fast_slow_proxy"})
    frame = type("DataFrame", (pd.DataFrame, proxy), {})(iris)
    array = iris.view(type("ndarray", (np.ndarray, proxy), {}))
    for X in (frame, array):
        assert_same_ensemble(gs.fit_ensemble(X, 3, **OPTIONS), gs.fit_ensemble(iris, 3, **OPTIONS))
