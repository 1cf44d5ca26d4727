"""Sets of vertices as uint64 words, lowest bit first. A graph is one such set per vertex."""

import numpy as np

from gpustab._jit.decorators import inline, kernel
from gpustab._jit.scalars import ONE, ZERO, lowest_bit
from gpustab._utils.threads import end_if_stopped


def pack_rows(matrix: np.ndarray) -> np.ndarray:
    n_cols = matrix.shape[-1]
    packed = np.zeros((*matrix.shape[:-1], 8 * -(-n_cols // 64)), np.uint8)
    packed[..., : -(-n_cols // 8)] = np.packbits(matrix, axis=-1, bitorder="little")
    return packed.view(np.uint64)


def unpack_rows(words: np.ndarray, n_cols: int) -> np.ndarray:
    return np.unpackbits(words.view(np.uint8), axis=-1, count=n_cols, bitorder="little").view(bool)


def members(words: np.ndarray) -> np.ndarray:
    return np.flatnonzero(unpack_rows(words, 64 * len(words)))


def subgraph(graph: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """The graph among one or more ``vertices``, renumbered in their order."""
    n_words = -(-len(vertices) // 64)
    part = np.empty((64 * n_words, n_words), np.uint64)
    padded = np.resize(vertices, (n_words, 64))
    # Once 64 rows are transposed, each of their columns is one word, which moves as a whole.
    places = np.ascontiguousarray((padded % 64 * graph.shape[1] + padded // 64).T)
    for rows, renumbered in zip(padded, part.reshape(n_words, 64, n_words), strict=True):
        end_if_stopped()
        band = graph.take(rows, axis=0)
        _transpose_squares(band)
        renumbered[:] = band.take(places)
        _transpose_squares(renumbered)
    part[:, -1] &= ~ZERO >> np.uint64(-len(vertices) % 64)
    return part[: len(vertices)]


@kernel
def _transpose_squares(band: np.ndarray) -> None:
    """Each word of 64 rows is a square of bits. Swap ever smaller blocks across its diagonal."""
    for step in (32, 16, 8, 4, 2, 1):
        shift = np.uint64(step)
        low_halves = ~ZERO // ((ONE << shift) + ONE)
        for row in range(64):
            upper, lower = band[row], band[row ^ step]
            for word in range(np.uint64(0 if row & step else len(upper))):
                differ = (upper[word] >> shift ^ lower[word]) & low_halves
                upper[word] ^= differ << shift
                lower[word] ^= differ


@inline
def bit_of(vertex: int) -> np.uint64:
    return ONE << np.uint64(vertex & 63)


@inline
def first_common(left: np.ndarray, right: np.ndarray, first_word: int) -> int:
    """The lowest vertex in both sets, looking from ``first_word`` on; -1 if there is none."""
    for word in range(first_word, len(left)):
        if left[word] & right[word]:
            return 64 * word + lowest_bit(left[word] & right[word])
    return -1
