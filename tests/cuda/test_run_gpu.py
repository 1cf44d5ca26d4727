"""`tests/run-gpu` gets few chances on a real device, so it must not waste one."""

import subprocess
import sys
import time

from tests.cuda import run_gpu

# All that is not among gpustab's own dependencies, and that which only text files need.
MISSING = """
anndata charset_normalizer cudf cuml dask distributed faiss h5py nbclient nbformat openpyxl playwright
polars pyarrow sknetwork xlrd zarr
"""


def test_its_suite_is_collected_with_only_the_core_dependencies():
    script = f"""
import sys, pytest
from importlib.machinery import PathFinder
find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *rest: None if name in {MISSING.split()} else find(name, *rest)
sys.exit(pytest.main([*{run_gpu.SUITE}, "--collect-only"]))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=run_gpu.ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout
    assert "test_wide.py::test_near_ties" in done.stdout


def test_a_stage_that_dies_says_how_and_where():
    script = """import resource, signal
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
signal.raise_signal(signal.SIGSEGV)
"""
    result = run_gpu.run([sys.executable, "-c", script], time.monotonic() + 60)
    assert (result["outcome"], result["status"]) == ("failed", "SIGSEGV")
    assert 'File "<string>", line 3' in result["output"]
