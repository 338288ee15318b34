"""Greedy maximisation with lazy evaluation.

Greedy adds the row of largest gain, the first among equals, for as long as one gains. Gains only
fall as the set grows, so a row whose last known gain is below another's present gain is not
evaluated again.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.arrays import ascending, place_of_largest, take, union
from beam_csm.jit.jitable import compiled_as, jitable
from beam_csm.jit.kernels import kernel, kernel_over_objectives
from beam_csm.objectives.base import TOLERANCE, Evaluation, Objective, as_rows
from beam_csm.objectives.forms import compiled_form, evaluate, evaluate_later

# After each pick, the first rows to be evaluated again are those near the largest known gain.
_MOST_LEADERS, _LEADING_SHARE = 64, 0.8
_FEW_PER_MEMBER = 16


@jitable
@compiled_as(lambda start, candidates, size: grow(start, candidates, size, math.inf, 0.0))
def greedy(start: Evaluation, candidates: Integers, size: int) -> Evaluation:
    """Fills `start` to at most `size` members, in compiled code if the objective allows."""
    if not (len(candidates) and (form := compiled_form(start.objective, size))):
        return grow(start, candidates, size, math.inf, 0.0)
    rows, members = np.ascontiguousarray(candidates, np.int64), start.member_rows
    if form.has_plateaus and not len(members) and len(rows) > 4 * (few := _FEW_PER_MEMBER * size):
        # The rows that are worth most alone often make all the picks, with no pass over the rest.
        least = np.partition(alone := form.singletons[rows], -few)[-few]
        members = _grow_compiled(form, members, rows[alone > least], size, least)
    return evaluate_later(start.objective, _grow_compiled(form, members, rows, size, 0.0))


@kernel_over_objectives
def _grow_compiled(
    form: Objective, members: Integers, candidates: Integers, size: int, least: float
) -> Integers:
    return grow(evaluate(form, members), candidates, size, math.inf, least).member_rows


@jitable
def grow(
    start: Evaluation, candidates: Integers, size: int, divisor: float, least: float
) -> Evaluation:
    """Fills `start` to at most `size`, while a row gains more than `least` and f(S) / `divisor`."""
    if len(start.member_rows) >= size or not len(candidates):
        return start
    current, known = start, start.gains(candidates)
    while True:
        best = place_of_largest(known, False)
        if known[best] <= max(TOLERANCE * current.value, current.value / divisor, least):
            return current
        current, known[best] = current.plus(int(candidates[best])), 0.0
        if len(current.member_rows) >= size:
            return current
        update_gains(current, candidates, known, gains_never_rise(current.objective))


def greedy_picks(start: Evaluation, candidates: Integers) -> Iterator[tuple[Evaluation, float]]:
    """Yields the set after each pick, and that pick's gain."""
    current, known = start, start.gains(candidates)
    while len(known) and known[best := int(known.argmax())] > TOLERANCE * current.value:
        gain, known[best] = float(known[best]), 0.0
        current = current.plus(int(candidates[best]))
        yield current, gain
        update_gains(current, candidates, known, False)


@jitable
def update_gains(current: Evaluation, candidates: Integers, known: Floats, is_exact: bool) -> None:
    """Lowers known gains to the present ones, until the largest of all is a present one.

    If gains are exact and never rise, it is enough that the first of the largest is a present one.
    """
    leaders = _leaders(known)
    present = current.gains(take(candidates, leaders))
    rivals = _rivals(known, leaders, present, TOLERANCE * current.value, is_exact)
    _put(known, rivals, current.gains(take(candidates, rivals)))


@jitable
@compiled_as(lambda form: form.has_plateaus)
def gains_never_rise(objective: Objective) -> bool:
    """Not even by rounding. That is so of coverage, the only compiled form that has many ties."""
    return False


@kernel
def _leaders(known: Floats) -> Integers:
    least = _LEADING_SHARE * known[place_of_largest(known, False)]
    places, count = np.empty(_MOST_LEADERS, np.int64), 0
    for place in range(len(known)):
        if known[place] >= least and count < _MOST_LEADERS:
            places[count], count = place, count + 1
    return places[:count]


@kernel
def _rivals(
    known: Floats, leaders: Integers, present: Floats, slack: float, is_exact: bool
) -> Integers:
    """Notes the leaders' present gains, and returns the places of others that may beat them."""
    best, winner = 0.0, len(known)
    for index in range(len(leaders)):
        winner = leaders[index] if present[index] > best else winner
        best, known[leaders[index]] = max(best, present[index]), 0.0
    least, places, count = max(best - slack, 0.0), np.empty(len(known), np.int64), 0
    for place in range(len(known)):
        places[count] = place
        # A later row loses a tie, so it is a rival only if it may gain more.
        count += known[place] > (best if is_exact and place > winner else least)
    _put(known, leaders, present)
    return places[:count]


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
    ordered = in_greedy_order(evaluate_later(objective, as_rows(())), as_rows(rows))
    return with_gains(ordered.members, ordered.prefix_values().tolist())


@jitable
def in_greedy_order(empty: Evaluation, rows: Integers) -> Evaluation:
    """The set of these rows. Those that add nothing come last, in the order given."""
    picked = greedy(empty, ascending(rows), len(rows))
    if len(picked.member_rows) == len(rows):
        return picked
    return evaluate(empty.objective, union(picked.member_rows, rows))


def with_gains(rows: Sequence[int], prefix_values: list[float]) -> list[tuple[int, float]]:
    steps = zip(rows, prefix_values, [0.0, *prefix_values], strict=False)
    return [(row, after - before if after > before else 0.0) for row, after, before in steps]
