"""Checks that need the real CuPy but no device. Each runs apart from the doubles."""

import json
import re
from importlib.metadata import packages_distributions
from itertools import product
from pathlib import Path

import pytest

from tests.cuda.nvrtc import ARCHITECTURES

ROOT = Path(__file__).parents[2]
KERNELS = sorted(ROOT.glob("kernels/*.cu"))


@pytest.fixture(scope="module", autouse=True)
def real_cupy(needs):
    needs("cupy" in packages_distributions(), 'CuPy and NVRTC: pip install ".[nvrtc]"')


def test_every_kernel_compiles_for_every_architecture_without_spills(python):
    script = "import runpy; runpy.run_module('tests.cuda.nvrtc', run_name='__main__')"
    # NVRTC logs nothing for code that it finds in the driver's cache.
    report = json.loads(
        python("import os; os.environ['CUDA_CACHE_DISABLE'] = '1';" + script, cwd=ROOT)
    )
    kernels = set(re.findall(r"__global__ .*\n(\w+)\(", "".join(map(Path.read_text, KERNELS))))
    compiled = {(used["architecture"], used["kernel"]) for used in report}
    assert compiled == set(product(ARCHITECTURES, kernels))
    assert [used for used in report if set(used["local_bytes"]) != {0}] == []


def test_with_no_device_auto_stays_on_the_cpu_and_cuda_explains(python):
    script = """
import os, sys
os.environ["CUDA_VISIBLE_DEVICES"] = ""
import numpy as np, gpustab as gs
from gpustab._backends import auto
auto.START_SECONDS = -1
X = np.random.default_rng(0).random((40, 2))
cores = gs.find_cores(gs.fit_ensemble(X, 2, n_replicates=100))
print(cores.ensemble.settings["backend"], cores.backend, "cupy" in sys.modules, "cuml" in sys.modules)
try:
    gs.fit_ensemble(X, 2, backend="cuda")
except RuntimeError as error:
    print(error)
"""
    chosen, error = python(script).splitlines()
    assert chosen == "numba numba True False"
    assert "no usable NVIDIA driver or device" in error
