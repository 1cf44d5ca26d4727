"""Counting on the device. The shared suite covers the rest, through ``backend``."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpustab as gs
from tests import naive
from tests.cases import wavering_labels

LABELS, IN_BAG, _ = wavering_labels(0, 200, 150, 5, noise=0.1)
ENSEMBLE = gs.Ensemble.from_labels(LABELS, IN_BAG, np.zeros(200))
COUNTS = naive.broadcast_pair_counts(LABELS, IN_BAG)


@pytest.fixture
def small_launches(cupy, monkeypatch):
    from gpustab._backends.cuda.counts import pairs, planes

    monkeypatch.setattr(planes, "MAX_BATCH_WORDS", 2)
    monkeypatch.setattr(pairs, "MAX_LAUNCH_WORK", 200_000)


def count_past_two_to_the_31(cupy):
    """Count the last tiles of a 50,000 x 50,000 matrix; return what is there and what should be."""
    from gpustab._backends.cuda.counts import planes
    from gpustab._backends.cuda.launch import launch
    from gpustab._backends.cuda.sources import EXCHANGE_BYTES, PAIRS

    n = 50_000
    words = planes.pack(ENSEMBLE.table, np.arange(-n, 0) % 80).taken_words()
    counts = cupy.zeros((n, n), np.int32), cupy.zeros((n, n), np.int32)
    sizes = words.shape[1], words.shape[0], True, n - 80, n - 80, True
    arguments = words, n, words, n, *sizes, *counts
    launch(PAIRS, "accumulate_counts", (2, 2), *arguments, shared_bytes=EXCHANGE_BYTES)
    corners = [matrix[-80:, -80:].copy().get() for matrix in counts]
    return corners, [matrix[:80, :80] for matrix in COUNTS]


def test_an_offset_past_two_to_the_31(cupy):
    if cupy.cuda.runtime.memGetInfo()[0] < 21e9:
        pytest.skip("needs a device with 21 GB free")
    assert_array_equal(*count_past_two_to_the_31(cupy))


@pytest.mark.usefixtures("small_launches")
def test_several_batches_and_blocks():
    assert_array_equal(gs.pair_counts(ENSEMBLE, backend="cupy"), COUNTS)
    assert_array_equal(gs.pair_counts(ENSEMBLE, slice(9, None), backend="cupy")[0], COUNTS[0][9:])
    cores = [gs.find_cores(ENSEMBLE, 0.6, backend=name) for name in ("cupy", "numpy")]
    assert_array_equal(cores[0].labels, cores[1].labels)
    assert cores[0].backend == "cupy"


@pytest.mark.usefixtures("small_launches")
@pytest.mark.parametrize("rows", [slice(None), slice(70, None), slice(0)])
def test_counts_can_stay_on_the_device(cupy, rows):
    counts = gs.pair_counts(ENSEMBLE, rows, on_device=True)
    assert all(isinstance(matrix, cupy.ndarray) for matrix in counts)
    assert_array_equal([matrix.get() for matrix in counts], [matrix[rows] for matrix in COUNTS])


def test_a_result_larger_than_the_device_streams_to_the_host(simulated_gpu):
    simulated_gpu.capacity = simulated_gpu.reported = 150_000
    assert_array_equal(gs.pair_counts(ENSEMBLE, backend="cupy"), COUNTS)
    assert simulated_gpu.refusals == 0
    with pytest.raises(gs.TooLargeError, match="without on_device"):
        gs.pair_counts(ENSEMBLE, on_device=True)


def test_less_memory_than_reported_means_smaller_tries_then_a_clear_error(simulated_gpu):
    simulated_gpu.capacity, simulated_gpu.reported = 100_000, 5_000_000
    assert_array_equal(gs.pair_counts(ENSEMBLE, backend="cupy"), COUNTS)
    assert simulated_gpu.refusals > 0
    simulated_gpu.capacity = 100
    with pytest.raises(MemoryError, match=r"GPU ran out of memory.*backend='numba'"):
        gs.pair_counts(ENSEMBLE, backend="cupy")


def test_labels_go_up_once_and_no_count_comes_back_for_the_consensus(simulated_gpu):
    ensemble = gs.Ensemble.from_labels(*wavering_labels(0, 300, 256, 3))
    for analyse in (gs.find_cores, gs.cluster_stability):
        simulated_gpu.reset()
        analyse(ensemble, backend="cupy")
        assert simulated_gpu.launches.count("pack_planes") == 1
        assert sum(simulated_gpu.uploads) < 1.25 * ensemble.labels.nbytes
    assert sum(simulated_gpu.downloads) == 2 * 8 * 300
