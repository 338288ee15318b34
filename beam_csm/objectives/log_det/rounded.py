"""Log-det at many members, where a new Cholesky factor for each change would cost k³.

An evaluation's answers must depend on its members alone, and an updated `Inverse` gives other last
digits than a fresh one. So an answer is *defined* as that of the Cholesky factor, rounded to a
grid. It is taken from the inverse, unless it lies so near the edge of a cell that the two might
round apart. That is rare, and only then is the factor made.
"""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.objectives.base import Evaluation
from beam_csm.objectives.log_det import bound
from beam_csm.objectives.log_det.factored import CholeskyEvaluation
from beam_csm.objectives.log_det.inverse import Inverse
from beam_csm.objectives.log_det.rows import Rows
from beam_csm.objectives.log_det.solved import Solved
from beam_csm.objectives.swaps import swaps_by_recovered_loss

# In units of about the scale: the cells of values and of other answers, and how near an edge is
# too near. That is some hundred times the errors of a much updated inverse.
VALUE_GRID, GRID = 2.0**-25, 2.0**-21
VALUE_MARGIN, MARGIN = 2.0**-34, 2.0**-40
_MOST_INVERSES = 4  # the solution, two check-points, and one to spare
_NEAR = 2  # An older evaluation takes over an inverse that is at most this many changes away.
_FEW = 64  # So many passes over a table cost about as much as to keep it up to date.
_MOST_CELLS, _MOST_ROWS_PER_MEMBER = 2**26, 16  # Either allows a table of rows by members.


class RoundedEvaluation(Evaluation):
    """The value and gains are rounded up, so that bounds on the optimum stay bounds."""

    objective: Rows

    def __init__(self, objective: Rows, members: Iterable[int], known_factor: Floats) -> None:
        super().__init__(objective, members)
        self._known_factor, self._is_new = known_factor, True
        unit = 2.0 ** math.ceil(math.log2(max(objective.scale, 1 / 16)))
        self._grid, self._margin, grid = GRID * unit, MARGIN * unit, VALUE_GRID * unit
        # A set that only grows, as greedy's does, is best served by its factor.
        self._has_grown = len(known_factor) >= len(self.members) - 1
        value = self._inverse().value if self._has_room and not self._has_grown else 0.0
        if abs(value - round(value / grid) * grid) < VALUE_MARGIN * unit:
            value = self._exact.value
        self.value = math.ceil(value / grid) * grid

    @property
    def _has_room(self) -> bool:
        size = len(self.members)
        return len(self.objective) <= max(_MOST_CELLS // size, _MOST_ROWS_PER_MEMBER * size)

    @cached_property
    def _exact(self) -> CholeskyEvaluation:
        exact = CholeskyEvaluation(self.objective, self.members, self._known_factor)
        self._known_factor = exact.factor
        return exact

    def _inverse(self) -> Inverse:
        """The nearest of the objective's inverses, moved here.

        An older evaluation whose inverse has moved on makes another, lest they pull it to and fro.
        """
        inverses: list[tuple[Inverse, tuple[int, ...]]] = self.objective.inverses
        members = self.member_rows
        for index, (inverse, user) in enumerate(inverses):
            if user is self.members:
                inverses.insert(0, inverses.pop(index))
                return inverse
        distances = [inverse.distance(members) for inverse, _ in inverses]
        if min(distances, default=math.inf) <= (len(members) // 8 if self._is_new else _NEAR):
            inverse, _ = inverses.pop(distances.index(min(distances)))
            inverse.move(members)
        else:
            del inverses[_MOST_INVERSES - 1 :]
            inverse = Inverse(self.objective, members)
        self._is_new = False
        inverses.insert(0, (inverse, self.members))
        return inverse

    def _solved(self, rows: Integers) -> Solved:
        return self._inverse().solved(rows, self.member_rows)

    def _rounded(self, numbers: Floats) -> Floats:
        return np.rint(numbers / self._grid) * self._grid

    def _in_doubt(self, numbers: Floats, margin: Floats | float = 1.0) -> Mask:
        return np.abs(numbers - self._rounded(numbers)) > self._grid / 2 - margin * self._margin

    def _changed(self, slot: int, *added: int) -> Evaluation:
        return self.objective.at(
            self.members_changed(slot, *added), self._known_factor[:slot, :slot]
        )

    def outline(self, k: int, earlier: Floats, rows: Integers) -> Floats:
        return bound.summarise(self.objective, k, self.member_rows, earlier, rows)

    def prefix_values(self) -> Floats:
        return self._exact.prefix_values()

    def losses(self) -> Floats:
        return self._losses

    @cached_property
    def _losses(self) -> Floats:
        if self._has_room:
            solved = self._solved(self.member_rows[:0])
            diagonal = solved.diagonal[solved.places]
            # The logarithm magnifies the error of a small entry.
            if not self._in_doubt(losses := -np.log(diagonal), 1 + 1 / 8 / diagonal).any():
                return self._rounded(losses)
        return self._rounded(self._exact.losses())

    def gains(self, rows: Integers) -> Floats:
        gains, half, asked = np.zeros(len(rows)), self._grid / 2, ~self.is_member(rows)
        is_few = np.count_nonzero(asked) * len(self.members) <= _FEW * len(self.objective)
        if self._has_room and not (self._has_grown and self._is_new and is_few) and asked.any():
            gains[asked] = self._solved(rows[asked]).gains(rows[asked]) + half
            asked &= self._in_doubt(gains)
        if asked.any():
            gains[asked] = self._exact.gains(rows[asked]) + half
        return self._rounded(gains)

    def most_gains(self, rows: Integers, costs: Floats) -> Floats:
        if self._has_room:
            return self._solved(rows).most_gains(rows, costs) + 2 * self._grid
        return self._exact.most_gains(rows, costs) + 2 * self._grid

    def add_regains(self, rows: Integers, slots: Integers, weight: float, table: Floats) -> None:
        recovered, asked = np.zeros(table.shape), np.arange(len(rows))
        if self._has_room:
            recovered = self._solved(rows).recovered_loss(rows, slots)
            # A recovered loss is about a square, so most have far smaller errors than usual.
            asked = self._in_doubt(recovered, 16 * np.sqrt(recovered)).sum(axis=1).nonzero()[0]
        if len(asked):
            recovered[asked] = self._exact.recovered_loss(rows[asked], slots)
        table += weight * self._rounded(recovered)

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        return swaps_by_recovered_loss(self, rows, removable, at_least)
