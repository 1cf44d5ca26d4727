"""A kernel is optimised and assembled once, with its subroutines."""

import re

import numba
import numpy as np
import pytest

from gpustab._runtime import pipelines
from gpustab._runtime.jit import inline, kernel, subroutine


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def compiled_chain(decorate=kernel):
    """A kernel that has run, and the subroutine that it reaches through an inlined function."""

    @subroutine
    def innermost(values, unused):
        return values[0] * values[1]

    @inline
    def between(values, unused):
        return innermost(values, unused) + 1

    outer = decorate(lambda values, unused: between(values, unused))
    assert outer(np.array([6, 7]), np.zeros((2, 2, 2))) == 43
    return outer, innermost


def definitions(function, name):
    source = function.inspect_llvm(function.signatures[0])
    return re.findall(rf"^define (.*) @\w*\d{name}B\w*\((.*)\)", source, re.MULTILINE)


def test_a_subroutine_is_assembled_only_as_a_private_function_of_its_kernel():
    outer, innermost = compiled_chain()
    assert definitions(innermost, "innermost")[0][0].startswith("available_externally")
    [(linkage, arguments)] = definitions(outer, "innermost")
    assert linkage.startswith("internal")
    assert "unused" not in arguments
    assert definitions(outer, "between") == []


def test_plain_numba_code_can_call_a_subroutine():
    outer, _ = compiled_chain(numba.njit)
    assert definitions(outer, "innermost")[0][0].startswith("linkonce_odr")


def test_a_numba_that_lacks_a_hook_compiles_in_its_own_way(monkeypatch):
    monkeypatch.setattr(pipelines, "_HOOKS", (*pipelines._HOOKS, "_renamed"))
    _, innermost = compiled_chain()
    assert not definitions(innermost, "innermost")[0][0].startswith("available_externally")
