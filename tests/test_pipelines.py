"""A kernel is optimised and assembled once, with its subroutines."""

import os
import re
from pathlib import Path

import numba
import numpy as np
import pytest

from gpustab._runtime import pipelines
from gpustab._runtime.jit import inline, kernel, subroutine


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def compiled_chain(decorators=(kernel,)):
    """The last of some callers that have run, and the subroutine that they share."""

    @subroutine
    def innermost(unused, values):
        return values[0] * values[1]

    @inline
    def between(unused, values):
        return innermost(unused, values) + 1

    for decorate in decorators:
        outer = decorate(lambda unused, values: between(unused, values))
        assert outer(np.zeros((2, 2, 2)), np.array([6, 7])) == 43
    return outer, innermost


def definitions(function, name):
    source = function.inspect_llvm(function.signatures[0])
    return re.findall(rf"^define (\w+) .*@\w*\d{name}B\w*\((.*)\)", source, re.MULTILINE)


def test_a_subroutine_is_assembled_only_as_a_private_function_of_its_kernel():
    outer, innermost = compiled_chain()
    assert definitions(innermost, "innermost")[0][0] == "available_externally"
    [(linkage, arguments)] = definitions(outer, "innermost")
    assert linkage == "private"
    assert "unused" not in arguments
    assert definitions(outer, "between") == []


def test_other_numba_code_never_gets_a_kernels_altered_copy_of_a_function(python, tmp_path):
    script = """
from tests.test_pipelines import compiled_chain, definitions, kernel, numba
outer, _ = compiled_chain([kernel, numba.njit, kernel, numba.njit])
print(definitions(outer, "innermost")[0][0])
"""
    places = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(Path(__file__).parents[1])}
    assert python(script, env=os.environ | places) == "linkonce_odr"


def test_a_numba_that_lacks_a_hook_compiles_in_its_own_way(monkeypatch):
    monkeypatch.setattr(pipelines, "_HOOKS", (*pipelines._HOOKS, "_renamed"))
    _, innermost = compiled_chain()
    assert definitions(innermost, "innermost")[0][0] != "available_externally"
