"""The inner loops that all weighted functions share."""

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.arrays import index_of, row_range, take
from beam_csm.jit.kernels import kernel


@kernel
def by_weight(weights: Floats, members: Integers) -> tuple[Integers, Integers, Floats]:
    """Returns the slots and the members from the heaviest down, and the levels between layers.

    Among equal weights, the first slot comes first.
    """
    size, order, gap = len(members), row_range(0, len(members)), 1
    slot_weights = take(weights, members)
    while gap < size // 9:  # This is Shell's sort, which numba compiles far sooner than its own.
        gap = 3 * gap + 1
    while gap:
        for index in range(gap, size):
            slot, place = order[index], index
            while place >= gap and _comes_first(slot_weights, slot, order[place - gap]):
                order[place], place = order[place - gap], place - gap
            order[place] = slot
        gap //= 3
    levels = np.zeros(size + 2)
    levels[0] = np.inf
    for rank in range(size):
        levels[rank + 1] = slot_weights[order[rank]]
    return order, take(members, order), levels


@kernel
def _comes_first(weights: Floats, slot: int, other: int) -> bool:
    return bool(
        weights[slot] > weights[other] or (weights[slot] == weights[other] and slot < other)
    )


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
