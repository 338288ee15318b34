"""Local search over events that expire, change, are deleted, or fall under other rules.

No rule with few changes has a useful floor here: delete the member that held all the value, and
the optimum needs k new ones. So this is the improver alone, and the certificate speaks for it. With
no move left and nothing evicted, the solution is worth 1/(2 + δ) of the optimum, under one cap too.

A step first does what the rules demand: a row that has died leaves, its new version takes its
place, and a pin comes in. What is left of `max_changes` goes to the best moves that are allowed.

When a member that was worth many has gone, one step may leave the shelf far short of what it could
be. If events have times, it then *refills* by steps of its own, without waiting for more events.
Under a pace it does so for any move that is left, at the time when the pace allows it.

The stream knows the ids. It passes a table of steps, which says what row each event replaces.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_csm.algorithms.base import Algorithm, Rows, State
from beam_csm.algorithms.changes import (
    ARRIVAL,
    NO_ROW,
    REFILL,
    ChangeLog,
    Changes,
    changes_in,
    empty_log,
)
from beam_csm.algorithms.living.budget import Budget
from beam_csm.algorithms.living.caps import has_full_group
from beam_csm.algorithms.living.greedy import best_of, greedy_sets
from beam_csm.algorithms.living.improver import CappedImprover
from beam_csm.algorithms.living.pace import Pace, after_step, allowed_at, before_step, with_members
from beam_csm.algorithms.living.review import part_within_pace, still_possible, walk
from beam_csm.events.columns import Integers, Mask
from beam_csm.events.rules import END, FOREVER, GROUPS, KIND, PIN, costs_in
from beam_csm.jit.arrays import index_of, place_of_largest, replaced
from beam_csm.jit.jitable import compiled_as, jitable
from beam_csm.jit.kernels import kernel, kernel_over_objectives
from beam_csm.objectives.base import Evaluation, Objective, as_rows
from beam_csm.objectives.forms import compiled_form, evaluate, evaluate_later
from beam_csm.objectives.swaps import no_swaps
from beam_csm.search.greedy import ranked
from beam_csm.search.improver import UNLIMITED

STEP_COLUMNS = 5
"""A step has a label for its changes; the microsecond up to which time passes first; an action; and
the old row and the new one that takes its place, either of which may be `NO_ROW`."""
WAIT, REPLACE, RESEND = range(3)
"""The actions. WAIT only lets time pass. RESEND replaces a row by one with other kept fields, which
consumers must be sent, so it counts as an addition even if the member stays."""

REFILL_MICROS = 100_000
"""The pause before each step of a refill."""

LEAST_TOLERATED_LAG = 0.01
"""No review starts a walk for less than this share of greedy's value."""

_SHORTEST_LOOK = 12
_SHORT_BY = 0.5  # A shelf refills if a waiting swap gains this share of an average member's value.


class Living(Algorithm):
    """Keeps a solution among the living rows.

    Attributes:
        held: by row. A row is held from its own step until its id is replaced or deleted. It is
            *alive* while it is held and has not expired.
        settled: no living row improves the solution, or none may before `refill_at`.
        refill_at: when the next step of a refill or a held-back swap is due, or `FOREVER`.
        target: the set that the solution is walking to, if a review has found it lagging.
    """

    def __init__(
        self,
        objective: Objective,
        k: int,
        max_changes: int,
        min_gain: float,
        caps: Sequence[int],
        pace: Pace | None = None,
        budget: float | None = None,
    ) -> None:
        super().__init__(objective)
        self.pace, self._budget = pace, budget
        self.max_changes, self.held = max_changes, np.zeros(0, np.bool_)
        self.improver = CappedImprover(
            k,
            min_gain,
            is_steepest=True,
            caps=np.array(caps, np.int64),
            shortest_look=0 if objective.may_fail else _SHORTEST_LOOK,
        )
        self.settled, self.refill_at, self.target = True, FOREVER, as_rows(())
        self.set_rows(np.empty((0, GROUPS + len(caps)), np.int64), self.held)

    def set_rows(self, rule_columns: Integers, held: Mask) -> None:
        """Must be called when the objective has new rows. Those beyond `held` are not held."""
        self.improver.rule_columns = rule_columns
        self.improver.locked = rule_columns[:, KIND] == PIN
        if self._budget is not None:
            self.improver.budget = Budget.of(self._budget, costs_in(rule_columns))
        self.held = np.concatenate((held, np.zeros(len(rule_columns) - len(held), np.bool_)))

    def living(self, clock: int) -> Integers:
        return _living_rows(self.held, self.improver.rule_columns, clock)

    def living_after(self, steps: Integers) -> Integers:
        """The rows that will be alive once these steps are taken."""
        held, (_, clocks, _, old, new) = self.held.copy(), steps.T
        held[new[new != NO_ROW]], held[old[old != NO_ROW]] = True, False
        return _living_rows(held, self.improver.rule_columns, clocks.item(-1))

    @property
    def next_step_at(self) -> int:
        """When time alone next makes a step: an expiry, or a step of a refill."""
        due = _first_to_expire(self.solution.member_rows, self.improver.rule_columns)[1]
        return min(due, self.refill_at)

    def review(self, clock: int, tolerated_lag: float) -> None:
        """Starts a walk if the solution is more than this share behind greedy."""
        if len(self.target):
            return
        improver, rows = self.improver, self.living(clock)
        rules = rows[improver.locked[rows]], improver.rule_columns, improver.caps
        fresh = best_of(greedy_sets(self.objective, rows, improver.size, improver.budget, *rules))
        pace = before_step(self.pace, clock, NO_ROW, NO_ROW)
        if pace and self.solution.value < (1 - tolerated_lag) * fresh.value:
            fresh = part_within_pace(self.solution, improver, fresh.member_rows, pace)
        if self.solution.value < (1 - tolerated_lag) * fresh.value:
            self.target, self.settled = fresh.member_rows, False
            if clock > -FOREVER:
                self.refill_at = min(self.refill_at, clock + REFILL_MICROS)

    def conform(self, clock: int) -> None:
        """Keeps the best members that new rules allow, and refills. A pin that cannot stay dies."""
        improver, self.held, kept = self.improver, self.held.copy(), as_rows(())
        alive = np.intersect1d(self.solution.member_rows, self.living(clock))
        by_rank = [row for row, _ in ranked(self.objective, alive.tolist())]
        for row in sorted(by_rank, key=lambda row: not improver.locked[row]):
            is_blocked = has_full_group(improver.rule_columns, improver.caps, kept, row)
            is_blocked |= improver.locked[row] and not improver.is_affordable(np.append(kept, row))
            if len(kept) < improver.size and not is_blocked:
                kept = np.append(kept, row)
            elif improver.locked[row]:
                self.held[row] = False
        refill_at = clock + REFILL_MICROS if clock > -FOREVER else FOREVER
        members = improver.without_cheapest(evaluate(self.objective, kept)).members
        changed = {"members": members, "settled": False, "refill_at": refill_at}
        self.restore(self.export(list) | changed, list)
        improver.forget()
        if improver.budget and not self.objective.may_fail:
            self.review(clock, LEAST_TOLERATED_LAG)

    def target_keeps_rules(self) -> bool:
        """For a target that was read from storage."""
        improver, target = self.improver, self.target
        rules = improver.rule_columns, improver.caps
        fits = (
            not has_full_group(*rules, target[:n], row) for n, row in enumerate(target.tolist())
        )
        return len(target) <= improver.size and all(fits) and improver.is_affordable(target)

    def run(self, steps: Integers, most_own_steps: int = UNLIMITED) -> Changes:
        """Takes a table of steps. `most_own_steps` is for a table that only lets time pass."""
        self.held, log, improver = self.held.copy(), empty_log(), self.improver
        form = compiled_form(self.objective, 2 * improver.size)
        while len(self.target) and form and len(steps):  # Walks are too rare to be worth compiling.
            self.take_steps(steps[:1], most_own_steps, log)
            steps = steps[1:]
        if not form or not len(steps):
            self.take_steps(steps, most_own_steps, log)
            return changes_in(log.numbers, log.values)
        rules = improver.size, improver.min_gain, improver.locked, improver.rule_columns
        numbers, values, members, self.settled, self.refill_at, self.pace = _run_compiled(
            form,
            (*rules, improver.caps, improver.budget, self.max_changes),
            (self.solution.member_rows, self.held, self.settled, self.refill_at, self.pace),
            steps,
            most_own_steps,
        )
        self.solution = evaluate_later(self.objective, members)
        improver.forget()
        return changes_in(log.numbers + numbers, log.values + values)

    def take_steps(self, steps: Integers, most_own_steps: int, log: ChangeLog) -> None:
        """The loop of `run`."""
        rule_columns = self.improver.rule_columns
        expiring, due = _first_to_expire(self.solution.member_rows, rule_columns)
        for arrival, clock, action, old, new in _each_step(steps):
            while min(due, self.refill_at) <= clock and len(log.values) < most_own_steps:
                before, time = self.solution.member_rows, min(due, self.refill_at)
                leaving = expiring if due == time else NO_ROW
                self._step(leaving, NO_ROW, False, time)
                log.record(arrival, leaving if due == time else REFILL, time, before, self.solution)
                expiring, due = _first_to_expire(self.solution.member_rows, rule_columns)
            if action == WAIT:
                continue
            if old != NO_ROW:
                self.held[old] = False
            if new != NO_ROW:
                self.held[new] = True
            if self._may_change(old, new):
                before = self.solution.member_rows
                self._step(old, new, action == RESEND, clock)
                if log.record(arrival, ARRIVAL, clock, before, self.solution):
                    expiring, due = _first_to_expire(self.solution.member_rows, rule_columns)

    def _may_change(self, old: int, new: int) -> bool:
        if not self.settled or (old != NO_ROW and index_of(self.solution.member_rows, old) >= 0):
            return True
        return new != NO_ROW and (self.improver.locked[new] or not self.improver.has_no_move(new))

    def _replace(self, old: int, new: int, is_resent: bool, clock: int) -> None:
        """One step, in which the row `old` has died and the row `new` has arrived."""
        improver, most_moves, stays = self.improver, self.max_changes, False
        slot = index_of(self.solution.member_rows, old)
        is_pin = new != NO_ROW and improver.locked[new]
        is_forced = slot >= 0 or is_pin
        if is_forced:
            improver.forget()
        if is_forced or self.refill_at <= clock:
            self.settled = False
        held_until = self.refill_at if self.settled else FOREVER
        improver.pace, improver.held_until = before_step(self.pace, clock, old, new), FOREVER
        if slot >= 0:
            self.solution = self.solution.minus(slot)
        if is_pin:
            self.solution = improver.without_cheapest(improver.with_room_made(self.solution, new))
            most_moves -= 1 if is_resent or slot < 0 else 0
        elif new != NO_ROW and slot >= 0 and self._may_stay(new):
            self.solution, stays = self.solution.plus(new), True

        living = _living_rows(self.held, improver.rule_columns, clock)
        solution, settled, moves = self._improved(living, most_moves)
        if stays and is_resent and moves == most_moves and index_of(solution.member_rows, new) >= 0:
            improver.forget()
            solution, settled, _ = self._improved(living, most_moves - 1)
        self.solution, self.settled = solution, settled

        refills, is_paced = not settled and clock > -FOREVER, self.pace is not None
        # Without a pace, a refill that has begun goes on to its end.
        if refills and (self.refill_at == FOREVER or (is_paced and not self._is_walking())):
            refills = (is_forced or is_paced) and self._falls_short(living)
        held_until = improver.held_until if moves else min(improver.held_until, held_until)
        self.refill_at = clock + REFILL_MICROS if refills else held_until
        self.pace = after_step(improver.pace, solution.member_rows)

    @compiled_as(_replace)
    def _step(self, old: int, new: int, is_resent: bool, clock: int) -> None:
        """As `_replace`, but a row dies whatever a user's function makes of its successors."""
        try:
            self._replace(old, new, is_resent, clock)
        except Exception:
            if new != NO_ROW or old in self.solution.members or not self.objective.may_fail:
                raise
            # A function's failure on the newest row is passed on, in case that row is arriving.
            earlier = self.living(clock)[self.living(clock) < len(self.objective) - 1]
            self.settled, self.refill_at, self.target = True, FOREVER, as_rows(())
            self.improver.forget()
            if len(self.solution.members) < self.improver.size:
                with suppress(Exception):
                    self.solution = self.improver.improve(self.solution, earlier, 1)[0]
            self.pace = after_step(self.improver.pace, self.solution.member_rows)

    @compiled_as(lambda self: False)
    def _is_walking(self) -> bool:
        return len(self.target) > 0

    def _may_stay(self, row: int) -> bool:
        """Whether a member's new version may take its place without competing for it."""
        improver, members = self.improver, self.solution.member_rows
        is_blocked = has_full_group(improver.rule_columns, improver.caps, members, row)
        is_blocked |= not improver.is_affordable(replaced(members, -1, row))
        return not is_blocked and (self.pace is not None or self.objective.singletons[row] > 0)

    def _falls_short(self, living: Integers) -> bool:
        """Whether an empty slot could be filled, or a swap gains much or is due by the pace."""
        solution, k = self.solution, self.improver.size
        gains = self.improver.best_moves(solution, living)[0]
        best = gains[place_of_largest(gains, False)]
        self.settled = bool(best == 0)
        takes_any = len(solution.member_rows) < k or self.pace is not None
        return bool(best > 0 and (takes_any or best >= _SHORT_BY * solution.value / k))

    def _after_best_moves(self, living: Integers, most_moves: int) -> tuple[Evaluation, bool, int]:
        return self.improver.improve(self.solution, living, most_moves, self.settled)

    @compiled_as(_after_best_moves)
    def _improved(self, living: Integers, most_moves: int) -> tuple[Evaluation, bool, int]:
        """As `Improver.improve`, but a walk that has begun comes first."""
        if not len(self.target):
            return self._after_best_moves(living, most_moves)
        target = still_possible(self.target, self.improver, living)
        missing = target[~self.solution.is_member(target)]
        solution, moves = (
            walk(self.solution, self.improver, target, missing[:most_moves]),
            len(missing),
        )
        if pace := self.improver.pace:
            present = with_members(pace, self.solution.member_rows)
            if allowed_at(present, solution.member_rows, math.inf) > pace.now:
                self.target = target[:0]  # A pin or a newcomer has come in its way.
                return self._after_best_moves(living, most_moves)
        self.target = target if moves > most_moves else target[:0]
        self.improver.forget()
        solution, settled, more = self.improver.improve(
            solution, living, max(most_moves - moves, 0)
        )
        return solution, settled, min(moves, most_moves) + more

    def export(self, rows: Rows) -> dict[str, Any]:
        return {
            **super().export(rows),
            "settled": self.settled,
            "refill_at": self.refill_at,
            "target": rows(self.target.tolist()),
            **({"pace": self.pace.export(rows)} if self.pace else {}),
        }

    def restore(self, state: State, rows: Rows) -> None:
        super().restore(state, rows)
        self.settled = bool(state["settled"])
        # Version 2 has neither of these.
        self.refill_at = int(state.get("refill_at", FOREVER))
        self.target = as_rows(rows(state.get("target", ())))
        if self.pace:
            self.pace = self.pace.restored(state.get("pace", {}), rows, self.solution.member_rows)


@jitable
@compiled_as(lambda steps: steps)
def _each_step(steps: Integers) -> Any:
    return steps.tolist()


@kernel
def _living_rows(held: Mask, rule_columns: Integers, clock: int) -> Integers:
    rows, count = np.empty(len(held), np.int64), 0
    for row in range(len(held)):
        rows[count] = row
        count += held[row] & (rule_columns[row, END] > clock)
    return rows[:count]


@kernel
def _first_to_expire(members: Integers, rule_columns: Integers) -> tuple[int, int]:
    """Returns that member, the earliest row among equals, and its time; or else `FOREVER`."""
    first, due = NO_ROW, FOREVER
    for slot in range(len(members)):
        row, end = members[slot], rule_columns[members[slot], END]
        if end < due or (end == due and row < first):
            first, due = row, end
    return first, due


@jitable
@dataclass
class _CompiledLiving(Living):
    """Declares the attributes, so that compiled code can run the methods above."""

    objective: Objective
    max_changes: int
    improver: CappedImprover
    solution: Evaluation
    held: Mask
    settled: bool
    refill_at: int
    pace: Pace | None


@kernel_over_objectives
def _run_compiled(
    form: Objective, settings: Any, state: Any, steps: Integers, most_own_steps: int
) -> Any:
    k, min_gain, pins, rule_columns, caps, budget, max_changes = settings
    members, held, settled, refill_at, pace = state
    ahead, moves = 0, no_swaps(0)
    improver = CappedImprover(
        k,
        min_gain,
        pins,
        True,
        rule_columns,
        caps,
        _SHORTEST_LOOK,
        ahead,
        moves,
        pace,
        FOREVER,
        budget,
    )
    solution, log = evaluate(form, members), empty_log()
    self = _CompiledLiving(form, max_changes, improver, solution, held, settled, refill_at, pace)
    self.take_steps(steps, most_own_steps, log)
    return (
        log.numbers,
        log.values,
        self.solution.member_rows,
        self.settled,
        self.refill_at,
        self.pace,
    )
