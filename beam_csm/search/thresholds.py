"""Which swaps are worth making.

A swap must gain δ·f/k, where δ is `min_gain`. Two exceptions keep the search from stalling on
ordinary streams. Both allow more swaps, and so neither harms a floor.

One *giant* member raises that threshold beyond the reach of all other slots. So where the threshold
is more than the leaving member is worth alone, δ times that worth is enough.

A *digest* is an event that repeats several members. No single swap gains by it, yet once it is in,
those members can leave for free. So while every member adds something, a newcomer that could
replace any of several members at no loss does so. Alone it must be worth as much as the leaving
member and another together, so that the search ends.
"""

import sys
from typing import TypeAlias

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.jitable import compiled_as, jitable
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import TOLERANCE, Evaluation

Moves: TypeAlias = tuple[Floats, Integers]
"""For each of some rows, what its best move gains, or 0; and the slot that it takes, or −1."""

NOMINAL_GAIN = sys.float_info.min
"""What a digest's swap is said to gain, so that it ranks after every other move."""
EVEN_SWAP_LOSS = TOLERANCE / 1000
"""The share of f that an even swap may seem to lose by rounding."""

_UNREACHABLE = sys.float_info.max


@jitable
def worthwhile_swaps(
    solution: Evaluation, rows: Integers, removable: Mask, size: int, min_gain: float, noise: float
) -> Moves:
    """Each row's best swap with a removable member, if it passes its threshold.

    Args:
        size: k, the number of slots.
        noise: a gain of no more than this is rounding error.
    """
    singletons, members = solution.objective.singletons, solution.member_rows
    thresholds, lowest, lightest = _swap_thresholds(
        singletons, members, removable, solution.value / size, min_gain, noise
    )
    if solution.objective.has_plateaus and not _has_idle(solution.losses(), removable, noise):
        changes, slots = _swaps_with_digests(solution, rows, removable, lowest, lightest)
    else:
        changes, slots = solution.swaps(rows, removable, lowest)
        lightest = np.inf  # No row is taken as a digest.
    for place in _apply_thresholds(singletons, members, thresholds, lightest, rows, changes, slots):
        if not _is_digest(solution, rows[place : place + 1], removable):
            changes[place], slots[place] = 0.0, -1
    return changes, slots


@jitable
def _even_swaps(solution: Evaluation, rows: Integers, removable: Mask) -> Moves:
    """Each row's best swap, if it loses nothing."""
    return solution.swaps(rows, removable, -EVEN_SWAP_LOSS * solution.value)


@jitable
@compiled_as(lambda solution, rows, removable, _, __: _even_swaps(solution, rows, removable))
def _swaps_with_digests(
    solution: Evaluation, rows: Integers, removable: Mask, lowest: float, lightest: float
) -> Moves:
    if not solution.objective.may_fail:
        return _even_swaps(solution, rows, removable)
    # Even swaps cost k calls of a user's code for each row, so only possible digests are asked.
    changes, slots = solution.swaps(rows, removable, lowest)
    if len(large := (solution.objective.singletons[rows] >= 2 * lightest).nonzero()[0]):
        changes[large], slots[large] = _even_swaps(solution, rows[large], removable)
    return changes, slots


@jitable
def _is_digest(solution: Evaluation, row: Integers, removable: Mask) -> bool:
    """Whether the one row could replace each of several members at no loss.

    They must hold a fair part of the value or, since a giant may hold that, a quarter of the slots.
    """
    others, size, count, freed = removable.copy(), len(removable), 0, 0.0
    while count < 2 or (freed * size < 1.25 * solution.value and 4 * count < size):
        slot = _even_swaps(solution, row, others)[1][0]
        if slot < 0:
            return False
        others[slot], count, freed = False, count + 1, freed + solution.losses()[slot]
    return True


@kernel
def _swap_thresholds(
    singletons: Floats,
    members: Integers,
    removable: Mask,
    mean: float,
    min_gain: float,
    noise: float,
) -> tuple[Floats, float, float]:
    """Each slot's threshold; and the least threshold and value alone of removable ones."""
    thresholds, lowest, lightest = np.empty(len(members)), _UNREACHABLE, np.inf
    for slot in range(len(members)):
        worth = singletons[members[slot]]
        yardstick = min(worth, mean) if min_gain * mean > worth else mean
        thresholds[slot] = max(min_gain * yardstick, noise, NOMINAL_GAIN)
        if removable[slot]:
            lowest, lightest = min(lowest, thresholds[slot]), min(lightest, worth)
    return thresholds, lowest, lightest


@kernel
def _has_idle(losses: Floats, removable: Mask, noise: float) -> bool:
    """Whether a removable member adds nothing."""
    found = False
    for slot in range(len(losses)):
        found |= removable[slot] and losses[slot] <= noise
    return found


@kernel
def _apply_thresholds(
    singletons: Floats,
    members: Integers,
    thresholds: Floats,
    surplus: float,
    rows: Integers,
    changes: Floats,
    slots: Integers,
) -> Integers:
    """Clears the swaps that are below their thresholds, and returns the places of possible digests.

    Those are the newcomers that alone are worth `surplus` more than the member that they replace.
    """
    digests, count = np.empty(len(rows), np.int64), 0
    for place in range(len(rows)):
        slot = slots[place]
        if slot < 0 or changes[place] >= thresholds[slot]:
            continue
        if singletons[rows[place]] - singletons[members[slot]] >= surplus:
            changes[place], digests[count] = NOMINAL_GAIN, place
            count += 1
        else:
            changes[place], slots[place] = 0.0, -1
    return digests[:count]
