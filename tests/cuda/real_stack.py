"""Binds every call that the backend makes to the real CuPy, cuDF and cuML. Needs no device.

The CUDA tests run on the doubles, which log each form of call; those are then checked against
the installed libraries. `check_real_stack` sets up the environments and runs this.
"""

import ast
import inspect
import pkgutil
import sys

import pytest

from gpustab._backends.cuda.sources import OPTIONS, PAIRS
from tests.cuda.doubles import of_cublas
from tests.cuda.doubles.state import Device


def signature_of(function):
    try:
        signature = inspect.signature(function)
        if not any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values()):
            return signature
    except ValueError:
        pass
    # Cython keeps a signature only as the first line of the docstring, with C types in it.
    heading = function.__doc__.strip().splitlines()[0]
    parameters = heading[heading.index("(") + 1 : heading.rindex(")")].split(", ")
    names = [p.split("=")[0].split(":")[0].split()[-1] + "=0" * ("=" in p) for p in parameters if p]
    listed = ast.parse(f"def f({', '.join(names)}): pass").body[0].args
    n_required = len(listed.args) - len(listed.defaults)
    kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
    return inspect.Signature(
        [
            inspect.Parameter(a.arg, kind, default=empty if i < n_required else 0)
            for i, a in enumerate(listed.args)
        ]
    )


def bind(name, n_positional, keywords):
    if name.startswith(
        ("cupy.cuda.MemoryPool", "cudf.Index")
    ):  # The doubles of these have no self.
        n_positional += 1
    if name == "cupy.RawKernel.__init__":  # It compiles lazily, so it can really be made.
        pkgutil.resolve_name("cupy.RawKernel")(PAIRS.source, "emit_links", options=OPTIONS)
    elif name == "cupy.RawKernel.__call__":
        assert "__call__(self, grid, block, args" in pkgutil.resolve_name(name).__doc__
    elif name == "cuml.cluster.KMeans.__init__":
        made = pkgutil.resolve_name("cuml.cluster.KMeans")(**keywords).get_params()
        assert all(made[key] is value or made[key] == value for key, value in keywords.items())
    elif name == "rmm.mr.PoolMemoryResource.__init__":  # Making one needs a device.
        described = pkgutil.resolve_name("rmm.mr.PoolMemoryResource")
        text = f"{described.__doc__}{described.__init__.__doc__}"
        assert all(parameter in text for parameter in ("upstream_mr", *keywords))
    else:
        function = pkgutil.resolve_name(name)
        if type(function).__name__ == "ufunc":
            assert function.nin == n_positional
        else:
            signature_of(function).bind(*[None] * n_positional, **keywords)


if __name__ == "__main__":
    if pytest.main(["-q", "--no-skips", "-m", "gpu", "tests"]):
        sys.exit("The tests on the doubles failed.")
    for (name, n_positional, names), keywords in sorted(Device.calls.items()):
        bind(name, n_positional, dict.fromkeys(names) | keywords)
        print(f"bound {name}: {n_positional} positional", *names)
    assert issubclass(pkgutil.resolve_name("cupy.cuda.compiler.CompileException"), Exception)
    for owner, constants in (("cublas", of_cublas.CONSTANTS), ("runtime", of_cublas.DATA_TYPES)):
        for name, value in constants.items():
            assert pkgutil.resolve_name(f"cupy.cuda.{owner}.{name}") == value, name
    from cuml import __version__
    from cuml.cluster import KMeans

    assert all(name in KMeans.__doc__ for name in ("cluster_centers_", "k-means++"))
    print(f"{len(Device.calls)} forms of call fit cuML {__version__} and its CuPy and cuDF.")
