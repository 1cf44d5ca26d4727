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
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from gpustab._utils.atomic_writes import replacing

_DIGEST_BYTES = 32


class KernelCache(FunctionCache):
    """A file that is damaged, or cannot be written, only costs another compilation."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Files(Path(self.cache_path), function.__qualname__)

    def save_overload(self, signature: Any, code: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, code)


class _Files:
    """Stands in for Numba's ``IndexDataCacheFile``. A key holds the signature and the processor."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder = folder
        self.name = name

    def _path(self, key: Any) -> Path:
        identity = repr((key, sys.version, numba.__version__, llvmlite.__version__))
        return self.folder / f"{self.name}.{hashlib.sha256(identity.encode()).hexdigest()[:12]}.nbc"

    def save(self, key: Any, code: Any) -> None:
        content = dumps((key, code))
        with replacing(self._path(key)) as draft:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
        self._remove_outdated()

    def _remove_outdated(self) -> None:
        """A name ends in a digest of the sources, so every upgrade would leave its files behind."""
        function, _, digest = self.name.rpartition("_")
        for path in self.folder.glob(f"{function}_{'[0-9a-f]' * len(digest)}.*.nbc"):
            if not path.name.startswith(self.name):
                path.unlink(missing_ok=True)

    def load(self, key: Any) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        # Damaged machine code would load, and then crash.
        if hashlib.sha256(content).digest() != digest:
            return None
        saved_key, code = pickle.loads(content)
        return code if saved_key == key else None

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.name}.*.nbc"):
            path.unlink(missing_ok=True)
