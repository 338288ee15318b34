"""Check-Point, as in section 4 of *The Cost of Consistency*.

Time is cut into blocks of Δ ticks. Between two blocks an addition-robust routine solves the
problem so far with κ = k − 2Δ members. Its answer S_new stays good whatever arrives next, as long
as those arrivals are added to it, so the solution is a check-point's set plus R, the arrivals of
this block and the one before.

S_new cannot be adopted at once. Any-Swap moves S_old towards it by ℓ members a tick, so an arrival
adds at most ℓ + 1. A set caught half-way has no guarantee. The move therefore takes place in one of
the block's m sub-blocks, drawn at random, and any given moment is caught with probability 1/m.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from beam_csm.algorithms.base import ArrivalAlgorithm, Rows, Shortlist, State
from beam_csm.algorithms.check_point.any_swap import any_swap
from beam_csm.algorithms.check_point.plan import Plan
from beam_csm.events.columns import Integers, Mask
from beam_csm.objectives.base import Objective
from beam_csm.routines.base import Draws, Routine, RoutineResult
from beam_csm.search.greedy import greedy

_ROW_LISTS = ("old", "new", "earlier", "recent", "hidden")


class CheckPoint(ArrivalAlgorithm):
    """The pseudocode: every arrival is a tick, and the solution is exactly S_old ∪ R."""

    def __init__(self, objective: Objective, plan: Plan, routine: Routine, draws: Draws) -> None:
        super().__init__(objective)
        self.plan, self.routine, self.draws = plan, routine, draws
        self.old: tuple[int, ...] = ()  # S_old, as Any-Swap moves it
        self.new: tuple[int, ...] = ()  # S_new
        self.earlier: tuple[int, ...] = ()  # R: the previous block's part
        self.recent: tuple[int, ...] = ()  # R: this block's part
        self.hidden: tuple[int, ...] = ()  # members that a draw saved from eviction
        self.results: tuple[RoutineResult, ...] = ()  # of the live check-points, oldest first
        self.round = self.ticks = self.drawn_sub_block = 0
        self.solving_seconds = 0.0

    def matters(self, rows: Integers) -> Mask:
        return np.ones(len(rows), np.bool_)

    def step(self, row: int) -> None:
        if self.plan.block == 0:
            self.check_point(row + 1, None)
            self.old = self.new
        else:
            if self.ticks == self.plan.block:
                self.check_point(row, None)
            self.tick()
            self.recent += (row,)
        self.solution = self.objective.evaluate(self.required())

    def check_point(self, seen: int, warm_start: RoutineResult | None) -> None:
        """Lines 8 to 12, on the first `seen` rows."""
        started = time.perf_counter()
        self.round, self.ticks = self.round + 1, 0
        draws = replace(self.draws, round=self.round)
        solved = self.routine.solve(self.objective, self._visible(seen), self.plan.size, warm_start)
        self.results = (*self.results[-1:], solved)
        self.old, self.new = self.new, tuple(map(int, solved.draw(draws)))
        self.earlier, self.recent = self.recent, ()
        self.drawn_sub_block = draws.sub_block(self.plan.sub_blocks)
        self.solving_seconds += time.perf_counter() - started

    def tick(self) -> None:
        """Lines 14 and 15."""
        if self.ticks // self.plan.sub_block == self.drawn_sub_block:
            self.old = any_swap(self.old, self.new, self.plan.moves)
        self.ticks += 1

    def required(self) -> tuple[int, ...]:
        """S_old ∪ R."""
        return tuple(dict.fromkeys(self.old + self.earlier + self.recent))

    def _visible(self, seen: int) -> Integers:
        rows = np.arange(seen)
        return np.delete(rows, self.hidden) if self.hidden else rows

    def survivors(self, shortlist: Shortlist) -> set[int]:
        # What the routine sees later must not depend on any draw, or neither would the ticks be
        # independent of them. So members play no part in the choice, and are hidden if not chosen.
        needed = set(self.earlier + self.recent).union(*(c.rows for c in self.results))
        latest = self.results[-1].rows if self.results else ()
        if 0 < len(latest) <= self.plan.k:
            anchor = self.objective.evaluate(latest)
        else:
            visible = self._visible(len(self.objective))
            anchor = greedy(self.objective.evaluate(()), visible, self.plan.size)
        chosen = self._keep(needed, anchor, shortlist, barred=self.hidden)
        self.hidden = tuple(sorted(set(self.solution.members + self.old + self.new) - chosen))
        return chosen.union(self.hidden)

    def rescale(self, factor: float) -> None:
        self.results = tuple(
            self.routine.restore(self.objective, self.plan.size, c.rows, c.scaled_numbers(factor))
            for c in self.results
        )

    def export(self, rows: Rows) -> dict[str, Any]:
        return {
            **super().export(rows),
            **{name: rows(getattr(self, name)) for name in _ROW_LISTS},
            "certificates": [[rows(c.rows), list(map(float, c.numbers))] for c in self.results],
            "clock": [self.round, self.ticks, self.drawn_sub_block],
        }

    def restore(self, state: State, rows: Rows) -> None:
        super().restore(state, rows)
        for name in _ROW_LISTS:
            setattr(self, name, tuple(rows(state[name])))
        self.results = tuple(
            self.routine.restore(
                self.objective, self.plan.size, rows(named), [*map(float, numbers)]
            )
            for named, numbers in state["certificates"]
        )
        self.round, self.ticks, self.drawn_sub_block = map(int, state["clock"])
        if not (
            len(self.recent) <= self.ticks <= self.plan.block
            and len(self.earlier) <= self.plan.block
            and max(len(self.old), len(self.new)) <= self.plan.size
            and 0 <= self.drawn_sub_block < self.plan.sub_blocks
            and set(self.required()) <= set(self.solution.members)
        ):
            raise ValueError("its check-points do not fit the plan")
