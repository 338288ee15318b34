"""The upper bound on the optimum that each snapshot carries."""

import math

from beam_csm.engine.eviction.evicted import Evicted
from beam_csm.jit.arrays import places_above, row_range
from beam_csm.jit.jitable import jitable
from beam_csm.objectives.base import Evaluation, sum_of_largest

_ROUNDING = 1e-12


def upper_bound(solution: Evaluation, evicted: Evicted, k: int) -> float:
    """No k events seen so far are worth more. It depends on no earlier snapshot."""
    objective, achieved = solution.objective, solution.value * (1 + _ROUNDING)
    bound = sum_of_largest(k, objective.singletons, evicted.singletons)
    try:
        bound = min(bound, objective.ceiling() + evicted.joint_gain)
        if bound > achieved:
            remembered = evicted.singletons, evicted.summary
            bound = min(bound, objective.bound(k, solution.members, *remembered))
    except Exception:  # A user's function that fails on some set leaves the looser bound.
        if not objective.may_fail:
            raise
    return allowing_for_rounding(bound, solution.value)


@jitable
def is_surely_optimal(solution: Evaluation, k: int) -> bool:
    """A quick test for the two cases in which `upper_bound` is plainly the solution's value.

    Either no row adds anything, or the members are the k best alone and lose nothing together.
    """
    singletons, members = solution.objective.singletons, solution.member_rows
    if not len(places_above(solution.gains(row_range(0, len(singletons))), 0.0)):
        return True
    total, lightest, heavier = 0.0, math.inf, 0
    for row in members:
        total, lightest = total + singletons[row], min(lightest, singletons[row])
    for row in members:
        heavier += singletons[row] > lightest
    are_best = len(members) == k and heavier == len(places_above(singletons, lightest))
    return are_best and total <= solution.value * (1 + _ROUNDING / 2)


def allowing_for_rounding(bound: float, value: float) -> float:
    if bound <= value * (1 + _ROUNDING):
        return value
    return float(bound) if float(bound).is_integer() else bound * (1 + _ROUNDING)
