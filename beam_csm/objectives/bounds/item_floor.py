"""What coverage and feature-based functions remember of evicted events.

Their bounds give each item a *level*, and an event's surplus only falls as levels rise. The *floor*
has a level for each item that several members shared at some eviction. The k largest surpluses of
evicted events at the floor hold at all levels above it, so common items are not counted k times.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.events.extraction.items import Hashes
from beam_csm.objectives.base import largest
from beam_csm.objectives.bounds.summaries import is_due, joined, parts_of
from beam_csm.objectives.sparse import SparseObjective

_MOST_ITEMS = 2**14


class ItemFloor(NamedTuple):
    evictions: int
    hashes: Hashes
    levels: Floats
    surpluses: Floats

    @classmethod
    def read(cls, outline: Floats) -> Self:
        evictions, halves, levels, surpluses = parts_of(outline, 4)
        if not (np.isfinite(outline) & (outline >= 0)).all() or len(halves) != 2 * len(levels):
            raise ValueError("the floor of evicted events is out of range")
        return cls(int(evictions.sum()), halves.astype("<u4").view("<u8"), levels, surpluses)

    def flat(self) -> Floats:
        return joined(self.evictions, self.hashes.astype("<u8").view("<u4"), *self[2:])

    def by_item(self, objective: SparseObjective) -> tuple[Floats, Floats]:
        """The level of each of the objective's items, and those of items that it no longer has."""
        numbers, levels = objective.numbers_of(self.hashes), np.zeros(objective.vocabulary_size)
        levels[numbers[numbers >= 0]] = self.levels[numbers >= 0]
        return levels, self.levels[numbers < 0]

    def plus(
        self,
        objective: SparseObjective,
        k: int,
        rows: Integers,
        shared: Callable[[], Floats],
        surpluses: Callable[[Floats, Integers], Floats],
    ) -> "ItemFloor":
        """Once these rows are evicted too.

        Args:
            shared: gives a good level for each item that several members hold, and 0 for others.
            surpluses: gives those of some rows at these levels.
        """
        floor = self._raised(objective, shared()) if is_due(self.evictions + 1) else self
        forgotten = floor.surpluses
        if len(forgotten) >= k:  # No surplus is above the value alone.
            rows = rows[objective.singletons[rows] > forgotten.min()]
        if len(rows):
            forgotten = largest(k, forgotten, surpluses(floor.by_item(objective)[0], rows))
        return floor._replace(evictions=self.evictions + 1, surpluses=forgotten)

    def _raised(self, objective: SparseObjective, wanted: Floats) -> "ItemFloor":
        numbers = objective.numbers_of(self.hashes)
        levels = np.maximum(self.levels, np.append(wanted, 0.0)[numbers])
        new: Integers = np.setdiff1d(wanted.nonzero()[0], numbers)
        # If there is no room for all, those come first that most rows hold.
        holders = np.bincount(objective.items, minlength=len(wanted))[new]
        new = new[np.argsort(-holders, kind="stable")[: max(_MOST_ITEMS - len(levels), 0)]]
        hashes = np.append(self.hashes, objective.hashes[new])
        return self._replace(hashes=hashes, levels=np.append(levels, wanted[new]))


def from_singletons(evicted: Floats) -> Floats:
    """The outline that knows only the values alone, which are the surpluses at level 0."""
    return ItemFloor(0, np.empty(0, np.uint64), np.empty(0), evicted).flat()


def floors(
    objective: SparseObjective, evicted: Floats, outline: Floats
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Each way to count evicted events: both parts of `by_item`, and their surpluses there."""
    floor = ItemFloor.read(outline)
    if len(floor.levels):
        yield *floor.by_item(objective), floor.surpluses
    yield np.zeros(objective.vocabulary_size), np.empty(0), evicted
