"""The upper bound on the optimum that each snapshot carries."""

from beam_csm.engine.eviction.evicted import Evicted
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


def allowing_for_rounding(bound: float, value: float) -> float:
    if bound <= value * (1 + _ROUNDING):
        return value
    return float(bound) if float(bound).is_integer() else bound * (1 + _ROUNDING)
