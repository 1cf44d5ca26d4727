"""Sets of vertices as uint64 words, lowest bit first. A graph is one such set per vertex."""

import numpy as np

from gpustab._runtime.jit import inline
from gpustab._runtime.scalars import ONE, lowest_bit
from gpustab._runtime.threads import end_if_stopped, spans

_UNPACKED_BYTES = 2**20  # Small, as every search that runs holds as many.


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
    """The graph among ``vertices``, renumbered in their order."""
    part = np.empty((len(vertices), -(-len(vertices) // 64)), np.uint64)
    for span in spans(len(vertices), max(1, _UNPACKED_BYTES // len(graph))):
        end_if_stopped()
        rows = unpack_rows(graph[vertices[span.start : span.stop]], len(graph))
        part[span.start : span.stop] = pack_rows(rows.take(vertices, axis=1))
    return part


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
