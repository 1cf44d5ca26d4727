"""The decorators under which all Numba code is compiled.

Compiled code never allocates: Python passes it every array. That lets it run without Numba's
reference counting, which would otherwise dominate small inner functions and slow compilation.

Kernels call each other across files, so a change to any file of Numba code compiles all anew.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

from gpustab._jit.kernel_cache import KernelCache
from gpustab._utils.progress import notify

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SUBROUTINE = _OPTIONS | {"no_cpython_wrapper": True}


@cache
def _digest_of_compiled_sources() -> str:
    package = Path(__file__).parents[1]
    sources = (path.read_bytes() for path in sorted(package.rglob("*.py")))
    compiled = [text for text in sources if b"_jit.decorators" in text or b"from numba" in text]
    # Kernels take this module's named tuples, and the order of their fields is compiled in.
    compiled += [path.read_bytes() for path in package.glob("_backends/protocol.py")]
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:12]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code on disk."""
    # The code is filed under this name, so a change to a subroutine in another file renews it.
    function.__qualname__ += f"_{_digest_of_compiled_sources()}"
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return numba.njit(**_OPTIONS)(function)
    # Numba has no public hook for this. Should it rename the attribute, its own cache holds.
    compiled._cache = KernelCache(function)
    return compiled


def subroutine(function: Function) -> Callable[..., Any]:
    """Compile a function that only other compiled code calls.

    Pass it ``np.int64(0)`` and not ``0``: Numba compiles another copy for each literal.
    """
    # Left unset, forceinline would be inherited from whichever caller is compiled first.
    return numba.njit(forceinline=False, **_SUBROUTINE)(function)


def inline(function: Function) -> Callable[..., Any]:
    """A subroutine that is always inlined, so constant arguments fold away."""
    return numba.njit(forceinline=True, **_SUBROUTINE)(function)


class _CompilationNotice(event.Listener):
    """Explains the wait the first time that one of our kernels is not in the cache."""

    shown = False

    def on_start(self, started: Any) -> None:
        module = getattr(started.data["dispatcher"].py_func, "__module__", None) or ""
        if module.startswith("gpustab.") and not self.shown:
            self.shown = notify(
                "Compiling gpustab's kernels for this processor. Later runs reuse them."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
