"""Which swaps are worth making, beyond the plain rule that they gain δ·f/k.

A giant raises that bar beyond the reach of all other members. So where the bar is more than the
leaver is worth alone, δ times that worth will do. A lower bar harms no floor.

A digest repeats several members. No single swap gains by it, yet once it is in, they can leave for
free. So while every member adds something, a newcomer that could replace any of several at no loss
does so. Alone it must be worth the leaver and another member together, so that the search ends.
"""

import sys

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import TOLERANCE, Evaluation, as_rows
from beam_csm.search.improver import TINY

_HUGE = sys.float_info.max
ROUNDING = TOLERANCE / 1000
"""The share of f that such a swap may seem to lose. It is far below what any other must gain."""


def worthwhile_swaps(
    solution: Evaluation, rows: Integers, removable: Mask, size: int, min_gain: float, noise: float
) -> tuple[Floats, Integers]:
    """As `Evaluation.swaps`. A gain below `noise` is rounding error."""
    objective, value = solution.objective, solution.value
    singletons, members = objective.singletons, as_rows(solution.members)
    needed, least, lightest = bars(singletons, members, removable, value / size, min_gain, noise)
    if not objective.has_plateaus or has_idle(solution.losses(), removable, noise):
        changes, slots = solution.swaps(rows, removable, least)
        sift(singletons, members, needed, np.inf, rows, changes, slots)
        return changes, slots

    level = -ROUNDING * value
    if objective.may_fail:  # The low bar costs k calls of a user's code for each row.
        changes, slots = solution.swaps(rows, removable, least)
        large = (singletons[rows] >= 2 * lightest).nonzero()[0]
        changes[large], slots[large] = solution.swaps(rows[large], removable, level)
    else:
        changes, slots = solution.swaps(rows, removable, level)
    for place in sift(singletons, members, needed, lightest, rows, changes, slots).tolist():
        if not _is_digest(solution, rows[place : place + 1], removable):
            changes[place], slots[place] = 0.0, -1
    return changes, slots


def _is_digest(solution: Evaluation, row: Integers, removable: Mask) -> bool:
    others, losses, count, freed = removable.copy(), solution.losses(), 0, 0.0
    while (slot := solution.swaps(row, others, -ROUNDING * solution.value)[1][0]) >= 0:
        others[slot], count, freed = False, count + 1, freed + losses[slot]
        if frees_enough(count, freed, len(others), solution.value):
            return True
    return False


@kernel
def frees_enough(count: int, freed: float, size: int, value: float) -> bool:
    """Several members, and either a fair part of the value or, beside a giant, of the slots."""
    return count > 1 and (freed * size >= 1.25 * value or 4 * count >= size)


@kernel
def bars(
    singletons: Floats,
    members: Integers,
    removable: Mask,
    mean: float,
    min_gain: float,
    noise: float,
) -> tuple[Floats, float, float]:
    """What a swap must gain, by slot; and over removable slots the least bar and value alone."""
    needed, least, lightest = np.empty(len(members)), _HUGE, np.inf
    for slot in range(len(members)):
        worth = singletons[members[slot]]
        yardstick = min(worth, mean) if min_gain * mean > worth else mean
        needed[slot] = max(min_gain * yardstick, noise, TINY)
        if removable[slot]:
            least, lightest = min(least, needed[slot]), min(lightest, worth)
    return needed, least, lightest


@kernel
def has_idle(losses: Floats, removable: Mask, noise: float) -> bool:
    found = False
    for slot in range(len(losses)):
        found |= removable[slot] and losses[slot] <= noise
    return found


@kernel
def sift(
    singletons: Floats,
    members: Integers,
    needed: Floats,
    surplus: float,
    rows: Integers,
    changes: Floats,
    slots: Integers,
) -> Integers:
    """Clears the swaps that are below their bar, but for newcomers with this much more value
    alone than their leaver. Returns the places of those."""
    even, count = np.empty(len(rows), np.int64), 0
    for place in range(len(rows)):
        slot = slots[place]
        if slot < 0 or changes[place] >= needed[slot]:
            continue
        if singletons[rows[place]] - singletons[members[slot]] >= surplus:
            changes[place], even[count] = TINY, place
            count += 1
        else:
            changes[place], slots[place] = 0.0, -1
    return even[:count]
