"""Compresses a member of a zip archive on several threads, into an ordinary deflate stream."""

import zlib

from gpustab._runtime.threads import map_threads

_PIECE_BYTES = 2**20
_TRIAL_BYTES = 2**15  # As far as deflate looks back.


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
    """Run-length coding packs unordered labels better and sooner, but misses all other repeats."""
    start = piece[:_TRIAL_BYTES]
    best = min(zlib.Z_RLE, zlib.Z_DEFAULT_STRATEGY, key=lambda way: len(_deflate_by(way, start)))
    return _deflate_by(best, piece)


def _deflate_by(strategy: int, piece: memoryview) -> bytes:
    """Whole bytes that refer to nothing before them, so that pieces can be joined."""
    compressor = zlib.compressobj(1, wbits=-zlib.MAX_WBITS, strategy=strategy)
    return compressor.compress(piece) + compressor.flush(zlib.Z_SYNC_FLUSH)
