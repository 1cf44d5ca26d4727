import shutil
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.codegen import JITCPUCodegen

import gpustab
from gpustab._jit.decorators import kernel

INNER = "from gpustab._jit.decorators import subroutine\n@subroutine\ndef inner(): return {}\n"
OUTER = """
from gpustab._backends.protocol import KMeansSettings
from gpustab._jit.decorators import kernel
from gpustab.inner import inner
@kernel
def outer(settings): return inner() * settings.n_init
"""
SCRIPT = """
from gpustab.outer import KMeansSettings, outer
print(outer(KMeansSettings(n_clusters=3, n_init=10)), len(outer.stats.cache_hits))
"""


def test_an_update_to_another_file_reaches_cached_kernels(python, tmp_path):
    package = tmp_path / "gpustab"
    shutil.copytree(
        Path(gpustab.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "outer.py").write_text(OUTER)
    (package / "inner.py").write_text(INNER.format(1))
    assert [python(SCRIPT, cwd=tmp_path) for _ in range(2)] == ["10 0", "10 1"]
    (package / "inner.py").write_text(INNER.format(22))
    assert python(SCRIPT, cwd=tmp_path) == "220 0"
    protocol, fields = (
        package / "_backends/protocol.py",
        ["n_init: int = 10", "max_iter: int = 300"],
    )
    protocol.write_text(
        protocol.read_text().replace("\n    ".join(fields), "\n    ".join(reversed(fields)))
    )
    assert python(SCRIPT, cwd=tmp_path) == "220 0"


def first(values):
    return values[0]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def fresh_kernel():
    first.__qualname__ = "first"
    return kernel(first)


def is_cached(dtype=np.float32):
    """Call a kernel as a new process would, and say whether its code came from the disk."""
    compiled = fresh_kernel()
    assert compiled(np.array([7], dtype)) == 7
    return bool(compiled.stats.cache_hits)


def files(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def test_processes_that_save_at_once_write_no_common_file(folder, monkeypatch):
    for dtype in ("float32", "int16"):  # Neither sees what the other writes.
        monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder / dtype))
        assert not is_cached(dtype)
    shutil.copytree(folder / "float32", folder / "int16", dirs_exist_ok=True)
    assert is_cached("float32")
    assert is_cached("int16")


def test_processors_that_share_a_folder_each_keep_their_code(folder, monkeypatch):
    def on(processor):
        monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("triple", processor, ""))
        return is_cached()

    assert [on("old"), on("new"), on("old"), on("new")] == [False, False, True, True]


@pytest.mark.parametrize(
    "damage",
    [
        lambda _: b"",
        lambda whole: whole[:-99],
        lambda whole: whole[:4096] + bytes(512) + whole[4608:],
    ],
    ids=["empty", "cut off", "a block of zeros"],
)
def test_a_damaged_file_is_replaced(folder, damage):
    assert [is_cached(), is_cached()] == [False, True]
    for path in files(folder):
        path.write_bytes(damage(path.read_bytes()))
    assert [is_cached(), is_cached()] == [False, True]


def test_an_upgrade_removes_only_the_same_kernels_old_files(folder, monkeypatch):
    is_cached()
    (old,) = files(folder)
    (other := old.with_name(old.name.replace("first", "first_common"))).touch()
    monkeypatch.setattr("gpustab._jit.decorators._digest_of_compiled_sources", lambda: "0" * 12)
    assert [is_cached("int16"), is_cached(), is_cached("int16")] == [False, False, True]
    assert (old.exists(), other.exists()) == (False, True)


def test_another_numba_compiles_again(folder, monkeypatch):
    is_cached()
    monkeypatch.setattr(numba, "__version__", "0.1")
    assert not is_cached()


def test_a_kernel_runs_when_there_is_no_room_to_keep_it(folder):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        is_cached()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert files(folder) == []


def test_a_kernel_runs_when_its_folder_has_gone(folder):
    compiled = fresh_kernel()
    shutil.rmtree(folder)
    folder.write_text("A file, in which no folder can be made.")
    assert compiled(np.array([7])) == 7
