"""Counts pairs with one bit for each column item, 512 columns at a time.

For a tile of columns, a table holds one 512-bit *entry* for each replicate ("these columns were
drawn") and one for each replicate and label ("these were drawn and have that label"). A row item's
counts are then the sum of the entries that it selects, one per replicate in which it was drawn.
Carry-save adders take that sum in two instructions an entry, whatever the number of clusters, and
need no vector popcount, which most processors lack. A bootstrap leaves out fewer items than it
draws, so ``present`` is found by subtracting the replicates that left the row out.

Column c is bit ``c // 16`` of word ``c % 16``. So one transposition of bits turns the planes into
entries, and another turns the binary places of the sums into integers in column order.

Long labels are cut into *digits*, each with its own entries, so that the table stays small.
"""

from typing import Any, NamedTuple

import numpy as np

from gpustab._backends.numba.counts.bit_transpose import LANES, SIDE, transpose_squares
from gpustab._backends.protocol import WORD_BITS, Planes
from gpustab._jit.decorators import inline, subroutine
from gpustab._jit.scalars import ONE, lowest_bit, popcount
from gpustab._jit.shuffles import append
from gpustab._jit.simd import (
    HAS_AVX2,
    aligned_zeros,
    bit_mask,
    carry_save,
    fill,
    load,
    prefetch,
    store,
    where,
)

PRESENT, TOGETHER = range(2)
COLUMNS = SIDE * LANES
_MAX_DIGIT_BITS = 5
_GROUP = 16  # Entries added in one step. Their sum is four bits and a carry.
_GROUP_LANES = _GROUP * LANES
# A table may outgrow the core's own cache, so entries are requested this many before their turn,
# and the list that names them earlier still.
_ENTRIES_AHEAD, _LIST_AHEAD = 2 * _GROUP, 8 * _GROUP


class EntryLayout(NamedTuple):
    """Where entries lie, as offsets into the flat table. The entry at 0 is all zeros."""

    n_digits: int
    digit_bits: int
    clustered_plane: int
    drawn: np.ndarray  # (replicates,)
    labelled: np.ndarray  # (digits, replicates): the entry of value 0, which the others follow
    scratch: np.ndarray  # (replicates + _GROUP,), consecutive


class EntryTable(NamedTuple):
    entries: np.ndarray
    scratch: np.ndarray  # As in the layout.
    bits: np.ndarray  # (planes, COLUMNS): each plane's entries for one word of replicates
    n_drawn: np.ndarray  # (COLUMNS,)


class Selections(NamedTuple):
    """The entries that each row item selects: list 0 where it is undrawn, then a list for each digit."""

    offsets: np.ndarray  # (lists, entries): row after row, each padded with 0 to a whole group
    spans: np.ndarray  # (lists, rows, 2): where a row's entries start, and how many they are
    candidates: np.ndarray  # (WORD_BITS,): one word's entries, drawn or not


def layout_of(planes: Planes) -> EntryLayout:
    n_planes, n_words, _ = planes.words.shape
    n_replicates = n_words * WORD_BITS
    n_label_planes = n_planes - 1 - planes.has_noise
    n_digits = max(1, -(-n_label_planes // _MAX_DIGIT_BITS))
    digit_bits = -(-n_label_planes // n_digits)
    drawn = 1 + np.arange(n_replicates)
    # An odd stride spreads the entries of one label over all the cache's sets.
    stride = n_digits << digit_bits | 1
    first_labelled = n_replicates + 1 + (drawn - 1) * stride
    labelled = first_labelled + (np.arange(n_digits)[:, None] << digit_bits)
    scratch = 1 + n_replicates * (1 + stride) + np.arange(n_replicates + _GROUP)
    if LANES * scratch[-1] >= 2**32:
        raise ValueError(f"{n_replicates:,} replicates are too many; use backend='numpy'")
    offsets = ((LANES * part).astype(np.uint32) for part in (drawn, labelled, scratch))
    return EntryLayout(n_digits, digit_bits, int(planes.has_noise), *offsets)


def allocate_table(layout: EntryLayout, n_planes: int) -> EntryTable:
    entries = aligned_zeros((int(layout.scratch[-1]) + LANES,), np.uint32)
    bits = aligned_zeros((n_planes, COLUMNS), np.uint32)
    n_drawn = aligned_zeros((COLUMNS,), np.uint32)
    return EntryTable(entries, layout.scratch, bits, n_drawn)


def allocate_selections(layout: EntryLayout, n_rows: int) -> Selections:
    n_lists = 1 + layout.n_digits
    offsets = aligned_zeros((n_lists, n_rows * len(layout.drawn) + _GROUP), np.uint32)
    spans = np.empty((n_lists, n_rows, 2), np.int64)
    candidates = np.empty(WORD_BITS, np.uint32)
    return Selections(offsets, spans, candidates)


@inline
def _append_chosen(target: np.ndarray, length: Any, candidates: np.ndarray, bits: Any) -> Any:
    """May overwrite a group beyond the new length."""
    if HAS_AVX2:
        append(target, length, load(candidates, 0, 32), bits)
        length += np.uint64(popcount(bits))
    else:
        for position in range(length, length + np.uint64(popcount(bits))):
            target[position] = candidates[np.uint64(lowest_bit(bits))]
            bits &= bits - ONE
            length += ONE
    return length


@subroutine
def select_entries(
    words: np.ndarray, top: int, n_rows: int, layout: EntryLayout, selections: Selections
) -> None:
    """Fill ``selections`` for ``n_rows`` items of a `Planes`' ``words``, from item ``top`` on."""
    n_planes, n_words, _ = words.shape
    for index in range(1 + layout.n_digits):
        start = np.int64(0)
        for row in range(n_rows):
            chosen = selections.offsets[index, start:]
            length = np.uint64(0)
            bases = layout.labelled[index - 1] if index else layout.drawn
            first_plane = layout.clustered_plane + 1 + (index - 1) * layout.digit_bits
            n_bits = min(layout.digit_bits, n_planes - first_plane) if index else 0
            for word in range(n_words):
                offsets = load(bases, word * WORD_BITS, WORD_BITS)
                for place in range(n_bits):
                    is_set = bit_mask(words[first_plane + place, word, top + row], WORD_BITS)
                    offsets = where(is_set, offsets + (LANES << place), offsets)
                store(selections.candidates, 0, offsets)
                counted = np.uint64(words[layout.clustered_plane if index else 0, word, top + row])
                counted ^= np.uint64(0 if index else 2**WORD_BITS - 1)
                length = _append_chosen(chosen, length, selections.candidates, counted)
            store(chosen, length, fill(chosen, 0, _GROUP))
            selections.spans[index, row, 0], selections.spans[index, row, 1] = start, length
            start += (np.int64(length) + _GROUP - 1) // _GROUP * _GROUP


@subroutine
def fill_table(words: np.ndarray, left: int, layout: EntryLayout, table: EntryTable) -> None:
    """Fill the table for ``COLUMNS`` items of a `Planes`' ``words``, from item ``left`` on."""
    n_planes = len(words)
    entries, _, bits, n_drawn = table
    for replicate in range(len(layout.drawn)):
        lane = replicate % WORD_BITS * LANES
        if lane == 0:  # One transposition serves all the replicates of a word.
            word = replicate // WORD_BITS
            for plane in range(n_planes):
                for col in range(0, COLUMNS, LANES):
                    store(bits, (plane, col), load(words, (plane, word, left + col), LANES))
                transpose_squares(bits[plane], np.int64(WORD_BITS))
        store(entries, layout.drawn[replicate], load(bits, (0, lane), LANES))
        for digit in range(layout.n_digits):
            first = np.int64(layout.labelled[digit, replicate])
            store(entries, first, load(bits, (layout.clustered_plane, lane), LANES))
            first_plane = layout.clustered_plane + 1 + digit * layout.digit_bits
            # Each plane splits the entries so far in two.
            for place in range(min(layout.digit_bits, n_planes - first_plane)):
                ones = load(bits, (first_plane + place, lane), LANES)
                for offset in range(first, first + (LANES << place), LANES):
                    either = load(entries, offset, LANES)
                    store(entries, offset + (LANES << place), either & ones)
                    store(entries, offset, either ^ (either & ones))
    _sum_entries(table, layout.drawn, len(layout.drawn), n_drawn)


@inline
def _add_four(
    ones: Any, twos: Any, entries: np.ndarray, chosen: np.ndarray, at: int, later: int
) -> tuple:
    """Add four entries from ``at`` on, and request four from ``later`` on."""
    for offset in range(4):
        prefetch(entries, chosen[np.uint64(later + offset)])
    index = np.uint64(at)
    first, second = load(entries, chosen[index], LANES), load(entries, chosen[index + ONE], LANES)
    carry_a, ones = carry_save(first, ones, second)
    index = np.uint64(at + 2)
    third, fourth = load(entries, chosen[index], LANES), load(entries, chosen[index + ONE], LANES)
    carry_b, ones = carry_save(third, ones, fourth)
    fours, twos = carry_save(carry_a, twos, carry_b)
    return ones, twos, fours


@inline
def _sum_entries(table: EntryTable, chosen: np.ndarray, length: int, sums: np.ndarray) -> None:
    """Add up the chosen entries, column by column. Their list is padded to a whole group."""
    entries, scratch, _, _ = table
    zero = fill(entries, 0, LANES)
    carries = np.int64(scratch[0])
    n_places = 0
    while length >> n_places:
        n_places += 1
    # Each round yields four binary places, and leaves one carry a group for the next round.
    for place in range(0, n_places, 4):
        ones = twos = fours = eights = zero
        length = (length + _GROUP - 1) // _GROUP
        for at in range(0, length * _GROUP, _GROUP):
            prefetch(chosen, at + _LIST_AHEAD)
            later = min(at + _ENTRIES_AHEAD, len(chosen) - _GROUP)
            ones, twos, four_a = _add_four(ones, twos, entries, chosen, at, later)
            ones, twos, four_b = _add_four(ones, twos, entries, chosen, at + 4, later + 4)
            eight_a, fours = carry_save(four_a, fours, four_b)
            ones, twos, four_a = _add_four(ones, twos, entries, chosen, at + 8, later + 8)
            ones, twos, four_b = _add_four(ones, twos, entries, chosen, at + 12, later + 12)
            eight_b, fours = carry_save(four_a, fours, four_b)
            sixteen, eights = carry_save(eight_a, eights, eight_b)
            store(entries, carries + at // _GROUP * LANES, sixteen)
        store(entries, carries + length * LANES, fill(entries, 0, _GROUP_LANES))
        chosen = scratch
        for offset, vector in enumerate((ones, twos, fours, eights)):
            store(sums, (place + offset) * LANES, vector)
    transpose_squares(sums, np.int64(n_places))


@inline
def count_row(
    table: EntryTable, selections: Selections, which: int, row: int, counts: np.ndarray
) -> None:
    """Set ``counts`` to one row of ``PRESENT`` or of ``TOGETHER``."""
    entries, scratch, _, n_drawn = table
    offsets, spans, _ = selections
    start, length = spans[which, row, 0], spans[which, row, 1]
    chosen = offsets[which, start:]
    if which == TOGETHER and len(offsets) > 2:
        for index in range((length + _GROUP - 1) // _GROUP * _GROUP):
            agree = load(entries, chosen[index], LANES)
            for digit in range(2, len(offsets)):
                agree &= load(entries, offsets[digit, start + index], LANES)
            store(entries, scratch[index], agree)
        chosen = scratch
    _sum_entries(table, chosen, length, counts)
    if which == PRESENT:
        for col in range(0, COLUMNS, 32):
            store(counts, col, load(n_drawn, col, 32) - load(counts, col, 32))
