"""What only the CUDA backend does. The shared suite covers the rest, through ``backend``."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

import gpustab as gs
from gpustab import _backends
from gpustab._backends.protocol import Planes
from gpustab._cli import doctor
from tests import naive
from tests.cases import wavering_labels

LABELS, IN_BAG, _ = wavering_labels(0, 200, 150, 5, noise=0.1)
ENSEMBLE = gs.Ensemble.from_labels(LABELS, IN_BAG, np.zeros(200))
COUNTS = naive.broadcast_pair_counts(LABELS, IN_BAG)


@pytest.fixture
def small_launches(cupy, monkeypatch):
    from gpustab._backends.cuda import pairs

    monkeypatch.setattr(pairs, "MAX_BATCH_WORDS", 2)
    monkeypatch.setattr(pairs, "MAX_LAUNCH_WORK", 200_000)


def count_past_two_to_the_31(cupy):
    """Count the last tiles of a 50,000 x 50,000 matrix; return what is there and what should be."""
    from gpustab._backends.cuda import launches

    planes = _backends.get_backend("numpy", 1).pack(ENSEMBLE._table, np.arange(80))
    planes = Planes(cupy.asarray(planes.words), planes.has_noise)
    counts = cupy.zeros((50_000, 50_000), np.int32), cupy.zeros((50_000, 50_000), np.int32)
    launches.accumulate_counts(planes, planes, counts, (49_920, 49_920), True)
    return [matrix[-80:, -80:].get() for matrix in counts], [matrix[:80, :80] for matrix in COUNTS]


def test_an_offset_past_two_to_the_31(cupy):
    if cupy.cuda.runtime.memGetInfo()[0] < 21e9:
        pytest.skip("needs a device with 21 GB free")
    assert_array_equal(*count_past_two_to_the_31(cupy))


@pytest.mark.usefixtures("small_launches")
def test_several_batches_and_blocks():
    assert_array_equal(gs.pair_counts(ENSEMBLE, backend="cuda"), COUNTS)
    assert_array_equal(gs.pair_counts(ENSEMBLE, slice(9, None), backend="cuda")[0], COUNTS[0][9:])
    cores = [gs.find_cores(ENSEMBLE, 0.6, backend=name) for name in ("cuda", "numpy")]
    assert_array_equal(cores[0].labels, cores[1].labels)
    assert cores[0].backend == "cuda"


@pytest.mark.usefixtures("small_launches")
@pytest.mark.parametrize("rows", [slice(None), slice(70, None), slice(0)])
def test_counts_can_stay_on_the_device(cupy, rows):
    counts = gs.pair_counts(ENSEMBLE, rows, on_device=True)
    assert all(isinstance(matrix, cupy.ndarray) for matrix in counts)
    assert_array_equal([matrix.get() for matrix in counts], [matrix[rows] for matrix in COUNTS])


def test_a_result_larger_than_the_device_streams_to_the_host(simulated_gpu):
    _backends.get_backend("cuda", 1)
    simulated_gpu.capacity = simulated_gpu.reported = 150_000
    assert_array_equal(gs.pair_counts(ENSEMBLE, backend="cuda"), COUNTS)
    assert simulated_gpu.refusals == 0
    with pytest.raises(gs.TooLargeError, match="without on_device"):
        gs.pair_counts(ENSEMBLE, on_device=True)


def test_less_memory_than_reported_means_smaller_tries_then_a_clear_error(simulated_gpu):
    _backends.get_backend("cuda", 1)
    simulated_gpu.capacity, simulated_gpu.reported = 100_000, 5_000_000
    assert_array_equal(gs.pair_counts(ENSEMBLE, backend="cuda"), COUNTS)
    assert simulated_gpu.refusals > 0
    simulated_gpu.capacity = 100
    with pytest.raises(MemoryError, match=r"GPU ran out of memory.*backend='numba'"):
        gs.pair_counts(ENSEMBLE, backend="cuda")


def test_host_data_go_to_the_device_once(simulated_gpu):
    X = make_blobs(300, 40, cluster_std=9, random_state=0)[0]
    _backends.get_backend("cuda", 1)
    simulated_gpu.reset()
    gs.fit_ensemble(X, 3, n_replicates=5, backend="cuda")
    assert [size for size in simulated_gpu.uploads if size > X.nbytes / 10] == [X.nbytes]
    assert simulated_gpu.fits == 6 * [np.float32]


@pytest.mark.parametrize("library", ["cupy", "cudf"])
def test_device_data_give_cores(request, cupy, library):
    X, truth = make_blobs(300, 40, cluster_std=3, random_state=0)
    frame = pd.DataFrame(X).rename(index="r{}".format)
    data = cupy.asarray(X) if library == "cupy" else __import__("cudf").DataFrame(frame)
    _backends.get_backend("cuda", 1)
    state = (
        None
        if request.config.getoption("--gpu")
        else request.getfixturevalue("simulated_gpu").reset()
    )
    model = gs.CoreClustering(3, n_replicates=64, random_state=0).fit(data)
    assert model.ensemble_.settings["backend"] == "cuda"
    assert adjusted_rand_score(model.labels_, truth) == 1
    assert state is None or max(state.downloads + state.uploads) < X.nbytes / 10
    assert library == "cupy" or model.cores_.items().index.equals(frame.index)
    assert_array_equal(model.predict(data), model.labels_)
    on_cpu = gs.fit_ensemble(data, 3, n_replicates=1, backend="numba")
    assert_array_equal(on_cpu.reference, model.cores_.reference)


def test_bad_device_data(cupy, iris):
    X = iris.copy()
    X[7, 2] = np.nan
    with pytest.raises(ValueError, match="row 7, column 2"):
        gs.fit_ensemble(cupy.asarray(X), 3)
    with pytest.raises(ValueError, match="6 clusters from 3 distinct rows"):
        gs.fit_ensemble(cupy.asarray(np.repeat(np.eye(3), 9, axis=0)), 6)


@pytest.mark.filterwarnings("ignore:Number of distinct clusters")
def test_tight_clusters_switch_to_float64(simulated_gpu):
    X, truth = make_blobs(80, centers=[[0, 0], [0, 12], [1e5, 0], [1e5, 12]], random_state=0)
    ensemble = gs.fit_ensemble(X, 4, n_replicates=3, backend="cuda", random_state=0)
    assert simulated_gpu.fits == 4 * [np.float32, np.float64]  # No fit depends on an earlier one.
    assert all(adjusted_rand_score(labels, truth) == 1 for labels in ensemble.labels)


@pytest.mark.usefixtures("cupy")
def test_auto_takes_the_gpu_only_for_large_jobs(iris, monkeypatch):
    def backends():
        fitted = gs.fit_ensemble(iris, 3, n_replicates=1)
        return fitted.settings["backend"], gs.find_cores(ENSEMBLE).backend

    assert backends() == ("numba", "numba")
    monkeypatch.setattr(_backends, "MIN_GPU_KMEANS_WORK", 1000)
    monkeypatch.setattr(_backends, "MIN_GPU_COUNT_WORK", 1000)
    assert backends() == ("cuda", "cuda")


def test_without_cuml_pairs_are_still_counted(simulated_gpu, iris, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuml.cluster", None)
    assert_array_equal(gs.pair_counts(ENSEMBLE, backend="cuda"), COUNTS)
    with pytest.raises(RuntimeError, match=r"needs cuML.*cuda12"):
        gs.fit_ensemble(iris, 3, backend="cuda")


def test_without_cupy_cuda_is_an_error_and_doctor_says_why(simulated_gpu, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(RuntimeError, match=r"CuPy is not installed.*cuda13"):
        gs.find_cores(ENSEMBLE, backend="cuda")
    done = command("doctor")
    assert done.returncode == 0
    assert "cuda backend: not usable. CuPy is not installed" in done.stdout


def test_a_kernel_that_miscounts_is_refused(simulated_gpu, command, monkeypatch):
    from gpustab._backends.cuda import launches, selfcheck

    def faulty(name, original=launches.source_of):
        return original(name).replace("__popc(agree[i][j])", "__popc(agree[i][j] << 1)")

    monkeypatch.setattr(launches, "source_of", faulty)
    monkeypatch.setattr(launches, "_kernel", launches._kernel.__wrapped__)
    monkeypatch.setattr(doctor, "CLUSTERED_ITEMS", 500)
    selfcheck.check_kernels.cache_clear()
    with pytest.raises(RuntimeError, match="accumulate_counts gave a wrong answer"):
        gs.pair_counts(ENSEMBLE, backend="cuda")
    done = command("doctor")
    assert done.returncode == 1
    assert "kernels: FAILED" in done.stdout


@pytest.mark.usefixtures("cupy")
def test_doctor_checks_and_times_the_device(command, monkeypatch):
    monkeypatch.setattr(doctor, "COUNTED_ITEMS", 100)
    monkeypatch.setattr(doctor, "CLUSTERED_ITEMS", 500)
    done = command("doctor")
    assert done.returncode == 0, done.stdout
    for line in ("counts equal the CPU's", "inertia is 1.00", "cuda backend: usable"):
        assert line in done.stdout


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cupy, grid, given: (grid, given[:-1]), "6 arguments"),
        (lambda cupy, grid, given: (grid, (*given[:-1], 0)), "host int"),
        (lambda cupy, grid, given: (grid, (*given[:-1], np.int64(0))), "i8 was passed for i4"),
        (lambda cupy, grid, given: (grid, (given[0].get(), *given[1:])), "host ndarray"),
        (lambda cupy, grid, given: (grid, (given[0][::2], *given[1:])), "not contiguous"),
        (lambda cupy, grid, given: ((0, 1), given), "empty or too large"),
        (lambda cupy, grid, given: ((1, 65_536), given), "empty or too large"),
    ],
)
def test_the_double_rejects_what_cupy_would_let_through(simulated_gpu, cupy, change, message):
    from gpustab._backends.cuda import launches

    arrays = [cupy.zeros(4, dtype) for dtype in (np.int32, np.uint8, np.uint32)]
    grid, arguments = change(cupy, (1, 1), (*arrays, *np.int32([1, 4, 1, 0])))
    with pytest.raises((TypeError, ValueError), match=message):
        launches._kernel("pack_planes")(grid, (4, 1), arguments)
