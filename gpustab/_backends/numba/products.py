"""Links the items of two `panels`, by adding up the products of their terms.

One instruction multiplies a term's 64 columns by eight of its rows. A pair takes 1.5 additions a
replicate, against one in `tally`, but there is no list to follow and no table that outgrows the
first cache.
"""

from typing import Any, NamedTuple

import numpy as np

from gpustab._backends.numba.panels import BYTE_OF_ITEM, LANES, PANEL, Panels
from gpustab._backends.numba.squares import LANES as SQUARES_ACROSS
from gpustab._backends.numba.squares import transpose_halves
from gpustab._runtime.jit import inline, subroutine
from gpustab._runtime.shuffles import look_up
from gpustab._runtime.simd import (
    aligned_zeros,
    byte_products,
    carry_save,
    fill,
    lane_minimum,
    lane_popcounts,
    load,
    mask_bits,
    store,
    where,
)

MAX_REPLICATES = 2**15 - 2**8  # Counts are int16, with some room above them for the rule.

_N_PLACES = 16
# In lanes: the products of half of a term's rows, which are added at once and fill most of the
# registers, and those of all its rows, which are one binary place of the sums.
_WIDE, _PLACE = 4 * LANES, 8 * LANES
# Both halves of the rows take this many terms in turn, while these are in the first cache.
# `_add_carries` is written for exactly sixteen eights.
_CHUNK = 128
_WINDOW = 64  # Entries of the link rule that `look_up` reaches.
_HALF = PANEL // 2
# Once transposed, where a row's counts start: for the left half of the columns, and the right.
# Each eight rows have a register, and each row a bit of its bytes, in reverse. Transposing sends
# bit i of the even bytes, which are the left columns, to place i, and of the odd to place 8 + i.
# A lane then holds two counts.
_ROW_STARTS = 2 * (
    (7 - BYTE_OF_ITEM % 8 + np.array([[0], [8]])) * _PLACE + BYTE_OF_ITEM // 8 * LANES
).astype(np.uint32)


class Sums(NamedTuple):
    """``counts`` is a view of ``places``. Each has ``together``, ``present`` and ``needed``."""

    places: np.ndarray  # (3, _N_PLACES * _PLACE): a bit for each pair, at each binary place
    counts: np.ndarray
    eights: np.ndarray  # (_CHUNK / 8 * _WIDE,): the carries of one chunk


def allocate_sums() -> Sums:
    places = aligned_zeros((3, _N_PLACES * _PLACE), np.uint32)
    return Sums(places, places.view(np.int16), aligned_zeros((_CHUNK // 8 * _WIDE,), np.uint32))


def padded_rule(needed: np.ndarray) -> np.ndarray:
    """``needed``, as `link_panels` takes it."""
    rule = np.zeros(len(needed) + 2 * _WINDOW, np.int16)
    rule[: len(needed)] = needed.astype(np.int64).clip(0, MAX_REPLICATES + 1)
    return rule


@inline
def _product(cols: np.ndarray, rows: np.ndarray, line: int) -> Any:
    """Of a term's 64 columns by the first 32 bytes of ``rows``, which are four words."""
    return byte_products(load(cols, line * LANES, LANES), rows, line * LANES, 4)


@inline
def _addend(cols: np.ndarray, rows: np.ndarray | None, n_digits: int, term: int) -> Any:
    """Without ``rows``, ``cols`` holds the addends themselves."""
    if rows is None:
        return load(cols, term * _WIDE, _WIDE)
    agree = _product(cols, rows, term * n_digits)
    for digit in range(1, n_digits):
        agree &= _product(cols, rows, term * n_digits + digit)
    return agree


@inline
def _add_four(ones: Any, twos: Any, terms: tuple, term: int) -> tuple:
    carry_a, ones = carry_save(_addend(*terms, term), ones, _addend(*terms, term + 1))
    carry_b, ones = carry_save(_addend(*terms, term + 2), ones, _addend(*terms, term + 3))
    four, twos = carry_save(carry_a, twos, carry_b)
    return ones, twos, four


@inline
def _add_eights(
    terms: tuple, first: int, count: int, places: np.ndarray, eights: np.ndarray
) -> None:
    """Add ``count`` eights of terms to the three lowest ``places``. Each leaves a carry."""
    ones, twos = load(places, 0, _WIDE), load(places, _PLACE, _WIDE)
    fours = load(places, 2 * _PLACE, _WIDE)
    for index in range(count):
        ones, twos, four_a = _add_four(ones, twos, terms, first + 8 * index)
        ones, twos, four_b = _add_four(ones, twos, terms, first + 8 * index + 4)
        eight, fours = carry_save(four_a, fours, four_b)
        store(eights, index * _WIDE, eight)
    store(places, 0, ones)
    store(places, _PLACE, twos)
    store(places, 2 * _PLACE, fours)


@inline
def _add_carries(eights: np.ndarray, count: int, n_terms_so_far: int, places: np.ndarray) -> None:
    """Add the ``count`` carries of one chunk to the places from the fourth on."""
    for index in range(count, _CHUNK // 8):
        store(eights, index * _WIDE, fill(eights, 0, _WIDE))
    # Sixteen carries fill three more places, and their own two carries overwrite the first two.
    _add_eights((eights, None, 1), np.int64(0), np.int64(2), places[3 * _PLACE :], eights)
    sixth = load(places, 6 * _PLACE, _WIDE)
    carry, sixth = carry_save(load(eights, 0, _WIDE), sixth, load(eights, _WIDE, _WIDE))
    store(places, 6 * _PLACE, sixth)
    place = 7
    while n_terms_so_far >> place:
        bits = load(places, place * _PLACE, _WIDE)
        store(places, place * _PLACE, bits ^ carry)
        carry &= bits
        place += 1


@subroutine
def _count(
    cols: np.ndarray, rows: np.ndarray, n_digits: int, places: np.ndarray, eights: np.ndarray
) -> None:
    """Sum the products of two panels' terms, into the integers that `_ROW_STARTS` finds."""
    n_terms = len(cols) // (n_digits * LANES)
    for index in range(0, len(places), _WIDE):
        store(places, index, fill(places, 0, _WIDE))
    for first in range(0, n_terms, _CHUNK):
        count = min(_CHUNK, n_terms - first) // 8
        for half in range(2):
            own_rows, own_places = rows[half * LANES // 2 :], places[half * _WIDE :]
            # With a constant number of digits, no loop over them is left.
            if n_digits == 1:
                _add_eights((cols, own_rows, np.int64(1)), first, count, own_places, eights)
            elif n_digits == 2:
                _add_eights((cols, own_rows, np.int64(2)), first, count, own_places, eights)
            else:
                _add_eights((cols, own_rows, n_digits), first, count, own_places, eights)
            _add_carries(eights, count, first + 8 * count, own_places)
    for index in range(0, _PLACE, LANES):
        transpose_halves(places, index, _PLACE)


@inline
def _present_from_carries(
    rows: Panels, panel: int, cols: Panels, counts: np.ndarray
) -> tuple[int, int]:
    """Turn the sums of carries into ``present``, and return its least and its greatest."""
    least, most = fill(counts, MAX_REPLICATES, _HALF), fill(counts, 0, _HALF)
    for half in range(2):
        parities = load(cols.parities, (0, half * _HALF), _HALF)
        half_draws = load(cols.half_draws, (0, half * _HALF), _HALF)
        for row in range(PANEL):
            # Just one of the two was drawn 2 * carries + popcount(parities that differ) times.
            present = half_draws + rows.half_draws[panel, row]
            present += lane_popcounts(parities & rows.parities[panel, row])
            present -= load(counts, _ROW_STARTS[half, row], _HALF)
            store(counts, _ROW_STARTS[half, row], present)
            least = where(present < least, present, least)
            most = where(most < present, present, most)
    return lane_minimum(least), -lane_minimum(most * -1)


@inline
def _look_up_needed(rule: np.ndarray, least: int, most: int, counts: np.ndarray) -> None:
    """Set ``counts[2]`` to ``rule[counts[1]]``. A gather would take far longer than a few windows."""
    present, needed = counts[1], counts[2]
    for start in range(least, most + 1, 2 * _WINDOW):
        low, high = load(rule, start, _WINDOW), load(rule, start + _WINDOW, _WINDOW)
        for index in range(0, PANEL * PANEL, _HALF):
            offsets = load(present, index, _HALF) - start
            found = where(offsets < _WINDOW, look_up(low, offsets), look_up(high, offsets))
            if start > least:
                found = where(offsets < 0, load(needed, index, _HALF), found)
            store(needed, index, found)


@subroutine
def link_panels(
    rows: Panels,
    panel: int,
    cols: Panels,
    n_digits: int,
    rule: np.ndarray,
    sums: Sums,
    squares: np.ndarray,
) -> None:
    """Link one panel of rows to the first of columns.

    A row's bits for each half of the columns go to word ``row % 32`` of square ``row // 32`` in
    ``squares[half]``, where rows are numbered across panels.
    """
    _count(cols.labels[0], rows.labels[panel], n_digits, sums.places[0], sums.eights)
    _count(cols.carries[0], rows.carries[panel], np.int64(1), sums.places[1], sums.eights)
    least, most = _present_from_carries(rows, panel, cols, sums.counts[1])
    _look_up_needed(rule, least, most, sums.counts)
    together, needed = sums.counts[0], sums.counts[2]
    for part in range(4):
        half, square = part & 1, part >> 1
        starts, target = _ROW_STARTS[half, square * _HALF :], squares[half, 2 * panel + square :]
        for row in range(_HALF):
            short = load(together, starts[row], _HALF) < load(needed, starts[row], _HALF)
            target[row * SQUARES_ACROSS] = ~mask_bits(short)
