import shutil
from pathlib import Path

import gpustab

INNER = "from gpustab._runtime.jit import subroutine\n@subroutine\ndef inner(): return {}\n"
OUTER = """
from gpustab._runtime.jit import kernel
from gpustab.inner import inner
@kernel
def outer(): return inner()
"""
SCRIPT = "from gpustab.outer import outer; print(outer(), len(outer.stats.cache_hits))"


def test_an_update_to_a_subroutine_reaches_cached_kernels(python, tmp_path):
    package = tmp_path / "gpustab"
    shutil.copytree(
        Path(gpustab.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "outer.py").write_text(OUTER)
    (package / "inner.py").write_text(INNER.format(1))
    assert [python(SCRIPT, cwd=tmp_path) for _ in range(2)] == ["1 0", "1 1"]
    (package / "inner.py").write_text(INNER.format(22))
    assert python(SCRIPT, cwd=tmp_path) == "22 0"
