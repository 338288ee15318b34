"""The best swaps, for a function that can tell what a newcomer gives back of each member's loss."""

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import TOLERANCE, Evaluation

_MOST_CELLS = 2**16  # of one table of rows by members


def swaps_by_regains(
    solution: Evaluation, rows: Integers, removable: Mask, at_least: float
) -> tuple[Floats, Integers]:
    """`Evaluation.swaps`. Only rows and members that `most_gains` cannot rule out are paired."""
    changes, slots = np.zeros(len(rows)), np.full(len(rows), -1)
    losses, slack = solution.losses(), TOLERANCE * solution.value
    cheapest, costs = _above_cheapest(losses, removable)
    if cheapest == np.inf:
        return changes, slots
    needed = at_least - slack
    hopeful = (solution.most_gains(rows, costs) >= cheapest + needed).nonzero()[0]
    if not len(hopeful):
        return changes, slots
    gains = solution.gains(rows[hopeful])
    slack += TOLERANCE * gains.max()
    if at_least > 0:  # A swap never beats the gain; the half is for rounding.
        hopeful, gains = hopeful[gains >= at_least / 2], gains[gains >= at_least / 2]
    most = solution.most_gains(rows[hopeful], np.where(removable, 0.0, np.inf))
    # The most that a leaver may cost, if the swap is to be enough, and as good as the cheapest's.
    affordable = most - np.maximum(needed, gains - cheapest - slack)
    leavers = (removable & (losses <= affordable.max(initial=-np.inf))).nonzero()[0]
    if not len(leavers):
        return changes, slots
    leavers = leavers[losses[leavers].argsort()]
    step = max(_MOST_CELLS // len(leavers), 256)
    for start in range(0, len(hopeful), step):
        part = slice(start, start + step)
        places = hopeful[part]
        table = np.zeros((len(places), len(leavers)))
        solution.add_regains(rows[places], leavers, 1.0, table)
        found = gains[part], affordable[part], losses, leavers
        changes[places], slots[places] = _choose(table, *found, at_least)
    return changes, slots


def columns_of(slots: Integers, size: int) -> Integers:
    """For each of `size` slots its place among these, or −1."""
    columns = np.full(size, -1)
    columns[slots] = np.arange(len(slots))
    return columns


@kernel
def _above_cheapest(losses: Floats, removable: Mask) -> tuple[float, Floats]:
    """The least loss of a removable member, and by how much each is above it, or infinity."""
    cheapest, costs = np.inf, np.empty(len(losses))
    for slot in range(len(losses)):
        cheapest = min(cheapest, losses[slot] if removable[slot] else np.inf)
    for slot in range(len(losses)):
        costs[slot] = losses[slot] - cheapest if removable[slot] else np.inf
    return cheapest, costs


@kernel
def _choose(
    table: Floats,
    gains: Floats,
    affordable: Floats,
    losses: Floats,
    leavers: Integers,
    at_least: float,
) -> tuple[Floats, Integers]:
    changes, slots = np.zeros(len(table)), np.full(len(table), -1, np.int64)
    for index in range(len(table)):
        best, chosen = at_least, len(losses)
        for column in range(len(leavers)):
            slot = leavers[column]
            if losses[slot] > affordable[index]:
                break
            change = gains[index] - (losses[slot] - table[index, column])
            if change > best or (change == best and slot < chosen):
                best, chosen = change, slot
        if chosen < len(losses):
            changes[index], slots[index] = best, chosen
    return changes, slots
