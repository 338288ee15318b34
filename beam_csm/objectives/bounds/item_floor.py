"""What coverage and feature-based functions remember of evicted events.

Their bounds give each item a *level* (a price, in coverage), pay for all levels once, and add the k
largest *surpluses*, which are what events are worth beyond the levels. A surplus only falls as
levels rise. So we keep a *floor*, a least level for each item that several members shared at some
eviction, and the k largest surpluses of evicted events at that floor. They remain upper bounds at
all higher levels, and so a common item is not counted k times.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.events.extraction.items import Hashes
from beam_csm.objectives.base import largest
from beam_csm.objectives.bounds.summaries import is_due, joined, parts_of
from beam_csm.objectives.sparse import SparseObjective

_MOST_ITEMS = 2**14  # This limits the size of the stored floor.


class ItemFloor(NamedTuple):
    """The least levels of some items, and the evicted events' surpluses at those levels.

    Attributes:
        evictions: how many evictions there have been.
        hashes: the items that have a level. Unlike its number, an item's hash never changes.
        surpluses: upper bounds on the k largest surpluses of evicted events.
    """

    evictions: int
    hashes: Hashes
    levels: Floats
    surpluses: Floats

    @classmethod
    def read(cls, evicted_summary: Floats) -> Self:
        evictions, hash_halves, levels, surpluses = parts_of(evicted_summary, 4)
        if not (np.isfinite(evicted_summary) & (evicted_summary >= 0)).all() or len(
            hash_halves
        ) != 2 * len(levels):
            raise ValueError("the floor of evicted events is out of range")
        return cls(int(evictions.sum()), hash_halves.astype("<u4").view("<u8"), levels, surpluses)

    def flat(self) -> Floats:
        """The floor as one array. A float cannot hold 64 bits, so each hash is stored in halves."""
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
        """The floor once these rows are evicted too.

        Args:
            shared: returns a good level for each item that several members hold, and 0 for others.
            surpluses: takes levels and rows, and returns the rows' surpluses at those levels.
        """
        floor = self._raised(objective, shared()) if is_due(self.evictions + 1) else self
        largest_surpluses = floor.surpluses
        if len(largest_surpluses) >= k:  # No surplus exceeds the event's singleton value.
            rows = rows[objective.singletons[rows] > largest_surpluses.min()]
        if len(rows):
            largest_surpluses = largest(
                k, largest_surpluses, surpluses(floor.by_item(objective)[0], rows)
            )
        return floor._replace(evictions=self.evictions + 1, surpluses=largest_surpluses)

    def _raised(self, objective: SparseObjective, wanted: Floats) -> "ItemFloor":
        """The floor with each level raised to that in `wanted`, which is indexed by item number."""
        numbers = objective.numbers_of(self.hashes)
        levels = np.maximum(self.levels, np.append(wanted, 0.0)[numbers])
        new: Integers = np.setdiff1d(wanted.nonzero()[0], numbers[numbers >= 0], assume_unique=True)
        # If there is no room for all new items, we keep those that the most rows hold.
        holders = np.bincount(objective.items, minlength=len(wanted))[new]
        new = new[np.argsort(-holders, kind="stable")[: max(_MOST_ITEMS - len(levels), 0)]]
        hashes = np.append(self.hashes, objective.hashes[new])
        return self._replace(hashes=hashes, levels=np.append(levels, wanted[new]))


def merged_floors(k: int, summaries: Sequence[Floats]) -> Floats:
    """Each item gets its highest level, at which every surplus still holds."""
    evictions, hashes, levels, surpluses = zip(*map(ItemFloor.read, summaries), strict=True)
    distinct, places = np.unique(np.concatenate(hashes), return_inverse=True)
    highest = np.zeros(len(distinct))
    np.maximum.at(highest, places, np.concatenate(levels))
    return ItemFloor(sum(evictions), distinct, highest, largest(k, *surpluses)).flat()


def summary_from_singletons(evicted: Floats) -> Floats:
    """A summary with no floor. At level 0, the surpluses are the evicted singleton values."""
    return ItemFloor(0, np.empty(0, np.uint64), np.empty(0), evicted).flat()


def floors(
    objective: SparseObjective, evicted: Floats, evicted_summary: Floats
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yields each valid way to account for evicted events: at the stored floor, and at level 0.

    Each has the two results of `ItemFloor.by_item`, and the evicted events' largest surpluses.
    """
    floor = ItemFloor.read(evicted_summary)
    if len(floor.levels):
        yield *floor.by_item(objective), floor.surpluses
    yield np.zeros(objective.vocabulary_size), np.empty(0), evicted
