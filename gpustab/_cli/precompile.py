"""On a first run, compiles the later kernels on another core while k-means compiles on this.

Numba compiles one function at a time in each process, but processes share its cache on disk.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from gpustab._runtime.jit import on_first_compilation

_SCRIPT = """
import numpy, gpustab
from gpustab._backends.bootstrap import bootstraps_of
bootstraps_of(0, [0], 0, 1, 1).counts()
ensemble = gpustab.Ensemble.from_labels(numpy.zeros((64, 2), int), reference=[0, 0])
gpustab.find_cores(ensemble).summary()
"""


@contextmanager
def compiling_ahead(n_threads: int) -> Iterator[None]:
    helpers: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        if n_threads > 1:
            # -P: a file in the user's folder must not stand in for a module.
            command, nowhere = [sys.executable, "-P", "-c", _SCRIPT], subprocess.DEVNULL
            helpers.append(subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere))

    on_first_compilation.append(start)
    try:
        yield
    finally:
        on_first_compilation.clear()
        for helper in helpers:
            helper.kill()
            helper.wait()
