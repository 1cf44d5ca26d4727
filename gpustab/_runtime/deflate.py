"""Compresses a member of a zip archive on several threads, into an ordinary deflate stream."""

import zlib

from gpustab._runtime.threads import map_threads

_PIECE_BYTES = 2**19


class ThreadedDeflate:
    """Has the two methods of ``zlib.compressobj`` that zipfile calls."""

    def __init__(self, n_threads: int) -> None:
        self.n_threads = n_threads

    def compress(self, data: bytes) -> bytes:
        view, done = memoryview(data).cast("B"), list[bytes]()
        pieces = (view[start : start + _PIECE_BYTES] for start in range(0, len(view), _PIECE_BYTES))
        map_threads(_deflate, pieces, self.n_threads, done.append)
        return b"".join(done)

    def flush(self) -> bytes:
        """An empty block, marked as the last."""
        return zlib.compress(b"", wbits=-zlib.MAX_WBITS)


def _deflate(piece: memoryview) -> bytes:
    """Whole bytes that refer to nothing before them, so that pieces can be joined."""
    # Labels are in runs or in no order. A search for other repeats is slower, and mostly packs worse.
    compressor = zlib.compressobj(wbits=-zlib.MAX_WBITS, strategy=zlib.Z_RLE)
    return compressor.compress(piece) + compressor.flush(zlib.Z_SYNC_FLUSH)
