"""What the objectives' searches for the best swap share.

When a member y leaves, the set loses f(y | S − y). A newcomer x that overlaps with y makes up for a
part of that, which is its *recovered loss*: f(x | S − y) − f(x | S).
"""

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import TOLERANCE, Evaluation

_MOST_TABLE_ENTRIES = 2**16  # in one table of rows by members


def swaps_by_recovered_loss(
    solution: Evaluation, rows: Integers, removable: Mask, at_least: float
) -> tuple[Floats, Integers]:
    """`Evaluation.swaps`. Only rows and members that `most_gains` cannot rule out are paired."""
    changes, slots = no_swaps(len(rows))
    losses, slack = solution.losses(), TOLERANCE * solution.value
    if (slot := cheapest_slot(losses, removable)) < 0:
        return changes, slots
    cheapest = losses[slot]
    costs = np.where(removable, losses - cheapest, np.inf)
    needed = at_least - slack
    hopeful = (solution.most_gains(rows, costs) >= cheapest + needed).nonzero()[0]
    if not len(hopeful):
        return changes, slots
    gains = solution.gains(rows[hopeful])
    slack += TOLERANCE * gains.max()
    if at_least > 0:  # A swap never beats the gain; the half is for rounding.
        hopeful, gains = hopeful[gains >= at_least / 2], gains[gains >= at_least / 2]
    most = solution.most_gains(rows[hopeful], np.where(removable, 0.0, np.inf))
    # The most that a leaving member may lose, if the swap is to pass and be the best.
    affordable = most - np.maximum(needed, gains - cheapest - slack)
    leaving = (removable & (losses <= affordable.max(initial=-np.inf))).nonzero()[0]
    if not len(leaving):
        return changes, slots
    leaving = leaving[losses[leaving].argsort()]
    step = max(_MOST_TABLE_ENTRIES // len(leaving), 256)
    for start in range(0, len(hopeful), step):
        part = slice(start, start + step)
        places = hopeful[part]
        table = np.zeros((len(places), len(leaving)))
        solution.add_regains(rows[places], leaving, 1.0, table)
        found = gains[part], affordable[part], losses, leaving
        changes[places], slots[places] = _choose(table, *found, at_least)
    return changes, slots


def columns_of(slots: Integers, size: int) -> Integers:
    """For each of `size` slots its place among these, or −1."""
    columns = np.full(size, -1)
    columns[slots] = np.arange(len(slots))
    return columns


@kernel
def no_swaps(count: int) -> tuple[Floats, Integers]:
    """The answer of `Evaluation.swaps` for rows that have none."""
    changes, slots = np.empty(count), np.empty(count, np.int64)
    for place in range(count):
        changes[place], slots[place] = 0.0, -1
    return changes, slots


@kernel
def cheapest_slot(losses: Floats, removable: Mask) -> int:
    """The first removable slot of least loss, or −1 if none is removable."""
    cheapest = -1
    for slot in range(len(losses)):
        if removable[slot] and (cheapest < 0 or losses[slot] < losses[cheapest]):
            cheapest = slot
    return cheapest


@kernel
def _choose(
    table: Floats,
    gains: Floats,
    affordable: Floats,
    losses: Floats,
    leaving: Integers,
    at_least: float,
) -> tuple[Floats, Integers]:
    changes, slots = no_swaps(len(table))
    for index in range(len(table)):
        best, chosen = at_least, len(losses)
        for column in range(len(leaving)):
            slot = leaving[column]
            if losses[slot] > affordable[index]:
                break
            change = gains[index] - (losses[slot] - table[index, column])
            if change > best or (change == best and slot < chosen):
                best, chosen = change, slot
        if chosen < len(losses):
            changes[index], slots[index] = best, chosen
    return changes, slots
