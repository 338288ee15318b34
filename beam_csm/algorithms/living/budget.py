"""Which members can make room for a newcomer, when the members' costs must fit a budget.

Costs are counted in whole units of the budget's thirteenth digit. So their sums are exact in any
order, and 0.1 and 0.2 fit a budget of 0.3. A cost with more digits is rounded up.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from beam_csm.algorithms.living.caps import has_full_group, slots_to_free
from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel

_DIGITS = 13
_FLOAT_ERROR = 0.01  # in units, of a decimal number that was read as a float and then scaled


class Budget(NamedTuple):
    """The budget and each row's cost, in units."""

    limit: float
    costs: Floats

    @classmethod
    def of(cls, budget: float, costs: Floats) -> Self:
        scale = 10.0 ** (_DIGITS - 1 - math.floor(math.log10(budget)))
        limit = float(math.floor(budget * scale + _FLOAT_ERROR))
        units = np.ceil(costs * scale - _FLOAT_ERROR).clip(0, limit)
        return cls(limit, np.where(costs <= budget, units, 2 * limit))

    def shares(self, k: float) -> Floats:
        """What each row takes up: its share of the budget, plus that of one among k slots."""
        return self.costs / self.limit + 1 / k


@jitable
def room_left(budget: Budget | None, members: Integers) -> float:
    if budget is None:
        return math.inf
    return _room_left(budget, members)


@jitable
def costs_of(budget: Budget | None) -> Floats:
    """Each row's cost. It is empty if there is no budget."""
    if budget is None:
        return np.empty(0)
    return budget.costs


@kernel
def _room_left(budget: Budget, members: Integers) -> float:
    room = budget.limit
    for slot in range(len(members)):
        room -= budget.costs[members[slot]]
    return room


@kernel
def slots_to_afford(
    costs: Floats, members: Integers, removable: Mask, losses: Floats, excess: float
) -> Mask:
    """Removable members that together cost the excess and lose little, or else all with a cost.

    It takes them in order of loss for cost, and before each tries to finish with a single one.
    """
    taken, best = np.zeros(len(members), np.bool_), np.zeros(len(members), np.bool_)
    lost, least_lost = 0.0, np.inf
    while excess > 0 and lost < least_lost:
        last, following, least_rate = -1, -1, np.inf
        for slot in range(len(members)):
            cost = costs[members[slot]]
            if taken[slot] or not removable[slot] or cost == 0:
                continue
            if cost >= excess:
                last = slot if last < 0 or losses[slot] < losses[last] else last
            elif losses[slot] / cost < least_rate:
                following, least_rate = slot, losses[slot] / cost
        if last >= 0 and lost + losses[last] < least_lost:
            best, least_lost = taken.copy(), lost + losses[last]
            best[last] = True
        if following < 0:
            break
        taken[following], lost = True, lost + losses[following]
        excess -= costs[members[following]]
    return best if least_lost < np.inf else taken


@kernel
def worth_making_room(
    budget: Budget,
    rule_columns: Integers,
    caps: Integers,
    members: Integers,
    removable: Mask,
    losses: Floats,
    rows: Integers,
    gains: Floats,
    changes: Floats,
    needed: float,
) -> Integers:
    """The places of the rows that do not fit, and may gain more than the members that must leave.

    What is left of the gain must beat both `needed` and the row's change by a single swap.
    """
    costs, room, least_rate = budget.costs, _room_left(budget, members), np.inf
    for slot in range(len(members)):
        if removable[slot] and costs[members[slot]] > 0:
            least_rate = min(least_rate, losses[slot] / costs[members[slot]])
    places, count = np.empty(len(rows), np.int64), 0
    for place in range(len(rows)):
        row, margin = rows[place], gains[place] - max(changes[place], needed)
        excess = costs[row] - room
        if excess <= 0 or margin <= least_rate * excess:
            continue
        for_caps = slots_to_free(rule_columns, caps, members, removable, losses, row)
        if not len(for_caps) and has_full_group(rule_columns, caps, members, row):
            continue
        others = removable.copy()
        for slot in for_caps:
            others[slot], margin = False, margin - losses[slot]
            excess -= costs[members[slot]]
        leaves = slots_to_afford(costs, members, others, losses, excess)
        for slot in range(len(members)):
            if leaves[slot]:
                margin, excess = margin - losses[slot], excess - costs[members[slot]]
        places[count] = place
        count += excess <= 0 and margin > 0
    return places[:count]
