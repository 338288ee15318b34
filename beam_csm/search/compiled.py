"""Greedy and the improver for compiled code. They make the same moves as their namesakes.

Loops are written out, since numba takes seconds to compile each of numpy's conveniences.
"""

from typing import NamedTuple

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.objectives.base import TOLERANCE, Evaluation, as_rows
from beam_csm.objectives.typed import is_typed, loop, typed
from beam_csm.objectives.typed.base import (
    NONE,
    ZERO,
    At,
    Swaps,
    Typed,
    evaluate,
    gains,
    part,
    swaps,
)
from beam_csm.search.improver import NEWEST, TINY
from beam_csm.search.thresholds import ROUNDING, bars, frees_enough, has_idle, sift


class Search(NamedTuple):
    """An `Improver`.

    Attributes:
        locked: by row.
    """

    size: int
    min_gain: float
    has_plateaus: bool
    locked: Mask


@part
def span(start: int, stop: int) -> Integers:
    rows = np.empty(stop - start, np.int64)
    for place in range(stop - start):
        rows[place] = start + place
    return rows


@part
def changed(members: Integers, slot: int, row: int) -> Integers:
    """Without this slot and with this row at the end. Either may be −1."""
    rows, count = np.empty(len(members) + 1, np.int64), 0
    for place in range(len(members)):
        rows[count] = members[place]
        count += place != slot
    rows[count] = row
    return rows[: count + (row >= 0)]


@part
def united(first: Integers, second: Integers, scratch: Mask) -> Integers:
    """`first`, and then what it lacks of `second`. `scratch` is all False, and stays so."""
    rows, count = np.empty(len(first) + len(second), np.int64), len(first)
    for place in range(count):
        rows[place] = first[place]
        scratch[first[place]] = True
    for place in range(len(second)):
        rows[count] = second[place]
        count += not scratch[second[place]]
    for place in range(len(first)):
        scratch[first[place]] = False
    return rows[:count]


@part
def first_largest(values: Floats) -> int:
    best = 0
    for place in range(len(values)):
        if values[place] > values[best]:
            best = place
    return best


@part
def at_least(rows: Integers, values: Floats, bar: float) -> Integers:
    chosen, count = np.empty(len(rows), np.int64), 0
    for place in range(len(rows)):
        chosen[count] = rows[place]
        count += values[place] >= bar
    return chosen[:count]


@part
def gain(f: Typed, at: At, row: int) -> float:
    return gains(f, at, span(row, row + 1))[0]  # type: ignore[no-any-return]


@part
def greedy(f: Typed, at: At, rows: Integers, size: int, parts: float) -> At:
    """Grows a set to `size`, for as long as a row gains more than its value over `parts`."""
    known = gains(f, at, rows)
    while len(rows) and len(at.members) < size:
        best = first_largest(known)
        if known[best] <= max(TOLERANCE * at.value, at.value / parts):
            break
        at, known[best] = evaluate(f, changed(at.members, NONE, rows[best])), 0.0
        # Gains only fall, so only those who could beat the leader are evaluated again.
        bar = max(gain(f, at, rows[first_largest(known)]) - TOLERANCE * at.value, TINY)
        present, count = gains(f, at, at_least(rows, known, bar)), 0
        for place in range(len(rows)):
            if known[place] >= bar:
                known[place] = present[count]
                count += 1
    return at


@part
def moves(f: Typed, at: At, search: Search, rows: Integers) -> Swaps:
    """What each row's best move gains, or 0; and the slot it takes, or −1 for a new one."""
    size, noise = len(at.members), TOLERANCE * at.value
    if size < search.size:
        changes, slots = gains(f, at, rows), np.empty(len(rows), np.int64)
        for place in range(len(rows)):
            changes[place], slots[place] = changes[place] * (changes[place] > noise), -1
        return changes, slots

    removable = np.empty(size, np.bool_)
    for slot in range(size):
        removable[slot] = not search.locked[at.members[slot]]
    mean = at.value / search.size
    needed, least, surplus = bars(f.singletons, at.members, removable, mean, search.min_gain, noise)
    if search.has_plateaus and not has_idle(at.losses, removable, noise):
        least = -ROUNDING * at.value
    else:
        surplus = np.inf
    changes, slots = swaps(f, at, rows, removable, least)
    for place in sift(f.singletons, at.members, needed, surplus, rows, changes, slots):
        others, count, freed = removable.copy(), ZERO, 0.0
        while slots[place] >= 0 and not frees_enough(count, freed, size, at.value):
            slot = swaps(f, at, rows[place : place + 1], others, least)[1][0]
            if slot >= 0:
                others[slot], count, freed = False, count + 1, freed + at.losses[slot]
            else:
                changes[place], slots[place] = 0.0, -1
    return changes, slots


@part
def improve(
    f: Typed, at: At, search: Search, rows: Integers, budget: int, settled: bool
) -> tuple[At, bool, int]:
    """As `Improver.improve`, and also returns how many moves it made."""
    shortlist = rows[max(len(rows) - (1 if settled else NEWEST), 0) :]
    exhaustive, made = settled or len(rows) <= NEWEST, 0
    while made < budget and len(rows):
        changes, slots = moves(f, at, search, shortlist)
        useful = at_least(shortlist, changes, TINY)
        if len(useful):
            best = first_largest(changes)
            moved = evaluate(f, changed(at.members, slots[best], shortlist[best]))
            if changes[best] > TINY and moved.value <= at.value:
                return at, True, made
            at, made = moved, made + 1
        elif exhaustive:
            return at, True, made
        exhaustive = len(useful) <= 1
        shortlist = rows if exhaustive else useful
    return at, False, made


@loop
def _filled(f: Typed, members: Integers, rows: Integers, size: int) -> Integers:
    return greedy(f, evaluate(f, members), rows, size, np.inf).members


def filled_greedily(start: Evaluation, rows: Integers, size: int) -> Evaluation | None:
    """None if the objective has no typed form."""
    if not len(rows) or not is_typed(objective := start.objective, size):
        return None
    arrays = as_rows(start.members), np.ascontiguousarray(rows, np.int64)
    return objective.evaluate(_filled(typed(objective), *arrays, size).tolist())
