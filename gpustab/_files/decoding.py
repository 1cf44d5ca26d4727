"""From a file's bytes to UTF-8 text with Unix line endings."""

import gzip
import io
import zlib

from gpustab._utils.limits import check_unpacked

_BLOCK_BYTES = 2**24
# Those in which spreadsheets save text. Among all that exist, a few accents would fit too many.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"),
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949"),
)


def unzipped(content: bytes) -> bytes:
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        with gzip.open(io.BytesIO(content)) as file:  # Measured first, so that a refusal is cheap.
            while file.read(_BLOCK_BYTES):
                check_unpacked("The gzipped file", file.tell(), len(content))
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"The gzipped file is damaged ({error}). Fetch it again.") from None


def to_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    import chardet

    if encoding is None:
        found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
        if (encoding := found["encoding"]) is None:
            raise ValueError("The file is binary, not a table of text. Save the table as CSV.")
        if not encoding.lower().startswith(("ascii", "utf")):
            notes.append(f"The file was read as {encoding}; --encoding overrides.")
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is unknown; try utf-8 or cp1252") from None
    except UnicodeError as error:
        raise ValueError(f"The file is not valid {encoding} ({error}). Set --encoding.") from None
    # Old DOS programs end a file with Ctrl-Z.
    content = text.removeprefix("\ufeff").removesuffix("\x1a").encode()
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content
