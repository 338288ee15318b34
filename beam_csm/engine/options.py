"""The options of a selection, checked, and the algorithm that they lead to."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from beam_csm import checks
from beam_csm.algorithms.base import Algorithm
from beam_csm.algorithms.check_point.filled import FilledCheckPoint
from beam_csm.algorithms.check_point.one_tick import OneTickCheckPoint
from beam_csm.algorithms.check_point.plan import Plan, best_plan, changes_for, paper_plan
from beam_csm.algorithms.check_point.textbook import CheckPoint
from beam_csm.algorithms.encompassing_set import EncompassingSet
from beam_csm.algorithms.guarded_swap import GuardedSwap
from beam_csm.algorithms.living.pace import Pace
from beam_csm.algorithms.living.search import Living
from beam_csm.algorithms.swapping import Swapping
from beam_csm.algorithms.top_k import TopK
from beam_csm.errors import OptionError
from beam_csm.events.extraction.fields import BadValueError
from beam_csm.events.extraction.times import as_micros
from beam_csm.events.rules import Rules
from beam_csm.limits import MAX_K
from beam_csm.objectives.base import Objective
from beam_csm.options import checked
from beam_csm.routines.base import Draws, Routine
from beam_csm.routines.local_search import LocalSearch
from beam_csm.routines.registry import find_routine

DEFAULT_EPSILON = 0.1
DEFAULT_MIN_GAIN = 0.05

_BASELINES: dict[str, type[Swapping] | type[EncompassingSet]] = {
    "swapping": Swapping,
    "encompassing-set": EncompassingSet,
}


@dataclass(frozen=True)
class Decision:
    """What runs, why, and what it guarantees. Only Check-Point has the last three fields."""

    algorithm: str
    floor: float
    max_changes: int
    reason: str
    routine: Routine | None = None
    alpha: float | None = None
    plan: Plan | None = None


class Options:
    """Has `k`, `rules`, and an attribute for each option that `beam_csm.options` declares."""

    def __init__(self, k: int, max_changes: int | None = None, **given: Any) -> None:
        self.k = checks.whole("k", k, most=MAX_K)
        vars(self).update(checked({"max_changes": max_changes, **given}))
        self.sets_min_gain = given.get("min_gain") is not None
        self.min_gain: float = self.min_gain if self.sets_min_gain else DEFAULT_MIN_GAIN
        self.rules = self._rules()
        self._decisions: dict[bool, Decision] = {}
        self._check_together()

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def moment(self, name: str, value: Any) -> int:
        """A time that the caller gave, in microseconds."""
        try:
            return as_micros(value, self.time_format)
        except BadValueError as error:
            raise OptionError(f"{name} {error}") from None

    def _rules(self) -> Rules:
        return Rules(
            self.relevance,
            self.half_life and round(self.half_life * 1e6),
            self.max_age and round(self.max_age * 1e6),
            self.age_from,
            None if self.until is None else self.moment("until", self.until),
            self.upsert,
            self.delete_when,
            tuple((self.caps or {}).items()),
            self.pin_when,
            self.time_format,
            self.ban_when,
            max_swaps=self.max_swaps,
            cost=self.cost,
            budget=self.budget,
        )

    @property
    def _pace(self) -> Pace | None:
        if self.max_swaps is None:
            return None
        most, seconds = checks.count_and_seconds("max_swaps", self.max_swaps)
        return Pace(most, round(seconds * 1e6))

    def _check_together(self) -> None:
        if self.epsilon is not None and self.max_changes is not None:
            raise OptionError("give max_changes or epsilon, not both: each sets the other")
        find_routine(self.routine)
        if self.algorithm not in ("auto", "check-point"):
            if self.textbook:
                raise OptionError(f"textbook applies to check-point, not to {self.algorithm}")
            if self.routine != "local-search":
                raise OptionError(f"routine applies to check-point, not to {self.algorithm}")
        asks_for_one = self.algorithm != "auto" or self.textbook or self.routine != "local-search"
        if asks_for_one and self.rules.living:
            name = "check-point" if self.algorithm == "auto" else self.algorithm
            raise OptionError(
                f"{name} cannot keep to {' or '.join(self.rules.living)}, since it is for events "
                "that only arrive and compete freely. Leave out algorithm, routine and textbook"
            )

    def decide(self, is_coverage: bool) -> Decision:
        if is_coverage not in self._decisions:  # Planning is linear in k, and every key asks.
            self._decisions[is_coverage] = _decide(self, is_coverage and not self.rules.weighted)
        return self._decisions[is_coverage]

    def min_gain_for(self, objective: Objective) -> float:
        """A score is the exact top k, unless fewer changes are asked for."""
        return 0.0 if objective.is_additive and not self.sets_min_gain else self.min_gain

    def start(self, decision: Decision, objective: Objective, draws: Draws) -> Algorithm:
        k, changes, min_gain = self.k, decision.max_changes, float(self.min_gain_for(objective))
        changes = min(changes, 2**62)  # Compiled code has no larger integers.
        if self.rules.living:
            caps = [most for _, most in self.rules.caps]
            return Living(objective, k, changes, min_gain, caps, self._pace, self.budget)
        if decision.algorithm in _BASELINES:
            return _BASELINES[decision.algorithm](objective, k)
        is_default = not self.textbook and isinstance(decision.routine, LocalSearch | None)
        if is_default and objective.is_additive and min_gain == 0:
            return TopK(objective, k, changes)
        if decision.plan and decision.routine:
            parts = objective, decision.plan, decision.routine, draws
            if self.textbook:
                return CheckPoint(*parts)
            is_usual = self.routine == LocalSearch.name and decision.plan.sub_block == 1
            return (OneTickCheckPoint if is_usual else FilledCheckPoint)(*parts, changes, min_gain)
        return GuardedSwap(objective, k, changes, min_gain)


def _decide(options: Options, is_coverage: bool) -> Decision:
    k, name = options.k, options.algorithm
    changes = options.max_changes or changes_for(options.epsilon or DEFAULT_EPSILON)
    if living := options.rules.living:
        return Decision("living", 0.0, changes, f"no other keeps to {' and '.join(living)}")
    if name in _BASELINES:
        return Decision(name, _BASELINES[name].floor(k), 1, "it was asked for")
    guarded_floor = GuardedSwap.floor(k)
    if name == "guarded-swap":
        return Decision(name, guarded_floor, changes, "it was asked for")
    is_free = name == "auto" and not options.textbook
    if is_free and changes == 1 and k > 1:
        reason = "check-point needs at least 2 changes per event"
        return Decision("guarded-swap", guarded_floor, changes, reason)

    routine = find_routine(options.routine, options.min_gain, options.textbook)

    def alpha(size: int) -> float:
        return routine.guarantee(size, is_coverage)

    if options.max_changes:
        plan = best_plan(k, changes, alpha)
    else:
        plan = paper_plan(k, options.epsilon or DEFAULT_EPSILON, alpha)
    floor = plan.floor(alpha(plan.size))
    if not is_free:
        reason = "it was asked for" if name == "check-point" else "textbook mode was asked for"
    elif floor > guarded_floor:
        reason = f"its floor is above guarded-swap's {guarded_floor:.3f}"
    else:
        reason = f"its floor is above check-point's {floor:.3f}"
        return Decision("guarded-swap", guarded_floor, changes, reason)
    return Decision("check-point", floor, changes, reason, routine, alpha(plan.size), plan)
