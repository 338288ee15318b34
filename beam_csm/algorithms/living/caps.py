"""Who can make room for a newcomer, when a group may have only so many members."""

from collections.abc import Iterator

import numpy as np

from beam_csm.algorithms.base import only
from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.events.rules import GROUPS, KIND, PIN
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import TOLERANCE, Evaluation, as_rows


class CapGroups:
    """The members of one solution, by group."""

    def __init__(self, solution: Evaluation, rule_columns: Integers, caps: Integers) -> None:
        self._solution, self._rule_columns, self._caps = solution, rule_columns, caps
        self._members = as_rows(solution.members)

    def split(self, rows: Integers) -> tuple[Integers, Iterator[tuple[Integers, Mask]], Integers]:
        """Parts the rows, less those that cannot be worth the room that they would need.

        Returns:
            Those with no full group. Those that one member can make room for, in sets that have
            the same such members, with a mask of these. And those that need several to leave.
        """
        solution = self._solution
        worths = solution.objective.singletons, solution.losses(), TOLERANCE * solution.value
        kinds, freeing, free = _sort(self._rule_columns, self._caps, self._members, rows, *worths)
        alike = ((rows[kinds == kind], freeing[kind]) for kind in range(len(freeing)))
        return free, alike, rows[kinds == _SEVERAL] if len(self._caps) > 1 else rows[:0]

    def full_groups(self, row: int) -> Mask:
        """For each of the row's groups that is full, which members are in it."""
        rivals = (
            self._rule_columns[self._members, GROUPS:] == self._rule_columns[only(row), GROUPS:]
        ).T
        full: Mask = rivals[rivals.sum(axis=1) >= self._caps]
        return full

    def room_for(self, row: int) -> list[int]:
        """The cheapest slots to free in the row's full groups; none if pins fill one of them."""
        costs = np.where(
            self._rule_columns[self._members, KIND] == PIN, np.inf, self._solution.losses()
        )
        slots: list[int] = []
        for group in self.full_groups(row):
            if not group[slots].any():
                slots.append(int(np.where(group, costs, np.inf).argmin()))
                if not group[slots[-1]] or costs[slots[-1]] == np.inf:
                    return []
        return slots


_NEITHER, _SEVERAL = -1, -2


@kernel
def _sort(
    rule_columns: Integers,
    caps: Integers,
    members: Integers,
    rows: Integers,
    singletons: Floats,
    losses: Floats,
    slack: float,
) -> tuple[Integers, Mask, Integers]:
    """Each row's kind; for each kind, the members that can make room; and the free rows."""
    size = len(members)
    groups, removable = np.empty((len(caps), size), np.int64), np.empty(size, np.bool_)
    for slot in range(size):
        groups[:, slot] = rule_columns[members[slot], GROUPS:]
        removable[slot] = rule_columns[members[slot], KIND] != PIN
    kinds, free = np.full(len(rows), _NEITHER), np.empty(len(rows), np.int64)
    freeing = np.empty((4, size), np.bool_)
    kind_count = free_count = 0
    for index, row in enumerate(rows):
        frees, is_blocked = freeing[kind_count], False
        for cap in range(len(caps)):
            group, count = rule_columns[row, GROUPS + cap], 0
            for slot in range(size):
                count += groups[cap, slot] == group
            if count >= caps[cap]:
                for slot in range(size):
                    could = frees[slot] if is_blocked else removable[slot]
                    frees[slot] = could and groups[cap, slot] == group
                is_blocked = True
        if not is_blocked:
            free[free_count], free_count = row, free_count + 1
            continue
        cheapest, is_member = np.inf, False
        for slot in range(size):
            cheapest = min(cheapest, losses[slot] if frees[slot] else np.inf)
            is_member |= members[slot] == row
        if is_member or singletons[row] < cheapest - slack:
            kinds[index] = _SEVERAL if cheapest == np.inf and not is_member else _NEITHER
            continue
        kinds[index] = _first_equal(freeing, kind_count)
        kind_count += kinds[index] == kind_count
        if kind_count == len(freeing):
            freeing = np.vstack((freeing, freeing))
    return kinds, freeing[:kind_count], free[:free_count]


@kernel
def _first_equal(table: Mask, row: int) -> int:
    for other in range(row):
        column = 0
        while column < table.shape[1] and table[other, column] == table[row, column]:
            column += 1
        if column == table.shape[1]:
            return other
    return row
