"""`FilledCheckPoint` in one compiled loop, for Local-Search and moves of one tick.

There S_old, S_new and the certificate are one set, R has one part, and no draw matters.
"""

import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from beam_csm.algorithms.base import Change
from beam_csm.algorithms.check_point.filled import FilledCheckPoint
from beam_csm.algorithms.compiled_base import LONGEST_LOOK, LOOK, changes_in, deferred, note
from beam_csm.events.columns import Integers, Mask
from beam_csm.objectives.base import TOLERANCE, as_rows
from beam_csm.objectives.typed import loop, typed
from beam_csm.objectives.typed.base import NO, NONE, YES, ZERO, At, Typed, evaluate, part
from beam_csm.search.compiled import Search, changed, gain, greedy, improve, moves, span, united
from beam_csm.search.improver import Improver

_NO_LIMIT: Any = np.int64(2**62)


class CompiledCheckPoint(FilledCheckPoint):
    def run(self, first_row: int) -> Iterable[Change]:
        objective, plan, min_gain = self.objective, self.plan, self.improver.min_gain
        if first_row == len(objective):
            return ()
        started = time.perf_counter()
        log, values, steps, members, pick, recent, clock = _run(
            typed(objective),
            first_row,
            (plan.k, plan.size, plan.block, self.max_changes, min_gain, objective.has_plateaus),
            as_rows(self.solution.members),
            as_rows(self.new),
            as_rows(self.recent),
            as_rows(self.hidden),
            (self.round, self.ticks, self.hurried, self.settled),
        )
        if steps:
            self.solution, self.recent = deferred(objective, members), (*recent.tolist(),)
            if clock[0] > self.round:
                self.old = self.new = tuple(pick.tolist())
                self.certificates = (self.routine.restore(objective, plan.size, self.new, ()),)
                self.solving_seconds += time.perf_counter() - started
            self.round, self.ticks, self.hurried, self.settled = clock
            self.improver = Improver(plan.k, min_gain, frozenset(self.new + self.recent))
        return changes_in(log, values)


@loop
def _run(
    f: Typed,
    row: int,
    settings: tuple[int, int, int, int, float, bool],
    members: Integers,
    picked: Integers,
    recent: Integers,
    hidden: Integers,
    clock: tuple[int, int, int, bool],
) -> Any:
    """Returns the log of changes, how many steps there were, and the state after them."""
    k, size, block, max_changes, min_gain, has_plateaus = settings
    rounds, ticks, hurried, settled = clock
    end, log, values, steps = len(f.singletons), [0][:0], [0.0][:0], 0
    scratch = np.zeros(end, np.bool_)
    routine = Search(size, min_gain, has_plateaus, scratch)
    filling = Search(k, min_gain, has_plateaus, np.zeros(end, np.bool_))
    solution, pick = evaluate(f, members), evaluate(f, picked)
    required = united(picked, recent, scratch)
    _mark(filling.locked, required, YES)

    look = LOOK
    while row < end:
        # Before the first check-point the pick is empty, and wants whatever has a value.
        is_calm = settled and not hurried
        ahead = span(row, min(row + look - row % LOOK if is_calm else row + 1, end))
        for_pick, place = moves(f, pick, routine, ahead)[0], 0
        if is_calm:
            for_solution = moves(f, solution, filling, ahead)[0]
            while place < len(ahead) and for_pick[place] == for_solution[place] == 0:
                place += 1
        row += place
        if place == len(ahead):
            look = min(2 * look, LONGEST_LOOK)
            continue

        before, is_tick, budget = solution.members, for_pick[place] > 0, max_changes
        if is_tick:
            added = gain(f, pick, row)
            if added <= f.singletons[row] - 2 * _lightest(f, pick.members):
                hurried = 1
            is_needed = added >= max((1 + min_gain) / size, TOLERANCE) * pick.value
            if is_needed and added > 0 and gain(f, evaluate(f, recent), row) > 0:
                recent = changed(recent, NONE, row)
        if is_tick or hurried:
            ticks += 1
            if ticks >= block:
                visible = united(hidden, span(ZERO, row + 1), scratch)[len(hidden) :]
                if not len(pick.members):
                    pick = greedy(f, pick, visible, size, np.inf)
                pick = improve(f, pick, routine, visible, _NO_LIMIT, NO)[0]
                rounds, ticks, hurried, recent = rounds + 1, 0, 0, recent[:0]
            _mark(filling.locked, required, NO)
            earlier, required = required, united(pick.members, recent, scratch)
            _mark(filling.locked, required, YES)
            grown = united(before, required, scratch)
            budget -= len(grown) - len(before)
            if budget < max_changes:
                solution = _trimmed(f, grown, filling)
            if budget < max_changes or len(united(required, earlier, scratch)) > len(required):
                settled = False
        solution, settled, _ = improve(f, solution, filling, span(ZERO, row + 1), budget, settled)
        note(log, values, row, before, solution, scratch)
        row, look, steps = row + 1, LOOK, steps + 1
    clock = rounds, ticks, hurried, settled
    return log, values, steps, solution.members, pick.members, recent, clock


@part
def _mark(mask: Mask, rows: Integers, value: bool) -> None:
    for place in range(len(rows)):
        mask[rows[place]] = value


@part
def _lightest(f: Typed, members: Integers) -> float:
    least = np.inf
    for slot in range(len(members)):
        least = min(least, f.singletons[members[slot]])
    return least


@part
def _trimmed(f: Typed, members: Integers, search: Search) -> At:
    """Less the cheapest members that are not locked, until they fit."""
    while True:
        at, cheapest, cost = evaluate(f, members), ZERO, np.inf
        if len(members) <= search.size:
            return at
        for slot in range(len(members)):
            if at.losses[slot] < cost and not search.locked[members[slot]]:
                cheapest, cost = slot, at.losses[slot]
        members = changed(members, cheapest, NONE)
