"""Check-Point with folding and filling, which keep its floor and bring it close to greedy.

Folding: an arrival that leaves the guarantee of both live check-points intact counts as part of
their past. It is not held in R, and is no tick unless the routine could do better with it.

Filling: the proof needs only that the solution contains S_old ∪ R. Those members are locked, and
the improver has all other slots, within what is left of the bound on additions.

Hurrying: an arrival that repeats several locked members leaves their slots wasted until the locks
move, and ticks may be too rare for that. So after one, every arrival is a tick until a set that
knows of it is in place. Like all ticks, these depend on the routine's results alone and on no draw.
"""

from typing import Any, TypeAlias

import numpy as np

from beam_csm.algorithms.base import Rows, State, only
from beam_csm.algorithms.check_point.plan import Plan
from beam_csm.algorithms.check_point.textbook import CheckPoint
from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import Evaluation, Objective, as_rows
from beam_csm.objectives.forms import evaluate_later
from beam_csm.routines.base import Draws, Routine, RoutineResult
from beam_csm.search.improver import Improver, mask_of

RowKinds: TypeAlias = tuple[Mask, Mask, Mask]
"""Which rows are ticks, which S_new needs in R, and which S_old does."""

_NO_KINDS = (np.zeros(0, np.bool_),) * 3
_LONG_BLOCK = 16  # From this many ticks a block, it pays to classify rows ahead.


class FilledCheckPoint(CheckPoint):
    def __init__(
        self,
        objective: Objective,
        plan: Plan,
        routine: Routine,
        draws: Draws,
        max_changes: int,
        min_gain: float,
    ) -> None:
        super().__init__(objective, plan, routine, draws)
        self.max_changes = max_changes
        self.improver = Improver(plan.k, min_gain)
        self.settled = True  # No retained event improves the solution.
        self.hurried = 0  # Every arrival is a tick for this many more check-points.
        self._ahead: tuple[tuple[RoutineResult, ...] | None, int, RowKinds] = None, 0, _NO_KINDS
        self._newest = self.solution  # f at the newest check-point's rows, once it is asked for
        self._admitted: tuple[tuple[int, ...], ...] | None = None

    def matters(self, rows: Integers) -> Mask:
        if self.hurried or not self.settled:
            return super().matters(rows)
        if self.plan.block < _LONG_BLOCK or not (ticks := self._classify(rows)[0]).any():
            return self._classify(rows)[0] | self._improves(rows)
        # The step at the first tick comes anyway, so what follows is not worth asking about.
        matters = np.ones(len(rows), np.bool_)
        if first := int(ticks.argmax()):
            matters[:first] = self._improves(rows[:first])
        return matters

    def _improves(self, rows: Integers) -> Mask:
        return self.improver.best_moves(self.solution, rows)[0] > 0

    def step(self, row: int) -> None:
        is_tick, new_needs, old_needs = self._classify(only(row))
        added = 0
        if is_tick[0] and self._repeats_several(row):
            self.hurried = 1 if self.plan.sub_block == 1 else 2
        if is_tick[0] or self.hurried:
            # An event that adds nothing to a check-point's part of R is not needed after all.
            held = (new_needs[0] and self._adds_to(self.recent, row)) or (
                old_needs[0] and self._adds_to(self.earlier + self.recent, row)
            )
            self._advance(row, held)
            added = self._admit_required()
        self.solution, self.settled, _ = self.improver.improve(
            self.solution, np.arange(row + 1), self.max_changes - added, self.settled
        )

    def _classify(self, rows: Integers) -> RowKinds:
        """Where check-points last long, consecutive rows are classified ahead, and only once."""
        if (
            self.plan.block < _LONG_BLOCK
            or self.objective.may_fail
            or rows[-1] - rows[0] >= len(rows)
        ):
            return self._kinds(rows)
        first, stop = int(rows[0]), int(rows[-1]) + 1
        results, start, known = self._ahead
        if results is not self.results or not start <= first < stop <= start + len(known[0]):
            ahead = np.arange(first, min(stop + self.plan.block, len(self.objective)))
            self._ahead = _, start, known = self.results, first, self._kinds(ahead)
        return known[0][rows - start], known[1][rows - start], known[2][rows - start]

    def _kinds(self, rows: Integers) -> RowKinds:
        new_needs, ticks = self._ask_check_point(rows, age=0)
        if self.plan.sub_block == 1:
            return ticks, new_needs, new_needs
        # Ticks must go on while S_old is stale, or the move to a sound S_new would never come.
        old_needs, old_ticks = self._ask_check_point(rows, age=1)
        return ticks | old_ticks, new_needs, old_needs

    def _ask_check_point(self, rows: Integers, age: int) -> tuple[Mask, Mask]:
        if age < len(self.results):
            return self.results[-1 - age].classify(rows)
        has_value = self.objective.singletons[rows] > 0  # The stream starts from the empty set.
        return has_value, has_value

    def _repeats_several(self, row: int) -> bool:
        if not (rows := self.results[-1].rows if self.results else ()):
            return False
        if self._newest.members != rows:
            self._newest = evaluate_later(self.objective, as_rows(rows))
        return repeats_several(self._newest, row)

    def _adds_to(self, held: tuple[int, ...], row: int) -> bool:
        if not held:
            return bool(self.objective.singletons[row] > 0)
        return bool(self.objective.evaluate(held).gains(only(row))[0] > 0)

    def _advance(self, row: int, held: bool) -> None:
        self.tick()
        if held:
            self.recent += (row,)
        if self.ticks >= self.plan.block:
            self.check_point(row + 1, self.results[-1] if self.results else None)
            self.hurried = max(self.hurried - 1, 0)
            if self.plan.sub_block == 1:
                # A move of one tick is safe at any time. Made now, it frees S_old and all of R.
                self.old, self.earlier, self.results = self.new, (), self.results[-1:]

    def _admit_required(self) -> int:
        """Adds what is missing of S_old ∪ R in place of the cheapest others. Returns how many."""
        if (parts := (self.old, self.earlier, self.recent)) == self._admitted:
            return 0
        self._admitted, required = parts, self.required()
        members, was_locked = set(self.solution.members), self.improver.locked.nonzero()[0].tolist()
        missing = [row for row in required if row not in members]
        if missing or not set(required).issuperset(was_locked):
            self.settled = False
        self.improver = Improver(self.plan.k, self.improver.min_gain, mask_of(as_rows(required)))
        for row in missing:
            self.solution = self.solution.plus(row)
        self.solution = self.improver.without_cheapest(self.solution)
        return len(missing)

    def export(self, rows: Rows) -> dict[str, Any]:
        return {**super().export(rows), "settled": self.settled, "hurried": self.hurried}

    def restore(self, state: State, rows: Rows) -> None:
        super().restore(state, rows)
        if self.ticks == self.plan.block > 0:
            raise ValueError("its check-point is overdue")
        self.improver = Improver(
            self.plan.k, self.improver.min_gain, mask_of(as_rows(self.required()))
        )
        self.settled = bool(state["settled"])
        self.hurried = (0, 1, 2).index(state.get("hurried", 0))  # Version 1 has none.


@jitable
def repeats_several(picked: Evaluation, row: int) -> bool:
    """Whether a check-point's set has as much of the row as two of its own events are worth."""
    singletons = picked.objective.singletons
    spare = singletons[row] - 2 * _least(singletons, picked.member_rows)
    if spare < 0 or picked.objective.is_additive:
        return False
    return bool(picked.gains(only(row))[0] <= spare)


@kernel
def _least(values: Floats, rows: Integers) -> float:
    least = np.inf
    for place in range(len(rows)):
        least = min(least, values[rows[place]])
    return least
