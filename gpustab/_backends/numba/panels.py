"""Writes 64 items as bytes whose products count pairs, for processors with GFNI.

A byte is a set of the values 0 to 7, and the product of two says whether they share an odd number.
A *term* is one byte for each item of a *panel*, and a count is a sum of the terms' products.

For ``together``, a term is a replicate, and holds the item's label, or nothing if it has none. A
longer label takes a byte for each octal digit, and all must agree.

``present`` takes half as many terms. It is ``(draws of one + draws of the other - just_one) / 2``,
where ``just_one`` counts the replicates that drew just one of the pair. A carry-save adder would
count those two replicates at a time, from three bits: its running sum, and whether the items differ
in each replicate. That sum is the exclusive or of the items' own *parities*, so only the carries
need terms. An item's parity and two draws make a value of three bits, and there is a carry where
the two items' values differ in at least two. So the column holds its value, and the row all values
that differ so from its own. Eight such adders run side by side, one in each bit of a byte.
"""

from typing import Any, NamedTuple

import numpy as np

from gpustab._backends.protocol import WORD_BITS, Planes
from gpustab._runtime.jit import inline, subroutine
from gpustab._runtime.shuffles import zip_low_bytes
from gpustab._runtime.simd import (
    aligned_zeros,
    byte_products,
    convert,
    fill,
    lane_popcounts,
    load,
    prefetch,
    store,
)

PANEL = 64
LANES = PANEL // 4  # Of 32 bits, in a term.
# Where `zip_low_bytes` puts each item.
BYTE_OF_ITEM = np.arange(PANEL) % (PANEL // 2) * 2 + np.arange(PANEL) // (PANEL // 2)

_DIGIT_BITS = 3
_BIT_OF_EVERY_BYTE = np.uint64(0x0101010101010101) << np.arange(8, dtype=np.uint64)
_VALUES_WITHOUT_BIT = 0x55555555, 0x33333333, 0x0F0F0F0F


class Layout(NamedTuple):
    n_digits: int
    clustered_plane: int
    n_octets: int
    """Replicates are taken eight at a time."""


class Panels(NamedTuple):
    labels: np.ndarray  # (panels, replicates * digits * LANES)
    carries: np.ndarray  # (panels, replicates / 2 * LANES)
    parities: np.ndarray  # (panels, PANEL): of the eight adders, at the end
    half_draws: np.ndarray  # (panels, PANEL): half of the draws that the parities leave over


def layout_of(rows: Planes, cols: Planes) -> Layout:
    n_planes, n_words, _ = rows.words.shape
    n_digits = max(1, -(-(n_planes - 1 - rows.has_noise) // _DIGIT_BITS))
    last = max(int(side.words[0, -1].max(initial=1)) for side in (rows, cols))
    n_replicates = (n_words - 1) * WORD_BITS + last.bit_length()
    return Layout(n_digits, int(rows.has_noise), -(-n_replicates // 8))


def allocate_panels(layout: Layout, n_panels: int) -> Panels:
    n_terms = layout.n_octets * layout.n_digits, (layout.n_octets + 1) // 2
    return Panels(
        *(aligned_zeros((n_panels, 8 * count * LANES), np.uint32) for count in n_terms),
        *(aligned_zeros((n_panels, PANEL), np.int16) for _ in range(2)),
    )


@inline
def _octet(words: np.ndarray, plane: int, octet: int, first: int) -> Any:
    """Eight replicates of a plane, as a byte for each item. Planes past the last are zero."""
    if plane >= len(words):
        return fill(words, 0, LANES)
    return zip_low_bytes(load(words, (plane, octet >> 2, first), PANEL) >> (octet & 3) * 8)


@inline
def _spread(octets: Any, bit: int) -> Any:
    """All values where this bit is set, and none elsewhere."""
    return byte_products(octets, _BIT_OF_EVERY_BYTE, bit, 1)


@inline
def _agreeing(low: Any, middle: Any, high: Any, bit: int) -> tuple[Any, Any, Any]:
    """One bit of each makes a value. For each of its places, the values that agree there."""
    return (
        _spread(low, bit) ^ _VALUES_WITHOUT_BIT[0],
        _spread(middle, bit) ^ _VALUES_WITHOUT_BIT[1],
        _spread(high, bit) ^ _VALUES_WITHOUT_BIT[2],
    )


@inline
def _write_labels(words: np.ndarray, first: int, layout: Layout, terms: np.ndarray) -> None:
    n_digits, clustered_plane, n_octets = layout
    for octet in range(n_octets):
        for plane in range(len(words)):  # Each word of the next panel lies in another page.
            prefetch(words, (plane, octet >> 2, first + PANEL + (octet & 3) * LANES))
        clustered = _octet(words, clustered_plane, octet, first)
        for digit in range(n_digits):
            plane = clustered_plane + 1 + digit * _DIGIT_BITS
            low, middle = _octet(words, plane, octet, first), _octet(words, plane + 1, octet, first)
            high = _octet(words, plane + 2, octet, first)
            for bit in range(8):
                in_low, in_middle, in_high = _agreeing(low, middle, high, bit)
                label = _spread(clustered, bit) & in_low & in_middle & in_high
                store(terms, ((8 * octet + bit) * n_digits + digit) * LANES, label)


@inline
def _write_carries(
    words: np.ndarray, first: int, n_octets: int, are_rows: bool, terms: np.ndarray
) -> None:
    parities, drawn_plane = fill(words, 0, LANES), np.int64(0)
    for octet in range(0, n_octets, 2):
        early = _octet(words, drawn_plane, octet, first)
        late = _octet(words, drawn_plane, octet + 1, first)
        for bit in range(8):
            low, middle, high = _agreeing(parities, early, late, bit)
            values = (
                (low & middle | high & (low | middle)) ^ -1 if are_rows else low & middle & high
            )
            store(terms, (4 * octet + bit) * LANES, values)
        parities ^= early ^ late


@subroutine
def fill_panel(
    words: np.ndarray, first: int, layout: Layout, are_rows: bool, panels: Panels, panel: int
) -> None:
    """From ``PANEL`` items of a `Planes`' ``words``, from item ``first`` on."""
    _write_labels(words, first, layout, panels.labels[panel])
    _write_carries(words, first, layout.n_octets, are_rows, panels.carries[panel])
    n_drawn = parities = fill(words, 0, PANEL)
    for word in range(words.shape[1]):
        drawn = load(words, (0, word, first), PANEL)
        n_drawn, parities = n_drawn + lane_popcounts(drawn), parities ^ drawn
    parities ^= parities >> 16
    parities = (parities ^ parities >> 8) & 0xFF
    half_draws = (n_drawn - lane_popcounts(parities)) >> 1
    store(panels.parities, panel, convert(parities, panels.parities))
    store(panels.half_draws, panel, convert(half_draws, panels.half_draws))
