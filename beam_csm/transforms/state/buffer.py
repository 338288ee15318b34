"""Events that wait for the watermark.

A bag can only be read whole, and not every runner has ordered list state. So the buffer is a few
bags of growing capacity, with the soonest parcels in the smallest. A release reads the first bag,
and a larger one only when something in it is due: events far ahead are seldom touched.
"""

import math
from collections.abc import Sequence

from apache_beam.transforms.userstate import BagRuntimeState

from beam_csm.transforms.shuffle.parcels import Sealed

CAPACITIES = (2**12, 2**17, 2**22, math.inf)
"""The bytes that a release leaves in each bag it has read. The rest moves to the next."""
NEVER = 2**62


class Buffer:
    def __init__(self, bags: Sequence[BagRuntimeState], earliest: list[int]) -> None:
        """`earliest` has each bag's first clock, and is kept up to date."""
        self._bags, self._earliest = bags, earliest

    @property
    def is_empty(self) -> bool:
        """State of version 1 did not note what came since the last release."""
        return min(self._earliest) == NEVER

    def add(self, sealed: Sealed, level: int = 0) -> None:
        self._bags[level].add(sealed.data)
        self._earliest[level] = min(self._earliest[level], sealed.first_clock)

    def release(self, frontier: int) -> list[Sealed]:
        """Takes out every event whose clock is before `frontier`."""
        due_levels = (level for level, clock in enumerate(self._earliest) if clock < frontier)
        deepest = max(due_levels, default=0)
        due, waiting = [], []
        for level in range(deepest + 1):
            for sealed in map(Sealed.of, self._bags[level].read()):
                if sealed.last_clock < frontier:
                    due.append(sealed)
                elif sealed.first_clock >= frontier:
                    waiting.append(sealed)
                else:
                    parcel = sealed.open()
                    cut = int(parcel.clocks.searchsorted(frontier))
                    due.append(Sealed.of(parcel.between(0, cut).seal()))
                    waiting.append(Sealed.of(parcel.between(cut, len(parcel)).seal()))
            self._bags[level].clear()
            self._earliest[level] = NEVER
        self._put_back(waiting, deepest)
        return due

    def _put_back(self, waiting: list[Sealed], deepest: int) -> None:
        level = filled = 0
        for sealed in sorted(waiting):
            filled += len(sealed.data)
            while level <= deepest and filled > CAPACITIES[level]:
                level += 1
            self.add(sealed, level)
