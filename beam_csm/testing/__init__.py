"""Helpers for your own tests: matchers, an oracle check, offline solvers and hard instances."""

from beam_csm.testing.hard_instances import lifted_family, perfect_alignment
from beam_csm.testing.lifetimes import nothing_dead, pace_holds
from beam_csm.testing.matchers import (
    budget_holds,
    caps_hold,
    deltas_apply_in_order,
    final_solution_is,
    recourse_at_most,
    size_at_most,
    value_at_least,
)
from beam_csm.testing.offline import best_value, run_greedy, run_routine
from beam_csm.testing.oracle_contract import check_oracle

__all__ = [
    "best_value",
    "budget_holds",
    "caps_hold",
    "check_oracle",
    "deltas_apply_in_order",
    "final_solution_is",
    "lifted_family",
    "nothing_dead",
    "pace_holds",
    "perfect_alignment",
    "recourse_at_most",
    "run_greedy",
    "run_routine",
    "size_at_most",
    "value_at_least",
]
