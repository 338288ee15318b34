"""An upper bound on the best set that holds every pin and keeps to the caps and the budget."""

from collections.abc import Sequence

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.events.rules import GROUPS, KIND, PIN, costs_in
from beam_csm.objectives.base import Evaluation, sum_of_largest

_ROUNDING = 1e-12  # of the budget, so that no set is left out for an error in its sum of costs
_NO_COSTS = np.empty(0)


def ruled_bound(
    solution: Evaluation,
    rule_columns: Integers,
    caps: Sequence[int],
    evicted: Floats,
    k: int,
    budget: float | None = None,
    evicted_costs: Floats = _NO_COSTS,
) -> float:
    """For any S with the pins in it: f(S), plus the largest gains against S that there is room for.

    All rows are alive. `evicted` has the values alone of other living events, of any group, and
    `evicted_costs` the least that they cost.
    """
    rows, is_pin = np.arange(len(rule_columns)), rule_columns[:, KIND] == PIN
    if not (room := k - int(is_pin.sum())):
        return solution.value
    bounds = []
    for base in (solution.objective.evaluate(rows[is_pin].tolist()), solution):
        gains = np.where(is_pin, 0.0, base.gains(rows))
        first_come = np.lexsort((-gains, ~is_pin))
        allowed = [
            first_come[places_in_groups(rule_columns[first_come, column]) < most]
            for column, most in enumerate(caps, GROUPS)
        ]
        bounds += [base.value + sum_of_largest(room, gains[a], evicted) for a in allowed or [rows]]
        if budget is not None:
            costs = costs_in(rule_columns)
            left = budget * (1 + _ROUNDING) - costs[is_pin].sum()
            items = np.append(gains, evicted), np.append(costs, evicted_costs)
            bounds.append(base.value + fractional_knapsack(*items, left))
    return min(bounds)


def fractional_knapsack(values: Floats, costs: Floats, budget: float) -> float:
    """The most value within the budget, if a part of an item may be taken for part of its cost."""
    values, costs = values[values > 0], costs[values > 0]
    with np.errstate(divide="ignore"):  # Unlike a quotient, this cannot overflow.
        order = (np.log(costs) - np.log(values)).argsort()
    spent, gained = (np.append(0.0, column[order].cumsum()) for column in (costs, values))
    if (whole := int(spent.searchsorted(budget, "right")) - 1) == len(order):
        return float(gained[whole])
    return float(
        gained[whole] + (budget - spent[whole]) / costs[order[whole]] * values[order[whole]]
    )


def most_that_fit(costs: Floats, least_evicted_cost: float, k: int, budget: float) -> int:
    """How many members a set within the budget can have, from 1 to k."""
    spent = np.sort(np.append(costs, np.full(k, least_evicted_cost)))[:k].cumsum()
    return max(int(spent.searchsorted(budget * (1 + _ROUNDING), "right")), 1)


def places_in_groups(groups: Integers) -> Integers:
    """For each entry, how many of its group come before it."""
    order = groups.argsort(kind="stable")
    places: Integers = np.arange(len(groups)) - groups[order].searchsorted(groups[order])
    return places[order.argsort()]
