"""Keeps compiled kernels on disk, where many processes may read and write them at once.

Numba's own store numbers a function's files in an index that it does not lock. Two processes that
save different signatures together can take the same number, and the cache then stays broken. Here
a file's name follows from its signature, so there is no index.
"""

import hashlib
import pickle
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.serialize import dumps

from gpustab._runtime.atomic import replacing


class KernelFiles:
    """Stands in for Numba's ``IndexDataCacheFile``. A failure only costs another compilation."""

    def __init__(self, folder: str, name: str) -> None:
        self.folder, self.name = Path(folder), name

    def _path(self, key: Any) -> Path:
        """``key`` holds the signature and the processor."""
        identity = repr((key, sys.version, numba.__version__, llvmlite.__version__))
        return self.folder / f"{self.name}.{hashlib.sha256(identity.encode()).hexdigest()[:12]}.nbc"

    def save(self, key: Any, code: Any) -> None:
        with suppress(OSError), replacing(self._path(key)) as draft:
            draft.write_bytes(dumps((key, code)))

    def load(self, key: Any) -> Any:
        try:
            saved_key, code = pickle.loads(self._path(key).read_bytes())
        except Exception:  # A damaged pickle can raise nearly anything.
            return None
        return code if saved_key == key else None
