"""The backend's own launches, replayed under ASan, UBSan and TSan."""

import numpy as np
import pytest

import gpustab as gs
from gpustab._backends import get_backend
from gpustab._backends.bootstrap import bootstraps_of
from gpustab._backends.protocol import KMeansSettings
from tests.cases import random_labels
from tests.cuda import emulator
from tests.cuda.test_batched_kmeans import fits_from_empty_clusters
from tests.cuda.test_counts import count_past_two_to_the_31
from tests.cuda.test_devices import become


def replay_cleanly(device, sanitizer):
    """Return the kernels that ran, which must be all those of their programs."""
    assert set(device.launches) == {name for program in device.recordings for name in program.names}
    for program, launches in device.recordings.items():
        done = program.replay(launches, sanitizer)
        assert (done.returncode, done.stderr.decode()) == (0, "")
        assert int(done.stdout) == len(launches)
    return set(device.launches)


@pytest.mark.parametrize("sanitizer", emulator.SANITIZERS)
def test_the_counting_kernels_are_clean(simulated_gpu, cupy, sanitizer):
    backend, simulated_gpu.recordings = get_backend("cupy", 1), {}
    # Partial tiles and words, a mirrored tile, and two stages of shared memory.
    ensemble = gs.Ensemble.from_labels(*random_labels(0, 67, 333, 5, noise=0.1), np.zeros(67))
    planes = backend.pack(ensemble.table, np.arange(67))
    for rows in (planes, planes.take(slice(3))):
        backend.count(rows, planes)
        backend.link(rows, planes, np.arange(334, dtype=np.int32) // 5)
    backend.consensus_sums(planes)
    if sanitizer != "thread":
        count_past_two_to_the_31(cupy)
    assert len(replay_cleanly(simulated_gpu, sanitizer)) == 5


@pytest.mark.parametrize("sanitizer", emulator.SANITIZERS)
def test_the_k_means_kernels_are_clean(simulated_gpu, cupy, sanitizer, monkeypatch):
    from gpustab._backends.cuda.kmeans import batched

    # With one block, a share spans several tiles. With more, blocks add to the same sums.
    simulated_gpu.recordings, generator = {}, np.random.default_rng(0)
    become(simulated_gpu, monkeypatch, "T4")  # Its shared memory holds only the first one's sums.
    for n, d, n_init, n_blocks in ((1100, 5, 2, 1), (130, 70, 9, 3)):
        monkeypatch.setattr(batched, "grid_of_shares", lambda *_, size=n_blocks: (size, 1))
        settings = KMeansSettings(11, n_init, max_iter=2)
        engine = get_backend("cupy", 1).kmeans(generator.normal(size=(n, d)), settings)
        engine.fit_bootstraps(bootstraps_of(0, [0], 0, n, n))
    fits_from_empty_clusters(cupy)
    assert len(replay_cleanly(simulated_gpu, sanitizer)) == 8


@pytest.mark.parametrize("sanitizer", emulator.SANITIZERS)
def test_the_kernels_of_wide_rows_are_clean(simulated_gpu, sanitizer, monkeypatch):
    from gpustab._backends.cuda import sources

    # Two blocks of rows, padded halves, a second word of rivals, and near ties among the far rows.
    monkeypatch.setattr("gpustab._backends.cuda.kmeans.wide.MAX_BLOCK_BYTES", 150_000)
    X = np.random.default_rng(0).normal(size=(300, 131))
    X[::3] += 20
    engine = get_backend("cupy", 1).kmeans(X, KMeansSettings(33, 1, max_iter=1))
    simulated_gpu.recordings, program = {}, emulator.host_program(sources.wide_program(33).source)
    engine.fit_bootstraps(bootstraps_of(0, [0, 1], 0, 300, 300), X[:66].reshape(2, 33, -1))
    assert simulated_gpu.products == 2 * [(66, 256), (66, 128)]
    simulated_gpu.recordings = {program: simulated_gpu.recordings[program]}
    simulated_gpu.launches = [name for name in simulated_gpu.launches if name in program.names]
    assert len(replay_cleanly(simulated_gpu, sanitizer)) == 3
