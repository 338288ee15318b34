"""Guarded-Swap: free local improvement, with a veto that keeps a floor at one change per event.

With ρ = k/(k + 1), it keeps a witness A ⊇ S and an order of the solution S such that

1. every past event has f(x | A) ≤ f(A)/k, so OPT ≤ 2·f(A);
2. the first j members of S are worth at least (1 − ρʲ)·f(A), for every j ≤ k.

A proposal is taken if some witness and order keep both. If none is found and the arrival x breaks
(1), x goes first in S, the last member leaves, and x joins A. That keeps (2): x's gain g is above
f(A)/k, so f(A) < ρ·f(A + x), and f(x + first j) ≥ g + (1 − ρʲ)·f(A) > (1 − ρʲ⁺¹)·f(A + x).
"""

from functools import lru_cache
from typing import Any

import numpy as np

from beam_csm.algorithms.base import Algorithm, Rows, Shortlist, State, only
from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.objectives.base import Evaluation, Objective, as_rows
from beam_csm.search.greedy import greedy, greedy_picks
from beam_csm.search.improver import Improver

_LARGEST_WITNESS = 4  # times k, after an eviction


@lru_cache(maxsize=8)
def paces(k: int) -> Floats:
    """1 − ρʲ, for j from 1 to k."""
    return 1 - (k / (k + 1)) ** np.arange(1, k + 1)


class GuardedSwap(Algorithm):
    def __init__(self, objective: Objective, k: int, max_changes: int, min_gain: float) -> None:
        super().__init__(objective)
        self.k, self.max_changes = k, max_changes
        self.improver = Improver(k, min_gain)
        self.witness = self.solution
        self.settled = True  # no retained event is waiting to improve the solution
        self.rebuild_above = 2 * k

    @staticmethod
    def floor(k: int) -> float:
        return (1 - (k / (k + 1)) ** k) / 2

    def matters(self, rows: Integers) -> Mask:
        if not self.settled:
            return np.ones(len(rows), np.bool_)
        return self._escapes(self.witness, rows) | self.improver.wants(self.solution, rows)

    def propose(self, row: int) -> tuple[Evaluation, bool]:
        """A solution within `max_changes` additions, and whether it is settled. It may be any."""
        rows = np.arange(row + 1)
        return self.improver.improve(self.solution, rows, self.max_changes, self.settled)

    def step(self, row: int) -> None:
        proposal, self.settled = self.propose(row)
        escapes = self._escapes(self.witness, only(row))[0]
        if proposal is self.solution and not escapes:
            return
        seen = np.arange(row + 1)
        if not (
            self._accept(proposal, self._grown_witness(proposal, row))
            or self._accept(proposal, self._witness_from(proposal, seen))
        ):
            self.settled = True  # Or the same proposal would come back at every arrival.
            if escapes:
                self.solution = self.objective.evaluate((row, *self.solution.members[: self.k - 1]))
                self.witness = self.witness.plus(row)
        if len(self.witness.members) > self.rebuild_above:
            self._accept(self.solution, self._witness_from(self.solution, seen))
            self.rebuild_above = len(self.witness.members) + self.k

    def _escapes(self, witness: Evaluation, rows: Integers) -> Mask:
        """Which rows break (1)."""
        return witness.gains(rows) > witness.value / self.k

    def _grown_witness(self, proposal: Evaluation, row: int) -> Evaluation:
        witness, present = self.witness, set(self.witness.members)
        for member in proposal.members:
            if member not in present:
                witness = witness.plus(member)
        return witness.plus(row) if self._escapes(witness, only(row))[0] else witness

    def _witness_from(self, solution: Evaluation, rows: Integers) -> Evaluation:
        """The solution, grown until none of the rows breaks (1)."""
        witness = solution
        for grown, gain in greedy_picks(solution, rows):
            if gain <= witness.value / self.k:
                break
            witness = grown
        return witness

    def _accept(self, proposal: Evaluation, witness: Evaluation) -> bool:
        """Adopts both if (2) holds in the proposal's own order or in greedy order."""
        if not self._keeps_pace(proposal, witness):
            first = greedy(self.objective.evaluate(()), as_rows(sorted(proposal.members)), self.k)
            proposal = self.objective.evaluate(dict.fromkeys(first.members + proposal.members))
            if not self._keeps_pace(proposal, witness):
                return False
        self.solution, self.witness = proposal, witness
        return True

    def _keeps_pace(self, solution: Evaluation, witness: Evaluation) -> bool:
        needed = paces(self.k) * witness.value
        return bool(
            solution.value >= needed[-1]
            and (solution.prefix_values() >= needed[: len(solution.members)]).all()
        )

    def survivors(self, shortlist: Shortlist) -> set[int]:
        barred: list[int] = []
        if len(self.witness.members) > _LARGEST_WITNESS * self.k:
            # Any smaller witness keeps (2). The events for which it breaks (1) are evicted.
            self.witness = self._witness_from(self.solution, as_rows(sorted(self.witness.members)))
            self.rebuild_above = len(self.witness.members) + self.k
            every_row = np.arange(len(self.objective))
            barred = every_row[self._escapes(self.witness, every_row)].tolist()
        return self._keep(set(self.witness.members), self.solution, shortlist, barred)

    def export(self, rows: Rows) -> dict[str, Any]:
        return {
            **super().export(rows),
            "witness": rows(self.witness.members),
            "settled": self.settled,
            "rebuild_above": self.rebuild_above,
        }

    def restore(self, state: State, rows: Rows) -> None:
        super().restore(state, rows)
        self.witness = self.objective.evaluate(rows(state["witness"]))
        if not set(self.solution.members) <= set(self.witness.members):
            raise ValueError("its witness lacks a member")
        self.settled, self.rebuild_above = bool(state["settled"]), int(state["rebuild_above"])
