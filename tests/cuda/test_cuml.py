"""What only backend="cuda" does. The shared suite covers the rest, through ``backend``."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

import gpustab as gs


def test_host_data_go_to_the_device_once_and_rmm_is_left_as_it_was(simulated_gpu):
    from rmm import mr

    X, before = (
        make_blobs(384, 40, cluster_std=9, random_state=0)[0],
        mr.get_current_device_resource(),
    )
    gs.fit_ensemble(X, 3, n_replicates=5, backend="cuda")
    assert [size for size in simulated_gpu.uploads if size > X.nbytes / 10] == [X.nbytes / 2]
    assert simulated_gpu.fits == 6 * [np.float32]
    assert mr.get_current_device_resource() is before


def test_tight_clusters_switch_to_float64(simulated_gpu):
    X, truth = make_blobs(80, centers=[[0, 0], [0, 12], [1e5, 0], [1e5, 12]], random_state=0)
    ensemble = gs.fit_ensemble(X, 4, n_replicates=3, backend="cuda", random_state=0)
    assert simulated_gpu.fits == 4 * [np.float32, np.float64]  # No fit depends on an earlier one.
    assert all(adjusted_rand_score(labels, truth) == 1 for labels in ensemble.labels)


@pytest.mark.usefixtures("simulated_gpu")
def test_without_cuml_pairs_are_still_counted(iris, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuml.cluster", None)
    ensemble = gs.fit_ensemble(iris, 3, n_replicates=3, backend="cupy")
    assert_array_equal(*(gs.pair_counts(ensemble, backend=name) for name in ("cuda", "numpy")))
    with pytest.raises(RuntimeError, match=r"needs cuML.*'cupy' needs none.*cuda12"):
        gs.fit_ensemble(iris, 3, backend="cuda")
