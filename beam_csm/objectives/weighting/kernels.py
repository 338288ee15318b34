"""The inner loops that all weighted functions share."""

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.arrays import index_of
from beam_csm.jit.kernels import kernel


@kernel
def by_weight(weights: Floats, members: Integers) -> tuple[Integers, Integers, Floats]:
    """Returns the slots and the members from the heaviest down, and the levels between layers.

    Among equal weights, the first slot comes first.
    """
    order, levels = np.empty(len(members), np.int64), np.zeros(len(members) + 2)
    levels[0] = np.inf
    for slot in range(len(members)):
        place, weight = slot, weights[members[slot]]
        while levels[place] < weight:
            order[place], levels[place + 1] = order[place - 1], levels[place]
            place -= 1
        order[place], levels[place + 1] = slot, weight
    heaviest_first = np.empty(len(members), np.int64)
    for rank in range(len(members)):
        heaviest_first[rank] = members[order[rank]]
    return order, heaviest_first, levels


@kernel
def by_slot(by_rank: Floats, order: Integers) -> Floats:
    """Undoes the order of `by_weight`."""
    values = np.empty(len(order))
    for rank in range(len(order)):
        values[order[rank]] = by_rank[rank]
    return values


@kernel
def without_members(gains: Floats, rows: Integers, members: Integers) -> Floats:
    """Sets the gains of members to 0, in place."""
    highest = -1
    for slot in range(len(members)):
        highest = max(highest, members[slot])
    is_member = np.zeros(highest + 1, np.bool_)
    for slot in range(len(members)):
        is_member[members[slot]] = True
    for place in range(len(rows)):
        if rows[place] <= highest and is_member[rows[place]]:
            gains[place] = 0.0
    return gains


@kernel
def hopeful_places(
    singletons: Floats, rows: Integers, members: Integers, least_loss: float, at_least: float
) -> Integers:
    """The places of the rows that are not members, and are worth enough alone to pay for a swap."""
    places, count = np.empty(len(rows), np.int64), 0
    for place in range(len(rows)):
        if singletons[rows[place]] - least_loss >= at_least and index_of(members, rows[place]) < 0:
            places[count], count = place, count + 1
    return places[:count]


@kernel
def choose_slots(
    gains_without: Floats,
    places: Integers,
    losses: Floats,
    order: Integers,
    removable: Mask,
    at_least: float,
    changes: Floats,
    slots: Integers,
) -> None:
    """Writes the best swap of each row of the table to its place in `changes` and `slots`."""
    for index in range(len(places)):
        place = places[index]
        for rank in range(len(order)):
            slot, change = order[rank], gains_without[index, rank] - losses[rank]
            wins = change > changes[place] or (change == changes[place] and slot < slots[place])
            if removable[slot] and change >= at_least and (wins or slots[place] < 0):
                changes[place], slots[place] = change, slot
