"""From a file's bytes to UTF-8 text with Unix line endings."""

import codecs
import gzip
import zlib

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949"]
_CONTROL_BYTES = bytes([*range(9), *range(14, 26), *range(28, 32)])


def unzipped(content: bytes) -> bytes:
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"The gzipped file is damaged ({error}). Fetch it again.") from None


def to_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    if encoding := encoding or _marked_encoding(content):
        content = _recode(content, encoding)
    head = content[:4096]
    if len(head.translate(None, _CONTROL_BYTES)) < len(head):
        raise ValueError("The file is binary, not a table of text. Save the table as CSV.")
    if not content.isascii():
        try:
            content.decode()
        except UnicodeDecodeError:
            encoding = _guess_code_page(content)
            notes.append(
                f"The file is not UTF-8, and was read as {encoding}; --encoding overrides."
            )
            content = _recode(content, encoding)
    # Old DOS programs end a file with Ctrl-Z.
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Digits in UTF-16 are zero in every other byte.
    even, odd = content[:4096:2], content[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    return None


def _guess_code_page(content: bytes) -> str:
    import charset_normalizer

    telling = b"\n".join([line for line in content.splitlines() if not line.isascii()][:200])
    matches = list(charset_normalizer.from_bytes(telling, cp_isolation=_CODE_PAGES))
    # A few accented words fit many code pages equally well; the commonest then wins.
    best = [m for m in matches if m.chaos <= matches[0].chaos + 0.05]
    fitting = {name for match in best for name in match.could_be_from_charset}
    return next((name for name in _CODE_PAGES if name in fitting), "latin-1")


def _recode(content: bytes, encoding: str) -> bytes:
    try:
        return content.decode(encoding).encode()
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is unknown; try utf-8 or cp1252") from None
    except UnicodeError as error:
        raise ValueError(f"The file is not valid {encoding} ({error}). Set --encoding.") from None
