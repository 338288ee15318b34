"""The inner loops of coverage."""

import numpy as np
from numpy.typing import NDArray

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.swaps import cheapest_slot, no_swaps

Owners = NDArray[np.int32]
"""For each item, the slot of the only member that covers it, or `NOBODY` or `SEVERAL`."""
NOBODY, SEVERAL = -1, -2


@kernel
def cover(
    offsets: Integers, items: Integers, weights: Floats, members: Integers
) -> tuple[Owners, Floats, Floats]:
    """Returns the owners, the value of each prefix from the empty one on, and the losses."""
    owners = np.full(len(weights), NOBODY, np.int32)
    prefixes, losses = np.zeros(len(members) + 1), np.zeros(len(members))
    for slot in range(len(members)):
        gain = 0.0
        for entry in range(offsets[members[slot]], offsets[members[slot] + 1]):
            is_new = owners[items[entry]] == NOBODY
            owners[items[entry]] = slot if is_new else SEVERAL
            gain += weights[items[entry]] * is_new
        prefixes[slot + 1] = prefixes[slot] + gain
    for slot in range(len(members)):
        for entry in range(offsets[members[slot]], offsets[members[slot] + 1]):
            losses[slot] += weights[items[entry]] * (owners[items[entry]] == slot)
    return owners, prefixes, losses


@kernel
def gains(
    offsets: Integers, items: Integers, weights: Floats, owners: Owners, rows: Integers
) -> Floats:
    gains = np.empty(len(rows))
    for index in range(len(rows)):
        gain = 0.0
        for entry in range(offsets[rows[index]], offsets[rows[index] + 1]):
            item = items[entry]
            gain += weights[item] * (item >= len(owners) or owners[item] == NOBODY)
        gains[index] = gain
    return gains


@kernel
def swaps(
    offsets: Integers,
    items: Integers,
    weights: Floats,
    singletons: Floats,
    owners: Owners,
    losses: Floats,
    rows: Integers,
    removable: Mask,
    at_least: float,
    slack: float,
) -> tuple[Floats, Integers]:
    """`Evaluation.swaps`. A row is passed over if it misses `at_least` by more than `slack`."""
    best, slots = no_swaps(len(rows))
    cheapest = cheapest_slot(losses, removable)
    if cheapest < 0:
        return best, slots
    # What the row gives back of each member's loss. Members it does not touch cost their whole
    # loss, so among them only the cheapest is worth a look.
    recovered = np.zeros(len(losses))
    touched = np.empty(len(losses), np.int64)
    for index in range(len(rows)):
        row = rows[index]
        if singletons[row] - losses[cheapest] < at_least - slack:
            continue
        gain, count = 0.0, 0
        for entry in range(offsets[row], offsets[row + 1]):
            item = items[entry]
            owner = owners[item] if item < len(owners) else NOBODY
            gain += weights[item] * (owner == NOBODY)
            if owner >= 0 and weights[item] > 0:
                if recovered[owner] == 0:
                    touched[count] = owner
                    count += 1
                recovered[owner] += weights[item]
        chosen, cost = cheapest, losses[cheapest] - recovered[cheapest]
        for place in range(count):
            slot = touched[place]
            net = losses[slot] - recovered[slot]
            recovered[slot] = 0.0
            if removable[slot] and (net < cost or (net == cost and slot < chosen)):
                chosen, cost = slot, net
        if gain - cost >= at_least:
            best[index], slots[index] = gain - cost, chosen
    return best, slots


@kernel
def add_recovered_loss(
    offsets: Integers,
    items: Integers,
    weights: Floats,
    owners: Owners,
    rows: Integers,
    columns: Integers,
    weight: float,
    table: Floats,
) -> None:
    for index in range(len(rows)):
        for entry in range(offsets[rows[index]], offsets[rows[index] + 1]):
            item = items[entry]
            if item < len(owners) and owners[item] >= 0 and columns[owners[item]] >= 0:
                table[index, columns[owners[item]]] += weight * weights[item]
