"""The part that objectives over named items share: numbering the items."""

from collections.abc import Iterable

import numpy as np

from beam_csm.events.columns import Column, Features, GrowingArray, Integers, Mask
from beam_csm.events.extraction.items import Hashes
from beam_csm.jit.hash_table import intern, look_up
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import Objective, as_rows

_SEVERAL = 3  # An item that so many members hold counts as a common one.
_LEAST_ITEMS = 32
_EMPTY_TABLE = np.full(1, -1, np.int64)  # It is replaced before any item is added.


class SparseObjective(Objective):
    """An objective whose first column holds each event's distinct items, as 64-bit hashes.

    Items are numbered by first appearance among the rows, so the vocabulary shrinks with them.

    Attributes:
        offsets: row r has the entries from `offsets[r]` to `offsets[r + 1]`.
        items: each entry's item number.
        vocabulary_size: the number of distinct items.
    """

    may_fail = False
    default_candidates = 4096

    def clear(self) -> None:
        super().clear()
        self._table, self._hashes = _EMPTY_TABLE, np.empty(0, np.uint64)
        self._items = GrowingArray(np.empty(0, np.int64))
        self.offsets: Integers = np.zeros(1, np.int64)
        self.items: Integers = self._items.view
        self.vocabulary_size = 0

    def append(self, features: Features) -> None:
        super().append(features)
        hashes = features[0].values
        self._reserve(self.vocabulary_size + len(hashes))
        numbers, self.vocabulary_size = intern(
            hashes, self._table, self._hashes, self.vocabulary_size
        )
        self._items.extend(numbers)
        self.offsets, self.items = self._columns[0].view.offsets, self._items.view

    @property
    def hashes(self) -> Hashes:
        """Each item's hash, by its number."""
        return self._hashes[: self.vocabulary_size]

    def numbers_of(self, hashes: Hashes) -> Integers:
        """Each item's number, or −1 for one that no row has."""
        return look_up(hashes, self._table, self._hashes)

    def shared_by(self, rows: Iterable[int]) -> Mask:
        """Which items several of these rows hold."""
        held = Column(self.offsets, self.items).take(as_rows(rows)).values
        return np.bincount(held, minlength=self.vocabulary_size) >= _SEVERAL

    @property
    def footprint(self) -> int:
        return super().footprint + self._table.nbytes + self._hashes.nbytes + 2 * self.items.nbytes

    def _reserve(self, capacity: int) -> None:
        if capacity > len(self._hashes):
            known = self.hashes
            self._hashes = np.empty(max(1 << capacity.bit_length(), _LEAST_ITEMS), np.uint64)
            self._table = np.full(2 * len(self._hashes), -1, np.int64)
            if len(known):
                intern(known, self._table, self._hashes, 0)


@kernel
def part_of(
    offsets: Integers, items: Integers, start: int, stop: int
) -> tuple[Integers, Integers, Integers]:
    """The offsets and items that these rows would have alone, and each item's former number."""
    entries, size = items[offsets[start] : offsets[stop]], 2
    while size < 2 * len(entries):
        size *= 2
    former, own_offsets = np.empty(size, np.uint64), np.empty(stop + 1 - start, np.int64)
    numbers, count = intern(entries.view(np.uint64), np.full(size, -1, np.int64), former, 0)
    for row in range(len(own_offsets)):
        own_offsets[row] = offsets[start + row] - offsets[start]
    return own_offsets, numbers, former[:count].view(np.int64)
