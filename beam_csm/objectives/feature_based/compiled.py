"""Feature-based for compiled code."""

from typing import NamedTuple

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.objectives.base import TOLERANCE
from beam_csm.objectives.feature_based.objective import (
    FeatureBased,
    _add,
    _add_regains,
    _gains,
    _without_each,
)
from beam_csm.objectives.typed.base import At, Swaps, gains, is_member


class TypedFeatureBased(NamedTuple):
    singletons: Floats
    tables: tuple[Integers, Integers, Floats, bool]
    width: int

    @classmethod
    def of(cls, objective: FeatureBased) -> "TypedFeatureBased":
        return cls(objective.singletons, objective.tables, objective.vocabulary_size)

    def evaluate(self, members: Integers) -> At:
        totals = np.zeros(self.width)
        prefixes = _add(*self.tables, totals, 0.0, members)
        losses = _without_each(*self.tables, totals, members)[0]
        return At(members, prefixes[-1], losses, (totals, prefixes))

    def prefix_values(self, at: At) -> Floats:
        return at.tables[1][1:]  # type: ignore[no-any-return]

    def gains(self, at: At, rows: Integers) -> Floats:
        added = _gains(*self.tables, at.tables[0], rows)
        for place in range(len(rows)):
            added[place] *= not is_member(at, rows[place])
        return added

    def swaps(self, at: At, rows: Integers, removable: Mask, at_least: float) -> Swaps:
        changes, slots = np.zeros(len(rows)), np.full(len(rows), -1, np.int64)
        leavers, leaver_slots, count = at.members.copy(), at.members.copy(), 0
        cheapest = np.inf
        for slot in range(len(removable)):
            if removable[slot]:
                leavers[count], leaver_slots[count], count = at.members[slot], slot, count + 1
                cheapest = min(cheapest, at.losses[slot])
        # A swap gains no more than the row does, nor than its value alone less the loss.
        hopeful, places, found = rows.copy(), rows.copy(), 0
        for place in range(len(rows)):
            hopeful[found], places[found] = rows[place], place
            found += self.singletons[rows[place]] - cheapest >= at_least - TOLERANCE * at.value
        added, table = gains(self, at, hopeful[:found]), np.zeros((found, count))
        _add_regains(*self.tables, at.tables[0], leavers[:count], hopeful[:found], 1.0, table)
        for index in range(found):
            place = places[index]
            for column in range(count if added[index] >= at_least / 2 else 0):
                change = added[index] - (at.losses[leaver_slots[column]] - table[index, column])
                if change >= at_least and change > changes[place]:
                    changes[place], slots[place] = change, leaver_slots[column]
        return changes, slots
