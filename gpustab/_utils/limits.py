"""Limits far above what users bring, past which a mistake would cost hours or all the memory."""

from gpustab._utils.errors import TooLargeError
from gpustab._utils.memory import format_bytes, require_memory

MAX_DEFAULT_K = 500
MAX_CANDIDATES = 1000
MAX_COMPARED_CLUSTERS = 5000
MAX_COMPARED_COLUMNS = 100
MAX_STARTS = 100_000
MAX_REPLICATES = 10_000_000
MAX_DRAWS_PER_ITEM = 100
ALWAYS_DRAWN = 1_000_000
MAX_SHEET_CELLS = 50_000_000
MAX_SPARSE_SIDE = 20_000_000
ALWAYS_SPARSE_SIDE = 2**20

# Tables pack up to about 100 times, and a run of one byte 1,000 times.
_MAX_PACKING = 300
_ALWAYS_UNPACKED = 10**8
_MAX_UNPACKED = 8 * 10**9


def check_limit(what: str, count: int, limit: int) -> int:
    if count > limit:
        raise TooLargeError(f"{what} come to {count:,}, and the limit is {limit:,}. Use fewer.")
    return count


def check_unpacked(what: str, n_bytes: int, n_packed: int) -> None:
    limit = min(max(_MAX_PACKING * n_packed, _ALWAYS_UNPACKED), _MAX_UNPACKED)
    if n_bytes > limit:
        raise TooLargeError(
            f"{what} unpacks to over {format_bytes(limit)}, which is the limit for "
            f"{format_bytes(n_packed)}. If it is sound, store it unpacked or as a sparse matrix."
        )
    require_memory(n_bytes, f"{what}, unpacked,", "Use a part of it, or a larger machine.")
