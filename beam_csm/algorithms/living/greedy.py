"""Greedy from the pins on, under caps and a budget.

Under a budget, greedy by gain spends it on a few large events, and greedy by gain for cost can miss
one event that is worth more than all the small ones. So both run, and the better set is taken.
"""

from dataclasses import dataclass

import numpy as np

from beam_csm.algorithms.living.budget import Budget, room_left
from beam_csm.algorithms.living.caps import rule_out_full_groups
from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.arrays import place_of_largest
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel, kernel_over_objectives
from beam_csm.objectives.base import TOLERANCE, Evaluation, Objective, as_rows
from beam_csm.objectives.forms import compiled_form, evaluate, evaluate_later
from beam_csm.search.greedy import gains_never_rise, greedy, update_gains

_NO_ROWS, _NO_COLUMNS = as_rows(()), np.empty((0, 0), np.int64)
_NO_BUDGET = Budget(0.0, np.empty(0))
_AMPLE_SLOTS = 1000  # times k, so that a slot counts for next to nothing, and yet no share is 0


def greedy_sets(
    objective: Objective,
    rows: Integers,
    k: int,
    budget: Budget | None,
    pins: Integers = _NO_ROWS,
    rule_columns: Integers = _NO_COLUMNS,
    caps: Integers = _NO_ROWS,
) -> list[Evaluation]:
    """Greedy's set by gain, and under a budget those by gain for cost."""
    form = compiled_form(objective, k)
    if form and not (budget or len(pins) or len(caps)):
        return [greedy(evaluate_later(objective, _NO_ROWS), rows, k)]

    def by_gain_for(shares: Floats) -> Evaluation:
        arguments = rows, k, budget or _NO_BUDGET, pins, rule_columns, caps, shares
        if form:
            return evaluate(objective, _greedy_compiled(form, *arguments))
        return _greedy(objective, *arguments)

    found = [by_gain_for(np.ones(len(objective)))]
    if budget:
        found.append(by_gain_for(budget.shares(_AMPLE_SLOTS * k)))
        if len(found[-1].members) == k:  # Slots are scarce too.
            found.append(by_gain_for(budget.shares(k)))
    return found


def best_of(sets: list[Evaluation]) -> Evaluation:
    return max(sets, key=lambda each: each.value)


@kernel_over_objectives
def _greedy_compiled(
    form: Objective,
    rows: Integers,
    k: int,
    budget: Budget,
    pins: Integers,
    rule_columns: Integers,
    caps: Integers,
    shares: Floats,
) -> Integers:
    return _greedy(form, rows, k, budget, pins, rule_columns, caps, shares).member_rows


@jitable
@dataclass
class _GainsForShares:
    """As much of an evaluation as `update_gains` uses, with each gain divided by a row's share."""

    solution: Evaluation
    shares: Floats
    value: float

    def gains(self, rows: Integers) -> Floats:
        return _divided(self.solution.gains(rows), self.shares, rows)


@jitable
def _greedy(
    objective: Objective,
    rows: Integers,
    k: int,
    budget: Budget,
    pins: Integers,
    rule_columns: Integers,
    caps: Integers,
    shares: Floats,
) -> Evaluation:
    current, is_exact = evaluate(objective, pins), gains_never_rise(objective)
    known = _divided(current.gains(rows), shares, rows)
    for pin in pins:
        rule_out_full_groups(rule_columns, caps, pins, int(pin), rows, known)
    _rule_out_too_costly(budget, pins, rows, known)
    while len(current.member_rows) < k and len(rows):
        best = place_of_largest(known, False)
        if known[best] * shares[rows[best]] <= TOLERANCE * current.value:
            break
        current, known[best] = current.plus(int(rows[best])), 0.0
        rule_out_full_groups(rule_columns, caps, current.member_rows, rows[best], rows, known)
        _rule_out_too_costly(budget, current.member_rows, rows, known)
        if known[place_of_largest(known, False)] > 0:
            update_gains(_GainsForShares(current, shares, current.value), rows, known, is_exact)  # type: ignore[arg-type]
    return current


@kernel
def _divided(gains: Floats, shares: Floats, rows: Integers) -> Floats:
    quotients = np.empty(len(rows))
    for place in range(len(rows)):
        quotients[place] = gains[place] / shares[rows[place]]
    return quotients


@kernel
def _rule_out_too_costly(budget: Budget, members: Integers, rows: Integers, gains: Floats) -> None:
    if len(budget.costs):
        room = room_left(budget, members)
        for place in range(len(rows)):
            gains[place] *= budget.costs[rows[place]] <= room
