"""Packs labels into bit planes that stay on the device."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import cupy
import numpy as np

from gpustab._backends.cuda.launch import launch
from gpustab._backends.cuda.memory import free_bytes, on_device, upload, within_device_memory
from gpustab._backends.cuda.sources import BLOCK, pack_program
from gpustab._backends.protocol import WORD_BITS, LabelTable, Planes
from gpustab._data.labels import pack_drawn
from gpustab._utils.threads import slices

MAX_BATCH_WORDS = 128
_MAX_BATCH_BYTES = 2**28
# Picking an item's labels out on the host takes about as long as uploading those of so many.
_PICKING_COST = 16
_LINES_AT_ONCE = 32


class DevicePlanes(NamedTuple):
    """As `Planes`. Taking items moves nothing until their words are needed."""

    words: Any
    has_noise: bool
    items: np.ndarray
    """Positions along the last axis of ``words``."""

    @property
    def n_items(self) -> int:
        return len(self.items)

    @property
    def bytes_per_item(self) -> int:
        return 4 * self.words.shape[0] * self.words.shape[1]

    def take(self, items: np.ndarray | slice) -> "DevicePlanes":
        return self._replace(items=self.items[items])

    def reordered(self, order: np.ndarray) -> "DevicePlanes":
        return self.take(order)

    def on_host(self) -> Planes:
        return Planes(on_device(lambda: self.taken_words().get(), "bit planes"), self.has_noise)

    def taken_words(self) -> Any:
        """Those of just these items, in their order."""
        n_planes, n_words, n_held = self.words.shape
        if self.n_items == n_held and np.array_equal(self.items, np.arange(n_held)):
            return self.words
        taken = cupy.empty((n_planes, n_words, self.n_items), np.uint32)
        n_lines = n_planes * n_words
        chosen = upload(self.items, np.int32)
        grid = -(-self.n_items // BLOCK), min(n_lines, _LINES_AT_ONCE)
        arguments = self.words, n_held, n_lines, chosen, self.n_items, taken
        launch(pack_program(np.dtype(np.int8)), "take_items", grid, *arguments)
        return taken


def hold(planes: Planes) -> DevicePlanes:
    words = on_device(lambda: upload(planes.words), "bit planes")
    return DevicePlanes(words, planes.has_noise, np.arange(planes.n_items))


def pack(table: LabelTable, items: np.ndarray) -> DevicePlanes:
    n_all = table.labels.shape[1]
    if len(items) * _PICKING_COST >= n_all and _has_room_for_all(table):
        return DevicePlanes(_packed(table, None), table.has_noise, items)
    return DevicePlanes(_packed(table, items), table.has_noise, np.arange(len(items)))


def packer(table: LabelTable, groups: Sequence[np.ndarray]) -> Callable[[int], DevicePlanes]:
    if not groups or not _has_room_for_all(table):
        return lambda group: pack(table, groups[group])
    planes = pack(table, np.concatenate(groups))
    bounds = list(accumulate(map(len, groups), initial=0))
    return lambda group: planes.take(slice(bounds[group], bounds[group + 1]))


def _has_room_for_all(table: LabelTable) -> bool:
    """For their planes, and for a copy of those that are counted."""
    n_planes, n_words = table.planes_shape
    return 4 * n_planes * n_words * table.labels.shape[1] <= free_bytes() // 3


def _packed(table: LabelTable, items: np.ndarray | None) -> Any:
    n_planes, n_words = table.planes_shape
    n_items = table.labels.shape[1] if items is None else len(items)
    word_bytes = WORD_BITS * (table.labels.itemsize + 1) * max(1, n_items)

    def pack_batch(words: Any, batch: slice) -> None:
        replicates = slice(WORD_BITS * batch.start, WORD_BITS * batch.stop)
        labels, drawn = table.labels[replicates], table.drawn_bits[replicates]
        if items is not None:
            labels = labels.take(items, axis=1)
            drawn = pack_drawn(drawn.take(items >> 3, axis=1) >> (items & 7).astype(np.uint8) & 1)
        grid = -(-n_items // BLOCK), batch.stop - batch.start
        arrays = upload(labels), upload(drawn), words
        sizes = len(labels), n_items, batch.start, n_words, n_planes, table.has_noise
        launch(pack_program(labels.dtype), "pack_planes", grid, *arrays, *sizes)

    def work(budget: int) -> Any:
        words = cupy.empty((n_planes, n_words, n_items), np.uint32)
        n_at_once = min(budget // 2, _MAX_BATCH_BYTES) // word_bytes
        for batch in slices(n_words, min(max(1, n_at_once), MAX_BATCH_WORDS)):
            pack_batch(words, batch)
        return words

    return within_device_memory(work, f"the bit planes of {n_items:,} items")
