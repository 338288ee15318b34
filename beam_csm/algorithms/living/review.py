"""Walks to greedy's set, when a review finds that local search has come to rest behind it.

Single swaps can rest far behind where many of them tie; under several tight caps, where a newcomer
needs two members to leave and a third event to take the room that is left; and under a budget,
where several small events are worth more than one large member. The walk adds one of greedy's
members at a time, so that it keeps to the bound on changes.
"""

import math
from dataclasses import replace

import numpy as np

from beam_csm.algorithms.living.improver import CappedImprover, average_value
from beam_csm.algorithms.living.pace import Pace, allowed_at
from beam_csm.events.columns import Integers
from beam_csm.objectives.base import Evaluation


def walk(
    solution: Evaluation, improver: CappedImprover, target: Integers, missing: Integers
) -> Evaluation:
    """Adds these rows of the target, in place of the cheapest members that are not in it.

    The target must keep to the rules and hold every living pin, so that there always are such.
    """
    locked = improver.locked.copy()
    locked[target] = True
    walker = replace(improver, locked=locked)
    for row in missing.tolist():
        solution = walker.without_cheapest(walker.with_room_made(solution, row))
    return solution


def part_within_pace(
    solution: Evaluation, improver: CappedImprover, target: Integers, pace: Pace
) -> Evaluation:
    """The best set on the way to the target that the pace allows now.

    A walk may lose before it gains, so under a pace it must not stop half-way to wait.
    """
    best = reached = solution
    for row in target[~solution.is_member(target)]:
        reached = walk(reached, improver, target, row[None])
        if allowed_at(pace, reached.member_rows, math.inf) > pace.now:
            break
        gain = (reached.value - solution.value) / average_value(solution)
        if reached.value > best.value and allowed_at(pace, reached.member_rows, gain) <= pace.now:
            best = reached
    return best


def still_possible(target: Integers, improver: CappedImprover, living: Integers) -> Integers:
    """The target's living rows, or none if a pin has come since it was chosen."""
    target = target[np.isin(target, living)]
    has_every_pin = np.count_nonzero(improver.locked[target]) == np.count_nonzero(
        improver.locked[living]
    )
    return target if has_every_pin else target[:0]
