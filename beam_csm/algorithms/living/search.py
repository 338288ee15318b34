"""Local search over events that expire, change, are deleted, or fall under caps and pins.

No rule with few changes has a useful floor here: delete the member that held all the value, and
the optimum needs k new ones. So this is the improver alone, and the certificate speaks for it. With
no move left and nothing evicted, the solution is worth 1/(2 + δ) of the optimum, under one cap too.

A step first does what the rules demand: a row that has died leaves, its new version takes its
place, and a pin comes in. What is left of `max_changes` goes to the best moves that the caps allow.

The stream knows the ids. It passes a table of steps, which says what row each event replaces.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_csm.algorithms.base import Algorithm, Rows, State
from beam_csm.algorithms.changes import NO_ROW, ChangeLog, Changes, changes_in, empty_log
from beam_csm.algorithms.living.caps import has_full_group
from beam_csm.algorithms.living.improver import CappedImprover
from beam_csm.algorithms.living.review import lags_behind_greedy, sidestep
from beam_csm.events.columns import Integers, Mask
from beam_csm.events.rules import END, FOREVER, GROUPS, KIND, PIN
from beam_csm.jit.arrays import index_of
from beam_csm.jit.jitable import compiled_as, jitable
from beam_csm.jit.kernels import kernel, kernel_over_objectives
from beam_csm.objectives.base import Evaluation, Objective
from beam_csm.objectives.forms import compiled_form, evaluate, evaluate_later
from beam_csm.objectives.swaps import no_swaps
from beam_csm.search.improver import UNLIMITED

ARRIVAL, CLOCK, ACTION, OLD, NEW = range(5)
"""The columns of a table of steps. ARRIVAL labels the step's changes. Members expire up to CLOCK,
in microseconds, and then the row OLD gives way to the row NEW. Either may be `NO_ROW`."""
WAIT, REPLACE, RESEND = range(3)
"""The actions. WAIT only lets time pass. RESEND replaces a row by one with other kept fields, which
consumers must be sent, so it counts as an addition even if the member stays."""


class Living(Algorithm):
    """Keeps a solution among the living rows.

    Attributes:
        held: by row. A row is held from its own step until its id is replaced or deleted. It is
            *alive* while it is held and has not expired.
        settled: no living row improves the solution.
        lags: sidesteps are allowed, until none is found.
    """

    def __init__(
        self, objective: Objective, k: int, max_changes: int, min_gain: float, caps: Sequence[int]
    ) -> None:
        super().__init__(objective)
        self.max_changes, self.held = max_changes, np.zeros(0, np.bool_)
        self.improver = CappedImprover(k, min_gain, is_steepest=True, caps=np.array(caps, np.int64))
        self.settled, self.lags = True, False
        self.set_rows(np.empty((0, GROUPS + len(caps)), np.int64), self.held)

    def set_rows(self, rule_columns: Integers, held: Mask) -> None:
        """Must be called when the objective has new rows. Those beyond `held` are not held."""
        self.improver.rule_columns, self.improver.locked = (
            rule_columns,
            rule_columns[:, KIND] == PIN,
        )
        self.held = np.concatenate((held, np.zeros(len(rule_columns) - len(held), np.bool_)))

    def living(self, clock: int) -> Integers:
        return _living_rows(self.held, self.improver.rule_columns, clock)

    @property
    def next_expiry(self) -> int:
        return _first_to_expire(self.solution.member_rows, self.improver.rule_columns)[1]

    def review(self, clock: int) -> None:
        if lags_behind_greedy(self.solution, self.improver, self.living(clock)):
            self.lags, self.settled = True, False

    def run(self, steps: Integers, most_expiries: int = UNLIMITED) -> Changes:
        """Takes a table of steps. `most_expiries` is for a table that only lets time pass."""
        self.held, log, improver = self.held.copy(), empty_log(), self.improver
        form = compiled_form(self.objective, 2 * improver.size)
        while self.lags and form and len(steps):  # Sidesteps are too rare to be worth compiling.
            self.take_steps(steps[:1], most_expiries, log)
            steps = steps[1:]
        if not form or not len(steps):
            self.take_steps(steps, most_expiries, log)
            return changes_in(log.numbers, log.values)
        rules = improver.size, improver.min_gain, improver.locked, improver.rule_columns
        numbers, values, members, self.settled = _run_compiled(
            form,
            (*rules, improver.caps, self.max_changes),
            (self.solution.member_rows, self.held, self.settled),
            steps,
            most_expiries,
        )
        self.solution = evaluate_later(self.objective, members)
        improver.forget()
        return changes_in(log.numbers + numbers, log.values + values)

    def take_steps(self, steps: Integers, most_expiries: int, log: ChangeLog) -> None:
        """The loop of `run`."""
        rule_columns = self.improver.rule_columns
        expiring, due = _first_to_expire(self.solution.member_rows, rule_columns)
        for arrival, clock, action, old, new in _each_step(steps):
            while due <= clock and len(log.values) < most_expiries:
                before = self.solution.member_rows
                self._expire(expiring, due)
                log.record(arrival, expiring, before, self.solution)
                expiring, due = _first_to_expire(self.solution.member_rows, rule_columns)
            if action == WAIT:
                continue
            if old != NO_ROW:
                self.held[old] = False
            if new != NO_ROW:
                self.held[new] = True
            if self._may_change(old, new):
                before = self.solution.member_rows
                self._replace(old, new, action == RESEND, clock)
                if log.record(arrival, NO_ROW, before, self.solution):
                    expiring, due = _first_to_expire(self.solution.member_rows, rule_columns)

    def _may_change(self, old: int, new: int) -> bool:
        if not self.settled or (old != NO_ROW and index_of(self.solution.member_rows, old) >= 0):
            return True
        return new != NO_ROW and (self.improver.locked[new] or not self.improver.has_no_move(new))

    @compiled_as(lambda self, row, clock: self._replace(row, NO_ROW, False, clock))
    def _expire(self, row: int, clock: int) -> None:
        try:
            self._replace(row, NO_ROW, False, clock)
        except Exception:  # Whatever a user's function makes of its successors, the member leaves.
            if row in self.solution.members or not self.objective.may_fail:
                raise

    def _replace(self, old: int, new: int, is_resent: bool, clock: int) -> None:
        """One step, in which the row `old` has died and the row `new` has arrived."""
        improver, budget, stays = self.improver, self.max_changes, False
        slot = index_of(self.solution.member_rows, old)
        is_pin = new != NO_ROW and improver.locked[new]
        if slot >= 0 or is_pin:
            self.settled = False
            improver.forget()
        if slot >= 0:
            self.solution = self.solution.minus(slot)
        if is_pin:
            self.solution = improver.without_cheapest(improver.with_room_made(self.solution, new))
            budget -= 1 if is_resent or slot < 0 else 0
        elif new != NO_ROW and slot >= 0 and self._may_stay(new):
            self.solution, stays = self.solution.plus(new), True

        living = _living_rows(self.held, improver.rule_columns, clock)
        solution, settled, moves = self._improved(living, budget)
        if stays and is_resent and moves == budget and index_of(solution.member_rows, new) >= 0:
            improver.forget()
            solution, settled, _ = self._improved(living, budget - 1)
        self.solution, self.settled, self.lags = solution, settled, self.lags and not settled

    def _may_stay(self, row: int) -> bool:
        """Whether a member's new version may take its place without competing for it."""
        improver, members = self.improver, self.solution.member_rows
        is_blocked = has_full_group(improver.rule_columns, improver.caps, members, row)
        return not is_blocked and bool(self.objective.singletons[row] > 0)

    def _after_best_moves(self, living: Integers, budget: int) -> tuple[Evaluation, bool, int]:
        return self.improver.improve(self.solution, living, budget, self.settled)

    @compiled_as(_after_best_moves)
    def _improved(self, living: Integers, budget: int) -> tuple[Evaluation, bool, int]:
        """As `Improver.improve`, with sidesteps if they are allowed."""
        solution, settled, moves = self._after_best_moves(living, budget)
        while settled and self.lags and (moved := sidestep(solution, self.improver, living)):
            self.improver.forget()
            solution, settled, more = self.improver.improve(moved, living, budget - moves - 1)
            moves += 1 + more
        return solution, settled, moves

    def export(self, rows: Rows) -> dict[str, Any]:
        return {**super().export(rows), "settled": self.settled, "lags": self.lags}

    def restore(self, state: State, rows: Rows) -> None:
        super().restore(state, rows)
        self.settled, self.lags = bool(state["settled"]), bool(state["lags"])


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
    lags: bool


@kernel_over_objectives
def _run_compiled(
    form: Objective, settings: Any, state: Any, steps: Integers, most_expiries: int
) -> Any:
    k, min_gain, pins, rule_columns, caps, max_changes = settings
    members, held, settled = state
    improver = CappedImprover(k, min_gain, pins, True, rule_columns, caps, 0, no_swaps(0))
    solution, log = evaluate(form, members), empty_log()
    self = _CompiledLiving(form, max_changes, improver, solution, held, settled, False)
    self.take_steps(steps, most_expiries, log)
    return log.numbers, log.values, self.solution.member_rows, self.settled
