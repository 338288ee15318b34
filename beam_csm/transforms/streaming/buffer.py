"""Events that wait for the watermark.

A bag can only be read whole, and not every runner has ordered list state. So the buffer is a few
bags of growing capacity, with the soonest parcels in the smallest. A release reads the first bag,
and a larger one only when something in it is due: events far ahead are seldom touched.
"""

import math
from collections.abc import Sequence

from apache_beam.transforms.userstate import BagRuntimeState

from beam_csm.transforms.shuffle.parcels import Sealed
from beam_csm.transforms.windows import NEVER

CAPACITIES = (2**12, 2**17, 2**22, math.inf)
"""The most bytes that a release leaves in each bag it has read. The rest moves to the next bag."""


class Buffer:
    """The waiting parcels of one address, for the length of one call of the DoFn."""

    def __init__(self, bags: Sequence[BagRuntimeState], earliest_millis: list[int]) -> None:
        """`earliest_millis` has the time of each bag's first event, and is updated in place."""
        self._bags, self._earliest_millis = bags, earliest_millis

    @property
    def is_empty(self) -> bool:
        """Can be wrongly true for state of version 1, which noted events only at a release."""
        return min(self._earliest_millis) == NEVER

    def add(self, sealed: Sealed, level: int = 0) -> None:
        self._bags[level].add(sealed.data)
        self._earliest_millis[level] = min(self._earliest_millis[level], sealed.first_millis)

    def release(self, frontier_millis: int) -> list[Sealed]:
        """Takes out every event from before the frontier."""
        due_levels = (
            level for level, millis in enumerate(self._earliest_millis) if millis < frontier_millis
        )
        deepest = max(due_levels, default=0)
        due, waiting = [], []
        for level in range(deepest + 1):
            for sealed in map(Sealed.of, self._bags[level].read()):
                if sealed.last_millis < frontier_millis:
                    due.append(sealed)
                elif sealed.first_millis >= frontier_millis:
                    waiting.append(sealed)
                else:
                    parcel = sealed.open()
                    cut = int(parcel.millis.searchsorted(frontier_millis))
                    due.append(Sealed.of(parcel.between(0, cut).seal()))
                    waiting.append(Sealed.of(parcel.between(cut, len(parcel)).seal()))
            self._bags[level].clear()
            self._earliest_millis[level] = NEVER
        self._put_back(waiting, deepest)
        return due

    def _put_back(self, waiting: list[Sealed], deepest: int) -> None:
        level = filled = 0
        for sealed in sorted(waiting):
            filled += len(sealed.data)
            while level <= deepest and filled > CAPACITIES[level]:
                level += 1
            self.add(sealed, level)
