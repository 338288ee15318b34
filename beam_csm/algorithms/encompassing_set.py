"""Encompassing-Set (Dütting et al., ICML 2024), a baseline with one change per event.

An arrival is accepted if it adds β/k of the value of all those accepted before, and the solution
is the last k accepted. The accepted set is never evicted: it grows by about 2k events for each
tenfold growth of the value. Under decay that growth never ends, so events that have faded to a
rounding error of the value are dropped.
"""

from typing import Any

from beam_csm.algorithms.base import ArrivalAlgorithm, Rows, Shortlist, State, only
from beam_csm.events.columns import Integers, Mask
from beam_csm.objectives.base import Objective

_BETA = 1.14
_NEGLIGIBLE = 1e-12  # of the accepted value


class EncompassingSet(ArrivalAlgorithm):
    def __init__(self, objective: Objective, k: int) -> None:
        super().__init__(objective)
        self.k = k
        self.accepted = self.solution

    @staticmethod
    def floor(k: int) -> float:
        """The last k hold all but (1 + β/k)⁻ᵏ of the accepted value. This tends to 0.3178."""
        return (1 - (1 + _BETA / k) ** -k) / (1 + _BETA)

    def matters(self, rows: Integers) -> Mask:
        gains = self.accepted.gains(rows)
        return (gains >= _BETA / self.k * self.accepted.value) & (gains > 0)

    def step(self, row: int) -> None:
        if self.matters(only(row))[0]:
            self.accepted = self.accepted.plus(row)
            self.solution = self.objective.evaluate(self.accepted.members[-self.k :])
            if len(self.accepted.members) % self.k == 0:
                self._drop_faded()

    def _drop_faded(self) -> None:
        accepted = self.accepted.member_rows
        counts = self.objective.singletons[accepted] > _NEGLIGIBLE * self.accepted.value
        counts[-self.k :] = True
        if not counts.all():
            self.accepted = self.objective.evaluate(accepted[counts].tolist())

    def survivors(self, shortlist: Shortlist) -> set[int]:
        return self._keep(set(self.accepted.members), self.solution, shortlist)

    def export(self, rows: Rows) -> dict[str, Any]:
        return {**super().export(rows), "accepted": rows(self.accepted.members)}

    def restore(self, state: State, rows: Rows) -> None:
        super().restore(state, rows)
        self.accepted = self.objective.evaluate(rows(state["accepted"]))
        if self.solution.members != self.accepted.members[-self.k :]:
            raise ValueError("its members are not the last that it accepted")
