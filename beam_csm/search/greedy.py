"""Greedy maximisation with lazy evaluation.

Greedy adds the row of largest gain, the first among equals, for as long as one gains. Gains only
fall as the set grows, so a row whose last known gain is below another's present gain is not
evaluated again.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.arrays import place_of_largest, places_above, take
from beam_csm.jit.jitable import compiled_as, jitable
from beam_csm.jit.kernels import kernel, kernel_over_objectives
from beam_csm.objectives.base import TOLERANCE, Evaluation, Objective, as_rows
from beam_csm.objectives.forms import compiled_form, evaluate, evaluate_later

# After each pick, the first rows to be evaluated again are those near the largest known gain.
_MOST_LEADERS, _LEADING_SHARE = 64, 0.8


@jitable
@compiled_as(lambda start, candidates, size: grow(start, candidates, size, math.inf))
def greedy(start: Evaluation, candidates: Integers, size: int) -> Evaluation:
    """Fills `start` to at most `size` members, in compiled code if the objective allows."""
    if len(candidates) and (form := compiled_form(start.objective, size)):
        rows = np.ascontiguousarray(candidates, np.int64)
        return evaluate_later(start.objective, _grow_compiled(form, start.member_rows, rows, size))
    return grow(start, candidates, size, math.inf)


@kernel_over_objectives
def _grow_compiled(form: Objective, members: Integers, candidates: Integers, size: int) -> Integers:
    return grow(evaluate(form, members), candidates, size, math.inf).member_rows


@jitable
def grow(start: Evaluation, candidates: Integers, size: int, divisor: float) -> Evaluation:
    """Fills `start` to at most `size` members, while a row gains more than f(S) / `divisor`."""
    if len(start.member_rows) >= size or not len(candidates):
        return start
    current, known = start, start.gains(candidates)
    while True:
        best = place_of_largest(known, False)
        if known[best] <= max(TOLERANCE * current.value, current.value / divisor):
            return current
        current, known[best] = current.plus(int(candidates[best])), 0.0
        if len(current.member_rows) >= size:
            return current
        update_gains(current, candidates, known)


def greedy_picks(start: Evaluation, candidates: Integers) -> Iterator[tuple[Evaluation, float]]:
    """Yields the set after each pick, and that pick's gain."""
    current, known = start, start.gains(candidates)
    while len(known) and known[best := int(known.argmax())] > TOLERANCE * current.value:
        gain, known[best] = float(known[best]), 0.0
        current = current.plus(int(candidates[best]))
        yield current, gain
        update_gains(current, candidates, known)


@jitable
def update_gains(current: Evaluation, candidates: Integers, known: Floats) -> None:
    """Lowers known gains to the present ones, until the largest of all is a present one."""
    leaders = _leaders(known)
    present = current.gains(take(candidates, leaders))
    rivals = _rivals(known, leaders, present, TOLERANCE * current.value)
    _put(known, rivals, current.gains(take(candidates, rivals)))


@kernel
def _leaders(known: Floats) -> Integers:
    least = _LEADING_SHARE * known[place_of_largest(known, False)]
    places, count = np.empty(_MOST_LEADERS, np.int64), 0
    for place in range(len(known)):
        if known[place] >= least and count < _MOST_LEADERS:
            places[count], count = place, count + 1
    return places[:count]


@kernel
def _rivals(known: Floats, leaders: Integers, present: Floats, slack: float) -> Integers:
    """Notes the leaders' present gains, and returns the places of others that may beat them."""
    best = 0.0
    for index in range(len(leaders)):
        best, known[leaders[index]] = max(best, present[index]), 0.0
    places = places_above(known, max(best - slack, 0.0))
    _put(known, leaders, present)
    return places


@kernel
def _put(known: Floats, places: Integers, gains: Floats) -> None:
    for index in range(len(places)):
        known[places[index]] = gains[index]


def ranked(objective: Objective, members: Iterable[int]) -> list[tuple[int, float]]:
    """The members in greedy order, each with what it adds to those before it."""
    rows = sorted(members)
    if objective.is_additive:
        scores = zip(rows, objective.singletons[rows].tolist(), strict=True)
        return sorted(scores, key=lambda pair: -pair[1])
    picked = greedy(evaluate_later(objective, as_rows(())), as_rows(rows), len(rows))
    order = tuple(dict.fromkeys([*picked.members, *rows]))
    whole = picked if order == picked.members else objective.evaluate(order)
    values = [0.0, *whole.prefix_values().tolist()]
    return [(row, max(values[n + 1] - values[n], 0.0)) for n, row in enumerate(order)]
