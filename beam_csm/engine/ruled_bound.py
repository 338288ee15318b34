"""An upper bound on the best set that holds every pin and keeps to the caps."""

from collections.abc import Sequence

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.events.rules import GROUPS, KIND, PIN
from beam_csm.objectives.base import Evaluation, sum_of_largest


def ruled_bound(
    solution: Evaluation, rule_columns: Integers, caps: Sequence[int], evicted: Floats, k: int
) -> float:
    """For any S with the pins in it: f(S), plus the largest gains against S that there is room for.

    All rows are alive. `evicted` has the values alone of other living events, of any group.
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
    return min(bounds)


def places_in_groups(groups: Integers) -> Integers:
    """For each entry, how many of its group come before it."""
    order = groups.argsort(kind="stable")
    places: Integers = np.arange(len(groups)) - groups[order].searchsorted(groups[order])
    return places[order.argsort()]
