"""Log-det at a few members, from their Cholesky factor."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import Evaluation
from beam_csm.objectives.log_det import bound
from beam_csm.objectives.log_det.cholesky import factorise, inverse_diagonal, solve
from beam_csm.objectives.log_det.rows import Rows
from beam_csm.objectives.log_det.solved import Solved

ROWS_AT_ONCE = 256


class CholeskyEvaluation(Evaluation):
    """Holds the Cholesky factor L of I + a·K_S. A change recomputes only the rows after it.

    Every pivot is at least 1, even for repeated points, so the factor never becomes singular.
    """

    objective: Rows

    def __init__(self, objective: Rows, members: Iterable[int], known_factor: Floats) -> None:
        super().__init__(objective, members)
        points = objective.points[self.member_rows]
        known, size = len(known_factor), len(self.members)
        self.factor = np.zeros((size, size))
        self.factor[:known, :known] = known_factor
        self.factor[known:] = objective.scaled_similarities(points[known:], points)
        self.prefixes = factorise(self.factor, known)
        self.value = float(self.prefixes[-1])

    def _changed(self, slot: int, *added: int) -> Evaluation:
        return self.objective.at(self.members_changed(slot, *added), self.factor[:slot, :slot])

    def outline(self, k: int, earlier: Floats, rows: Integers) -> Floats:
        return bound.summarise(self.objective, k, self.member_rows, earlier, rows)

    def prefix_values(self) -> Floats:
        return self.prefixes[1:]

    @cached_property
    def _inverse_diagonal(self) -> Floats:
        return inverse_diagonal(self.factor)

    def losses(self) -> Floats:
        return -np.log(self._inverse_diagonal)

    def _cross(self, rows: Integers) -> Floats:
        return self.objective.between(self.member_rows, rows)

    def gains(self, rows: Integers) -> Floats:
        pivots = np.empty(len(rows))
        for start in range(0, len(rows), ROWS_AT_ONCE):
            part = slice(start, start + ROWS_AT_ONCE)
            pivots[part] = solve(self.factor, self._cross(rows[part]), self.objective.scale, False)
        return np.where(self.is_member(rows), 0.0, np.log1p(np.maximum(pivots, 0)))

    def _solved(self, rows: Integers) -> Solved:
        products = self._cross(rows)
        rests = solve(self.factor, products, self.objective.scale, True)
        return Solved(products[None], rests[None], self._inverse_diagonal, np.arange(len(products)))

    def most_gains(self, rows: Integers, costs: Floats) -> Floats:
        most = np.empty(len(rows))
        for start in range(0, len(rows), ROWS_AT_ONCE):
            part = slice(start, start + ROWS_AT_ONCE)
            most[part] = self._solved(rows[part]).most_gains(np.arange(len(most[part])), costs)
        return most

    def recovered_loss(self, rows: Integers, slots: Integers) -> Floats:
        return self._solved(rows).recovered_loss(np.arange(len(rows)), slots)

    def add_regains(self, rows: Integers, slots: Integers, weight: float, table: Floats) -> None:
        table += weight * self.recovered_loss(rows, slots)

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        ratios, slots = np.ones(len(rows)), np.full(len(rows), -1)
        for start in range(0, len(rows) if removable.any() else 0, ROWS_AT_ONCE):
            part = slice(start, start + ROWS_AT_ONCE)
            solved = self._cross(rows[part])
            pivots = solve(self.factor, solved, self.objective.scale, True)
            ratios[part], slots[part] = best_swap_ratios(
                solved, pivots, self._inverse_diagonal, removable
            )
        changes = np.log(ratios)
        useless = (changes < at_least) | self.is_member(rows)
        changes[useless], slots[useless] = 0.0, -1
        return changes, slots


@kernel
def best_swap_ratios(
    solved: Floats, rests: Floats, inverse_diagonal: Floats, removable: Mask
) -> tuple[Floats, Integers]:
    """With M = (LLᵀ)⁻¹, putting x in place of y multiplies det by (1 + rest)·M_yy + (Mc)_y²."""
    ratios, slots = np.ones(len(rests)), np.full(len(rests), -1, np.int64)
    for slot in range(len(removable)):
        if removable[slot]:
            for lane in range(len(rests)):
                ratio = (1 + rests[lane]) * inverse_diagonal[slot] + solved[slot, lane] ** 2
                if ratio > ratios[lane]:
                    ratios[lane], slots[lane] = ratio, slot
    return ratios, slots
