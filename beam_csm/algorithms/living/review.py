"""Finds out whether local search has come to rest behind greedy, and walks to greedy's set.

Single swaps can rest far behind it where many of them tie, and under several tight caps, where a
newcomer needs two members to leave and a third event to take the room that is left. The walk adds
one of greedy's members at a time, so that it keeps to the bound on changes.
"""

import math
from dataclasses import replace

import numpy as np

from beam_csm.algorithms.living import caps
from beam_csm.algorithms.living.improver import CappedImprover, average_value
from beam_csm.algorithms.living.pace import Pace, allowed_at
from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.arrays import place_of_largest
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel_over_objectives
from beam_csm.objectives.base import TOLERANCE, Evaluation, Objective
from beam_csm.objectives.forms import compiled_form, evaluate
from beam_csm.search.greedy import update_gains


def greedy_under_rules(
    objective: Objective, improver: CappedImprover, rows: Integers
) -> Evaluation:
    """Greedy over these rows, from their pins and under the caps."""
    arguments = (
        rows[improver.locked[rows]],
        rows,
        improver.size,
        improver.rule_columns,
        improver.caps,
    )
    if form := compiled_form(objective, improver.size):
        return evaluate(objective, _greedy_compiled(form, *arguments))
    return _greedy(objective, *arguments)


@kernel_over_objectives
def _greedy_compiled(
    form: Objective, pins: Integers, rows: Integers, k: int, rule_columns: Integers, most: Integers
) -> Integers:
    return _greedy(form, pins, rows, k, rule_columns, most).member_rows


@jitable
def _greedy(
    objective: Objective,
    pins: Integers,
    rows: Integers,
    k: int,
    rule_columns: Integers,
    most: Integers,
) -> Evaluation:
    current = evaluate(objective, pins)
    known: Floats = current.gains(rows)
    for pin in pins:
        caps.rule_out_full_groups(rule_columns, most, pins, int(pin), rows, known)
    while len(current.member_rows) < k and len(rows):
        best = place_of_largest(known, False)
        if known[best] <= TOLERANCE * current.value:
            break
        current, known[best] = current.plus(int(rows[best])), 0.0
        caps.rule_out_full_groups(rule_columns, most, current.member_rows, rows[best], rows, known)
        if known[place_of_largest(known, False)] > 0:
            update_gains(current, rows, known)
    return current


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
