"""backend="auto" takes the GPU only where it pays, and never fails for having taken it."""

import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpustab as gs
from gpustab._backends import auto
from gpustab._backends.auto import CountWork, KMeansWork
from gpustab._backends.cuda import availability, sources
from gpustab._backends.cuda.availability import Device
from gpustab._clusterers.kmeans.method import KMeans
from gpustab._clusterers.protocol import Demand
from tests.cuda.doubles.state import SHARED_BYTES

H100, T4 = (
    Device("H100", 90, 132, 80 * 2**30, *SHARED_BYTES["H100"]),
    Device("T4", 75, 40, 15 * 2**30, *SHARED_BYTES["T4"]),
)
OPTIONS = {"n_clusters": 3, "n_replicates": 48, "random_state": 0}


def default_work(n_items, n_features, k, n_replicates):
    init = KMeans(k).init_that_pays(n_items)
    return KMeans(k).work((n_items, n_features), Demand(n_replicates, (), True, False, 1, init))


@pytest.mark.parametrize(
    ("work", "device", "n_cores", "pays"),
    [
        (KMeansWork(150, 4, [3], 10, 1000), H100, 1, False),
        (KMeansWork(100_000, 32, [10], 10, 1000), H100, 2, True),
        (KMeansWork(100_000, 32, [10], 10, 1000), T4, 2, True),
        (KMeansWork(100_000, 32, [10], 10, 10), H100, 2, False),
        (KMeansWork(10**6, 32, [10], 10, 1000), H100, 16, True),
        (KMeansWork(10**6, 32, [10], 10, 1000), T4, 16, False),
        (KMeansWork(10**6, 32, [10], 10, 1000), H100, 128, False),
        (KMeansWork(10**6, 32, [10], 10, 1000, alters_values=True), H100, 2, False),
        (KMeansWork(10**8, 32, [10], 10, 1000), T4, 2, False),
        (KMeansWork(5000, 20, [8], 10, 1000), T4, 2, False),
        (KMeansWork(5000, 20, range(2, 21), 10, 1000), T4, 2, True),
        (default_work(10**6, 768, 100, 200), H100, 16, True),
        (default_work(10**6, 768, 100, 200), T4, 2, True),
        (default_work(10**6, 768, 100, 200), T4, 16, False),
        # The host's starts are most of these two, and a merged start makes the third quick anywhere.
        (default_work(3080, 384, 77, 1000), H100, 2, False),
        (default_work(10**5, 384, 100, 1000), H100, 16, False),
        (default_work(10**6, 32, 10, 1000), H100, 16, False),
        (CountWork(10**6, 1e8, 1000, 1 / 8), H100, 2, False),
        (CountWork(10**6, 1e11, 1000, 0), H100, 16, True),
    ],
)
def test_the_rule_weighs_the_job_the_device_and_the_cores(work, device, n_cores, pays, monkeypatch):
    monkeypatch.setattr(availability, "device_problem", lambda: None)
    monkeypatch.setattr(availability, "current_device", lambda: device)
    assert auto.gpu_pays(work, n_cores) == pays


@pytest.fixture
def slow_cpu(monkeypatch):
    for work in (KMeansWork, CountWork):
        monkeypatch.setattr(work, "cpu_seconds", lambda self, n_cores: 1e9)


def backends_of(cores):
    return cores.ensemble.settings["backend"], cores.backend


def test_a_small_job_stays_on_the_cpu_even_from_the_device(cupy, iris):
    cores = gs.find_cores(gs.fit_ensemble(cupy.asarray(iris), **OPTIONS), 0.2)
    assert backends_of(cores) == ("numba", "numba")


@pytest.mark.usefixtures("cupy", "slow_cpu")
def test_a_large_job_takes_our_own_kernels(iris):
    assert backends_of(gs.find_cores(gs.fit_ensemble(iris, **OPTIONS), 0.2)) == ("cupy", "cupy")


def plant(monkeypatch, right, wrong):
    from gpustab._backends.cuda import launch, selfcheck

    def faulty(name, read=sources.read_file):
        return read(name).replace(right, wrong)

    monkeypatch.setattr(sources, "read_file", faulty)
    monkeypatch.setattr(launch, "_kernel", launch._kernel.__wrapped__)
    monkeypatch.setattr(selfcheck, "check_kernels", selfcheck.check_kernels.__wrapped__)


def cores_with_one_warning(iris, cause):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cores = gs.find_cores(gs.fit_ensemble(iris, **OPTIONS), 0.2)
    assert len(caught) == 1
    assert "goes on with the CPU" in str(caught[0].message)
    assert cause in str(caught[0].message)
    return cores


@pytest.mark.usefixtures("slow_cpu")
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (("// What all kernels share.", "#include <math.h> //"), "NVRTC"),
        (("__popc(agree[i][j])", "__popc(agree[i][j] << 1)"), "wrong: pair counts"),
        (("sign * total", "total"), "wrong: k-means"),
        (None, "out of memory"),
    ],
)
def test_a_device_that_fails_at_once(simulated_gpu, iris, monkeypatch, fault, cause):
    if fault:
        plant(monkeypatch, *fault)
    else:
        simulated_gpu.capacity = 100
    cores = cores_with_one_warning(iris, cause)
    assert backends_of(cores) == ("numba", "numba")
    assert_array_equal(
        cores.ensemble.labels, gs.fit_ensemble(iris, backend="numba", **OPTIONS).labels
    )
    with pytest.raises(RuntimeError, match=f"{cause}.*backend='numba'"):
        gs.fit_ensemble(iris, backend="cupy", **OPTIONS)


@pytest.mark.usefixtures("slow_cpu")
@pytest.mark.parametrize(("kernel", "n_calls"), [("draw_bootstraps", 1), ("emit_links", 0)])
def test_a_device_that_fails_midway(simulated_gpu, iris, monkeypatch, kernel, n_calls):
    from gpustab._backends.cuda.kmeans import batched

    def fail(name):
        if name == kernel and simulated_gpu.launches.count(name) == n_calls:
            raise RuntimeError("cudaErrorLaunchTimeout")

    monkeypatch.setattr(batched, "MAX_BATCH_REPLICATES", 24)
    simulated_gpu.before_launch = fail
    cores = cores_with_one_warning(iris, "cudaErrorLaunchTimeout")
    on_cpu = gs.fit_ensemble(iris, backend="numba", **OPTIONS)
    assert_array_equal(cores.ensemble.in_bag, on_cpu.in_bag)
    assert_array_equal(cores.labels, gs.find_cores(cores.ensemble, 0.2, backend="numpy").labels)
    assert cores.backend == "numba"
    if kernel == "draw_bootstraps":
        assert np.array_equal(cores.ensemble.labels[24:], on_cpu.labels[24:])
        assert all(name in cores.ensemble.settings["backend"] for name in ("cupy", "numba"))


@pytest.mark.usefixtures("simulated_gpu", "slow_cpu")
def test_without_cupy_nothing_is_said(iris, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    availability.device_problem.cache_clear()
    assert backends_of(gs.find_cores(gs.fit_ensemble(iris, **OPTIONS), 0.2)) == ("numba", "numba")
