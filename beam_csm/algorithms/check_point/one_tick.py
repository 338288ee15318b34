"""Filled Check-Point in its usual case: Local-Search as the routine, and moves of one tick.

There S_old, S_new and the routine's result are one set, R has one part, and no draw matters. What
is left is simple enough to compile. It gives the same deltas and stores the same state as
`FilledCheckPoint`, which serves every other case, and objectives that have no compiled form.
"""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from beam_csm.algorithms.base import ArrivalAlgorithm, only
from beam_csm.algorithms.changes import Changes, changes_in
from beam_csm.algorithms.check_point.filled import FilledCheckPoint, repeats_several
from beam_csm.events.columns import Integers, Mask
from beam_csm.jit.arrays import either_above, replaced, row_range, union
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel_over_objectives
from beam_csm.objectives.base import Evaluation, Objective, as_rows
from beam_csm.objectives.forms import compiled_form, evaluate, evaluate_later
from beam_csm.routines.local_search import breaks_stability
from beam_csm.search.greedy import greedy
from beam_csm.search.improver import UNLIMITED, Improver, mask_of


class OneTickCheckPoint(FilledCheckPoint):
    def compiled(self) -> "_OneTickSettings":
        plan, min_gain, hidden = self.plan, self.improver.min_gain, as_rows(self.hidden)
        return _OneTickSettings(plan.k, plan.size, plan.block, self.max_changes, min_gain, hidden)

    def run(self, first_row: int) -> Changes:
        objective, plan, end = self.objective, self.plan, len(self.objective)
        if first_row == end or not (form := compiled_form(objective, 2 * plan.k)):
            return super().run(first_row)
        started, min_gain = time.perf_counter(), self.improver.min_gain
        log, (members, picked, recent), locked, clock = _run_compiled(
            form,
            self.compiled(),
            (self.solution.member_rows, as_rows(self.new), as_rows(self.recent)),
            (self.round, self.ticks, self.hurried, self.settled),
            first_row,
            end,
        )
        self.solution, self.recent = evaluate_later(objective, members), tuple(recent.tolist())
        if clock[0] > self.round:
            self.old = self.new = tuple(picked.tolist())
            self.results = (self.routine.restore(objective, plan.size, self.new, ()),)
            self.solving_seconds += time.perf_counter() - started
        self.round, self.ticks, self.hurried, self.settled = clock
        self.improver = Improver(plan.k, min_gain, locked)
        return changes_in(*log)


@jitable
class _OneTickSettings(NamedTuple):
    k: int
    size: int
    block: int
    max_changes: int
    min_gain: float
    hidden: Integers

    def run_from_start(self, form: Objective) -> Any:
        """Returns the log's two lists, and the last members."""
        none, end = row_range(0, 0), len(form.singletons)
        log, sets, _, _ = _run_compiled(form, self, (none, none, none), (0, 0, 0, True), 0, end)
        return log, sets[0]


@jitable
@dataclass
class _Compiled(ArrivalAlgorithm):
    """The state and the steps, as compiled code has them.

    Attributes:
        local_search: improves `picked`, the last check-point's set.
        improver: improves the solution, in which `required` is locked: `picked` and `recent`.
    """

    objective: Objective
    block: int
    max_changes: int
    hidden: Integers
    local_search: Improver
    improver: Improver
    solution: Evaluation
    picked: Evaluation
    recent: Integers
    required: Integers
    round: int
    ticks: int
    hurried: int
    settled: bool

    def matters(self, rows: Integers) -> Mask:
        if self.hurried or not self.settled:
            return np.ones(len(rows), np.bool_)
        # Before the first check-point nothing is picked, so whatever has a value is a tick.
        ticks = self.local_search.best_moves(self.picked, rows)[0]
        return either_above(ticks, 0.0, self.improver.best_moves(self.solution, rows)[0], 0.0)

    def step(self, row: int) -> None:
        picked, budget = self.picked, self.max_changes
        is_tick = self.local_search.best_moves(picked, only(row))[0][0] > 0
        if is_tick:
            if repeats_several(picked, row):
                self.hurried = 1
            is_needed = breaks_stability(picked, self.local_search, only(row))[0]
            if is_needed and evaluate(self.objective, self.recent).gains(only(row))[0] > 0:
                self.recent = replaced(self.recent, -1, row)
        seen = row_range(0, row + 1)
        if is_tick or self.hurried:
            self.ticks += 1
            if self.ticks >= self.block:
                visible = union(self.hidden, seen)[len(self.hidden) :]
                if not len(picked.member_rows):
                    picked = greedy(picked, visible, self.local_search.size)
                self.picked = self.local_search.improve(picked, visible, UNLIMITED, False)[0]
                self.round, self.ticks, self.hurried = self.round + 1, 0, 0
                self.recent = self.recent[:0]
            budget -= self._admit_required()
        self.solution, self.settled, _ = self.improver.improve(
            self.solution, seen, budget, self.settled
        )

    def _admit_required(self) -> int:
        """Locks `picked` and `recent`, and adds what is missing of them. Returns how many."""
        earlier, members = self.required, self.solution.member_rows
        self.required = union(self.picked.member_rows, self.recent)
        self.improver.locked = mask_of(self.required)
        grown = union(members, self.required)
        if len(grown) > len(members):
            self.solution = self.improver.without_cheapest(evaluate(self.objective, grown))
        if len(grown) > len(members) or len(union(self.required, earlier)) > len(self.required):
            self.settled = False
        return len(grown) - len(members)


@kernel_over_objectives
def _run_compiled(form: Objective, settings: Any, sets: Any, clock: Any, row: int, end: int) -> Any:
    k, size, block, max_changes, min_gain, hidden = settings
    members, picked, recent = sets
    required = union(picked, recent)
    local_search = Improver(size, min_gain, mask_of(picked[:0]), False)
    improver = Improver(k, min_gain, mask_of(required), False)
    rows = evaluate(form, members), evaluate(form, picked), recent, required
    self = _Compiled(form, block, max_changes, hidden, local_search, improver, *rows, *clock)
    log = self.take_rows(row, end)
    sets = self.solution.member_rows, self.picked.member_rows, self.recent
    clock = self.round, self.ticks, self.hurried, self.settled
    return (log.numbers, log.values), sets, improver.locked, clock
