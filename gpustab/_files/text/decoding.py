"""From a file's bytes to UTF-8 text with Unix line endings."""

import gzip
import io
import math
import zlib

from gpustab._utils.limits import check_unpacked
from gpustab._utils.wording import option

_BLOCK_BYTES = 2**24
# Those in which spreadsheets save text. Among all that exist, a few accents would fit too many.
_ENCODINGS = [
    *("ascii", "utf_8", "utf_16", "utf_16_be", "utf_16_le", "utf_32"),
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949"),
]
_HEAD_BYTES = 4096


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


def _detected(content: bytes) -> str:
    from charset_normalizer import CharsetMatch, from_bytes

    def rank(match: CharsetMatch) -> tuple:
        """A table is no prose, so by the measures of language alone even UTF-8 would often lose."""
        is_unicode = match.encoding in ("ascii", "utf_8")
        is_western = "cp1252" in match.could_be_from_charset
        return not is_unicode, match.chaos, -match.coherence, not is_western

    matches = from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
    head = content[:_HEAD_BYTES]
    texts = [match for match in matches if "\0" not in head.decode(match.encoding, "ignore")]
    if not texts:
        raise ValueError("The file is binary, not a table of text. Save the table as CSV.")
    return min(texts, key=rank).encoding


def to_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    if encoding is None:
        encoding = _detected(content)
        if not encoding.startswith(("ascii", "utf")):
            notes.append(f"The file was read as {encoding}; {option('encoding')} overrides.")
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(
            f"{option('encoding', encoding)} is unknown; try utf-8 or cp1252"
        ) from None
    except UnicodeError as error:
        raise ValueError(
            f"The file is not valid {encoding} ({error}). Set {option('encoding')}."
        ) from None
    # Old DOS programs end a file with Ctrl-Z.
    content = text.removeprefix("\ufeff").removesuffix("\x1a").encode()
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content
