"""The container of everything that gpustab stores: a zip of ``header.json`` and ``.npy`` arrays.

Nothing is pickled, and the zip's checksums reveal damage. docs/formats.md describes each kind.
"""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from gpustab._utils.atomic_writes import replacing
from gpustab._utils.errors import TooLargeError
from gpustab._utils.limits import check_unpacked
from gpustab._utils.memory import require_memory
from gpustab._version import __version__

FORMAT = 1
_HEADER = "header.json"
_MAX_FRAME_BYTES = 110  # Around a member; a lost one would add over 100 to the usual 50.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    NotImplementedError,
    RuntimeError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    OverflowError,
    SyntaxError,
    TokenError,  # NumPy parses an array's header before the checksum is reached.
    OSError,
)


class DamagedFileError(ValueError):
    pass


class _ForeignFileError(ValueError):
    pass


def write_archive(
    path: Path,
    kind: str,
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    deflate: bool = False,
) -> None:
    method = zipfile.ZIP_DEFLATED if deflate else zipfile.ZIP_STORED
    text = json.dumps({"kind": kind, "format": FORMAT, "written_by": __version__, **header})
    with replacing(path) as draft, zipfile.ZipFile(draft, "w", method, compresslevel=1) as archive:
        archive.writestr(_HEADER, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def is_archive(start: bytes) -> bool:
    """Whether a file that begins with these bytes is one of ours, even if it was cut short."""
    return start.startswith(b"PK\x03\x04") and start[30:].startswith(_HEADER.encode())


@contextmanager
def read_archive(path: Path, kind: str) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """Yield the header and arrays. If the block cannot make sense of them, that is damage too."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _check_members(archive)
                info = archive.getinfo(_HEADER)
                check_unpacked(f"The header of {path}", info.file_size, info.compress_size)
                header = json.loads(archive.read(_HEADER))
                _check_header(path, header, kind)
                members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
                n_bytes = sum(info.file_size for info in members)
                require_memory(n_bytes, f"The content of {path}", "Open it on a larger machine.")
                arrays = {
                    info.filename[:-4]: _read_array(archive.open(info), info.file_size)
                    for info in members
                }
            yield header, arrays
        except (TooLargeError, _ForeignFileError):
            raise
        except _DAMAGE as error:
            raise DamagedFileError(
                f"{path} is cut short, damaged, or no gpustab {kind} ({error}). "
                "Copy it again, or repeat the run that wrote it."
            ) from None


def _check_members(archive: zipfile.ZipFile) -> None:
    """The directory has no checksum. A member that it has lost leaves a hole between the others."""
    members = sorted(archive.infolist(), key=lambda info: info.header_offset)
    starts = [*(info.header_offset for info in members[1:]), archive.start_dir]
    for info, start in zip(members, starts, strict=True):
        n_other_bytes = start - info.header_offset - info.compress_size - len(info.filename)
        is_ours = info.filename == _HEADER or info.filename.endswith(".npy")
        if n_other_bytes > _MAX_FRAME_BYTES or not is_ours:
            raise ValueError("its directory lacks a member")
        archive.open(info).close()  # This compares its two names.


def _check_header(path: Path, header: dict[str, Any], kind: str) -> None:
    if header["format"] > FORMAT:
        raise _ForeignFileError(
            f"{path} has format {header['format']}, which is newer than this gpustab's {FORMAT}. "
            "Upgrade gpustab to read it."
        )
    if header["kind"] != kind:
        raise _ForeignFileError(f"{path} holds a {header['kind']!r}, not the {kind} expected")


def _read_array(member: IO[bytes], n_bytes: int) -> np.ndarray:
    with member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in "biuf" or member.tell() + math.prod(shape) * dtype.itemsize != n_bytes:
            raise ValueError("an array is not numeric, or not of its stated size")
        member.seek(0)
        array = np.lib.format.read_array(member, allow_pickle=False)
    return np.ascontiguousarray(array, dtype.newbyteorder("="))
