import importlib
import shutil
import subprocess
import sys

import numpy as np
import pytest
from sklearn.datasets import load_iris

from gpustab._backends import GPU_BACKENDS, auto, get_backend
from gpustab._backends.cuda import availability
from gpustab._backends.protocol import KMeansSettings
from gpustab._cli.main import main
from tests.cuda import doubles


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="test the GPU backends on a real device")
    parser.addoption("--no-skips", action="store_true", help="fail tests that lack a tool")


def pytest_configure(config):
    # xdist would keep the files with fewest tests for last. They are among the slowest, so one
    # worker would finish alone. The flag for this is newer than the oldest supported xdist.
    config.option.loadscopereorder = False


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        backend = item.callspec.params.get("backend") if hasattr(item, "callspec") else None
        if backend in GPU_BACKENDS or {"cupy", "simulated_gpu"} & set(item.fixturenames):
            item.add_marker("gpu")


@pytest.fixture(scope="session")
def needs(request):
    """Skip a test for want of a tool, or fail it under --no-skips."""

    def check(is_there, tool):
        if not is_there:
            (pytest.fail if request.config.getoption("--no-skips") else pytest.skip)(
                f"needs {tool}"
            )

    return check


@pytest.fixture
def simulated_gpu(request, needs, monkeypatch):
    """Put the doubles of CuPy, cuDF and cuML in their place, and return the device's state."""
    if request.config.getoption("--gpu"):
        pytest.skip("inspects the simulated device")
    needs(shutil.which("g++"), "g++, to run the CUDA kernels on the host")
    for name, module in doubles.MODULES.items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr(auto, "_has_given_up", False)
    forget_probes()
    doubles.device.reset()
    # The first use checks the kernels, and that on wide data cuBLAS, which no test should count.
    get_backend("cupy", 1).kmeans(np.eye(1, 128), KMeansSettings(1))
    yield doubles.device.reset()
    forget_probes()


def forget_probes():
    availability.device_problem.cache_clear()
    availability.cuml_problem.cache_clear()
    availability._device_numbered.cache_clear()


@pytest.fixture
def cupy(request):
    """The real CuPy under --gpu, and otherwise its double."""
    if not request.config.getoption("--gpu"):
        request.getfixturevalue("simulated_gpu")
    return importlib.import_module("cupy")


@pytest.fixture(params=["numba", "numpy", *GPU_BACKENDS])
def backend(request):
    if request.param in GPU_BACKENDS:
        request.getfixturevalue("cupy")
    if request.param == "cuda":
        pytest.importorskip("cuml")
    return request.param


@pytest.fixture
def repeatable_backend(request, backend):
    """A backend whose k-means gives the same bits twice, which the real cuML does not promise."""
    if backend == "cuda" and request.config.getoption("--gpu"):
        pytest.skip("cuML adds floats in an order that varies")
    return backend


@pytest.fixture(scope="session")
def iris():
    X = load_iris().data
    X.flags.writeable = False
    return X


@pytest.fixture(scope="session")
def iris_table():
    data = load_iris()
    header = ["sepal_length", "sepal_width", "petal_length", "petal_width", "species"]
    names = data.target_names[data.target].tolist()
    return [header] + [
        [*map(str, row), name] for row, name in zip(data.data.tolist(), names, strict=True)
    ]


@pytest.fixture
def iris_csv(iris_table, tmp_path):
    path = tmp_path / "iris.csv"
    path.write_text("".join(",".join(row) + "\n" for row in iris_table))
    return path


@pytest.fixture
def command(capsys):
    """Run the command in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return subprocess.CompletedProcess(arguments, stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def python():
    """Run a script in a new interpreter, and return what it printed."""

    def run(script, **options):
        done = subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, **options
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return run


@pytest.fixture
def set_free_memory(monkeypatch):
    def set_to(n_bytes):
        monkeypatch.setattr("gpustab._utils.memory._TRIVIAL_BYTES", 0)
        monkeypatch.setattr("gpustab._utils.memory.available_bytes", lambda: n_bytes)

    return set_to
