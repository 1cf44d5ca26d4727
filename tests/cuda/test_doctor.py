import sys

import numpy as np
import pytest

import gpustab as gs
from gpustab._backends.cuda import availability
from gpustab._cli.commands import doctor
from tests.cuda.test_auto import plant


@pytest.fixture(autouse=True)
def small_checks(monkeypatch):
    monkeypatch.setattr(doctor, "COUNTED_ITEMS", 100)
    monkeypatch.setattr(doctor, "CLUSTERED_ITEMS", 500)


@pytest.mark.usefixtures("cupy")
def test_it_checks_and_times_the_device(command):
    done = command("doctor")
    assert done.returncode == 0, done.stdout
    for line in (
        "counts equal the CPU's",
        "\nk-means: inertia is",
        "tensor cores: ",
        "cupy backend: usable",
    ):
        assert line in done.stdout
    assert ("cuda backend: usable" in done.stdout) == (availability.cuml_problem() is None)


@pytest.mark.usefixtures("simulated_gpu")
def test_a_missing_cuml_is_no_failure(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "cuml.cluster", None)
    done = command("doctor")
    assert done.returncode == 0
    assert "cupy backend: usable\ncuda backend: not usable. Its k-means needs cuML" in done.stdout


@pytest.mark.usefixtures("simulated_gpu")
def test_without_cupy_the_gpu_is_an_error_and_doctor_says_why(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    availability.device_problem.cache_clear()
    with pytest.raises(RuntimeError, match=r"CuPy is not installed.*cupy13"):
        gs.fit_ensemble(np.eye(4), 2, backend="cupy")
    done = command("doctor")
    assert done.returncode == 0
    assert "cupy backend: not usable. CuPy is not installed" in done.stdout


@pytest.mark.usefixtures("simulated_gpu")
def test_kernels_that_do_not_compile_are_a_failure(command, monkeypatch):
    plant(monkeypatch, "// What all kernels share.", "#include <math.h> //")
    done = command("doctor")
    assert done.returncode == 1
    assert "kernels: FAILED" in done.stdout
