"""How an algorithm reports the steps that changed its members."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from beam_csm.events.columns import Integers
from beam_csm.jit.arrays import are_equal, union
from beam_csm.jit.jitable import jitable
from beam_csm.objectives.base import Evaluation

NO_ROW = -1
ARRIVAL, REFILL = -1, -2
"""The causes of a step, other than a member's expiry."""


class Changes(NamedTuple):
    """Columns with an entry for each such step.

    Attributes:
        arrivals: which arrival made the step, or else which came next.
        causes: `ARRIVAL`, `REFILL`, or the row of the member that expired.
        times: when the step fell due, unless an arrival made it.
        added, removed: rows, ascending.
        values: f after the step.
    """

    arrivals: list[int]
    causes: list[int]
    times: list[int]
    added: list[list[int]]
    removed: list[list[int]]
    values: list[float]

    @classmethod
    def of(cls, entries: Sequence[tuple[Any, ...]]) -> "Changes":
        return (
            cls(*map(list, zip(*entries, strict=True))) if entries else cls([], [], [], [], [], [])
        )

    def with_empty_ones(self, arrivals: int, value: float) -> "Changes":
        """With an entry for each of so many arrivals. `value` is f before the first."""
        if self.causes.count(ARRIVAL) == arrivals:
            return self
        entries: list[tuple[Any, ...]] = []
        next_arrival = 0
        for entry in zip(*self, strict=True):
            arrival, cause = entry[:2]
            entries += ((n, ARRIVAL, 0, [], [], value) for n in range(next_arrival, arrival))
            entries.append(entry)
            next_arrival, value = arrival + (cause == ARRIVAL), entry[-1]
        entries += ((n, ARRIVAL, 0, [], [], value) for n in range(next_arrival, arrivals))
        return Changes.of(entries)


@jitable
@dataclass
class ChangeLog:
    """Changes as two flat lists, which are cheap for compiled code to fill and to return.

    Attributes:
        numbers: for each change its arrival, cause and time, how many rows it added and removed,
            and then those rows.
    """

    numbers: list[int]
    values: list[float]

    def record(
        self, arrival: int, cause: int, time: int, before: Integers, solution: Evaluation
    ) -> bool:
        """Notes a step that began with the members `before`, and tells whether it changed any."""
        after = solution.member_rows
        if are_equal(before, after):
            return False
        added, removed = union(before, after)[len(before) :], union(after, before)[len(after) :]
        if not len(added) and not len(removed):
            return False
        self.values.append(solution.value)
        for number in (arrival, cause, time, len(added), len(removed)):
            self.numbers.append(number)
        for rows in (added, removed):
            for place in range(len(rows)):
                self.numbers.append(int(rows[place]))
        return True

    def extend(self, numbers: list[int], values: list[float], first_row: int) -> None:
        """Adds another log's changes, whose rows were counted from this one."""
        start = 0
        for value in values:
            end = start + 5 + numbers[start + 3] + numbers[start + 4]
            for place in range(start, end):
                self.numbers.append(numbers[place] + first_row * (place >= start + 5))
            self.values.append(value)
            start = end


@jitable
def empty_log() -> ChangeLog:
    return ChangeLog([0][:0], [0.0][:0])  # numba cannot tell the type of a list with no entries.


def changes_in(numbers: list[int], values: list[float]) -> Changes:
    """Reads the two lists of a `ChangeLog`."""
    arrivals, causes, times, added, removed, _ = changes = Changes([], [], [], [], [], values)
    end = 0
    for _value in values:
        arrivals.append(numbers[end])
        causes.append(numbers[end + 1])
        times.append(numbers[end + 2])
        start = end + 5
        middle = start + numbers[end + 3]
        end = middle + numbers[end + 4]
        added.append(numbers[start:middle])
        removed.append(numbers[middle:end])
    for rows in (*added, *removed):
        if len(rows) > 1:
            rows.sort()
    return changes
