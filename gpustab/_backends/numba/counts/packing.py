"""Packs labels into bit planes."""

import numpy as np

from gpustab._backends.protocol import WORD_BITS, LabelTable, Planes
from gpustab._jit.decorators import kernel
from gpustab._jit.scalars import ONE
from gpustab._jit.simd import aligned_zeros, bit_mask, convert, fill, load, store, where
from gpustab._utils.threads import map_threads, slices

_ITEMS_PER_TASK = 2048
_LANES = 16
_MIN_RUN = 1024  # Shorter ones would not repay compiling a second kernel.


def pack(table: LabelTable, items: np.ndarray, n_threads: int) -> Planes:
    words = aligned_zeros((*table.planes_shape, len(items)), np.uint32)
    items = items.astype(np.uint64)

    def work(part: slice) -> None:
        chosen = items[part]
        start = int(chosen[0])
        is_run = (np.diff(chosen) == 1).all()
        n_quick = 0
        if len(chosen) >= _MIN_RUN and is_run and start % 8 == 0:
            n_quick = len(chosen) // _LANES * _LANES
            _pack_run(table, start, n_quick, part.start, words)
        if n_quick < len(chosen):
            codes = np.empty(len(chosen) - n_quick, np.uint32)
            _pack(table, chosen[n_quick:], part.start + n_quick, codes, words)

    map_threads(work, slices(len(items), _ITEMS_PER_TASK), n_threads)
    return Planes(words, table.has_noise)


@kernel
def _pack(
    table: LabelTable, items: np.ndarray, first: int, codes: np.ndarray, words: np.ndarray
) -> None:
    labels, drawn_bits, _, has_noise = table
    for replicate in range(len(labels)):
        # Bit p of an item's code is its bit in plane p.
        for index in range(len(items)):
            item = items[index]
            drawn = np.int64(drawn_bits[replicate, item >> 3] >> (item & 7)) & 1
            label = np.int64(labels[replicate, item])
            code = (label << 2 | 3 if label >= 0 else 1) if has_noise else label << 1 | 1
            codes[index] = code & -drawn
        word, bit = replicate // WORD_BITS, np.uint32(replicate % WORD_BITS)
        for plane in range(len(words)):
            target = words[plane, word, first:]
            for index in range(len(items)):
                target[index] |= np.uint32(np.uint32(codes[index] >> plane) & 1) << bit


@kernel
def _pack_run(table: LabelTable, start: int, n_items: int, first: int, words: np.ndarray) -> None:
    """As `_pack`, for whole vectors of consecutive items that start on a byte of ``drawn_bits``."""
    labels, drawn_bits, _, has_noise = table
    for replicate in range(len(labels)):
        word, bit = replicate // WORD_BITS, 1 << replicate % WORD_BITS
        for index in range(0, n_items, _LANES):
            byte = np.uint64((start + index) // 8)
            drawn = np.uint16(drawn_bits[replicate, byte] | drawn_bits[replicate, byte + ONE] << 8)
            label = convert(load(labels, (replicate, start + index), _LANES), words)
            code = where(label < 0, 1, label * 4 | 3) if has_noise else label * 2 | 1
            code = where(bit_mask(drawn, _LANES), code, fill(words, 0, _LANES))
            for plane in range(len(words)):
                place = plane, word, first + index
                old = load(words, place, _LANES)
                store(words, place, where((code & 1 << plane) != 0, old | bit, old))
