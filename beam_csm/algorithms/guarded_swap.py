"""Guarded-Swap: free local improvement, with a veto that keeps a floor at one change per event.

With ρ = k/(k + 1), it keeps a witness A ⊇ S and an order of the solution S such that

1. every past event has f(x | A) ≤ f(A)/k, so OPT ≤ 2·f(A);
2. the first j members of S are worth at least (1 − ρʲ)·f(A), for every j ≤ k.

A proposal is taken if some witness and order keep both. If none is found and the arrival x breaks
(1), x goes first in S, the last member leaves, and x joins A. That keeps (2): x's gain g is above
f(A)/k, so f(A) < ρ·f(A + x), and f(x + first j) ≥ g + (1 − ρʲ)·f(A) > (1 − ρʲ⁺¹)·f(A + x).
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from beam_csm.algorithms.base import ArrivalAlgorithm, Rows, Shortlist, State, only
from beam_csm.algorithms.changes import Changes, changes_in
from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.arrays import are_equal, either_above, row_range, union
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel, kernel_over_objectives
from beam_csm.objectives.base import Evaluation, Objective, as_rows
from beam_csm.objectives.forms import compiled_form, evaluate, evaluate_later
from beam_csm.search.greedy import grow, in_greedy_order
from beam_csm.search.improver import UNLIMITED, Improver

_LARGEST_WITNESS = 4  # times k, after an eviction


@lru_cache(maxsize=8)
def _prefix_shares(k: int) -> Floats:
    return 1 - (k / (k + 1)) ** np.arange(1, k + 1)


class GuardedSwap(ArrivalAlgorithm):
    """Keeps a solution and its witness.

    Attributes:
        shares: 1 − ρʲ, for j from 1 to k.
        settled: no retained event is waiting to improve the solution.
        rebuild_above: a witness with more members than this is built afresh.
    """

    def __init__(self, objective: Objective, k: int, max_changes: int, min_gain: float) -> None:
        super().__init__(objective)
        self.k, self.max_changes, self.shares = k, max_changes, _prefix_shares(k)
        self.improver = Improver(k, min_gain)
        self.witness, self.settled, self.rebuild_above = self.solution, True, 2 * k

    @staticmethod
    def floor(k: int) -> float:
        return (1 - (k / (k + 1)) ** k) / 2

    def compiled(self) -> "_GuardedSwapSettings":
        return _GuardedSwapSettings(self.k, self.max_changes, self.shares, self.improver.min_gain)

    def run(self, first_row: int) -> Changes:
        objective, end = self.objective, len(self.objective)
        # A witness has about 2k members.
        if first_row == end or not (form := compiled_form(objective, 2 * self.k)):
            return super().run(first_row)
        state = (
            self.solution.member_rows,
            self.witness.member_rows,
            self.settled,
            self.rebuild_above,
        )
        log, state = _run_compiled(form, self.compiled(), state, first_row, end)
        members, witness, self.settled, self.rebuild_above = state
        self.solution, self.witness = (
            evaluate_later(objective, rows) for rows in (members, witness)
        )
        return changes_in(*log)

    def matters(self, rows: Integers) -> Mask:
        if not self.settled:
            return np.ones(len(rows), np.bool_)
        gains, moves = self.witness.gains(rows), self.improver.best_moves(self.solution, rows)[0]
        return either_above(gains, self.witness.value / self.k, moves, 0.0)

    def propose(self, row: int) -> tuple[Evaluation, bool]:
        """A solution within `max_changes` additions, and whether it is settled.

        The floor holds whatever is proposed.
        """
        seen = row_range(0, row + 1)
        proposal, settled, _ = self.improver.improve(
            self.solution, seen, self.max_changes, self.settled
        )
        return proposal, settled

    def step(self, row: int) -> None:
        proposal, self.settled = self.propose(row)
        escapes = self._escapes(self.witness, row)
        if not escapes and are_equal(proposal.member_rows, self.solution.member_rows):
            return
        seen = row_range(0, row + 1)
        if not (
            self._accept(proposal, self._grown_witness(proposal, row))
            or self._accept(proposal, self._witness_from(proposal, seen))
        ):
            self.settled = True  # Otherwise the same proposal would come back at every arrival.
            if escapes:
                staying = self.solution.member_rows[: self.k - 1]
                self.solution = evaluate(self.objective, union(only(row), staying))
                self.witness = self.witness.plus(row)
        if len(self.witness.member_rows) > self.rebuild_above:
            self._accept(self.solution, self._witness_from(self.solution, seen))
            self.rebuild_above = len(self.witness.member_rows) + self.k

    def _escapes(self, witness: Evaluation, row: int) -> bool:
        """Whether the row breaks (1)."""
        return bool(witness.gains(only(row))[0] > witness.value / self.k)

    def _grown_witness(self, proposal: Evaluation, row: int) -> Evaluation:
        """The witness with the proposal's members in it, and the arrival if that breaks (1)."""
        witness, present = self.witness, self.witness.member_rows
        for member in union(present, proposal.member_rows)[len(present) :]:
            witness = witness.plus(int(member))
        return witness.plus(row) if self._escapes(witness, row) else witness

    def _witness_from(self, solution: Evaluation, rows: Integers) -> Evaluation:
        """The solution, grown until none of the rows breaks (1)."""
        return grow(solution, rows, UNLIMITED, float(self.k), 0.0)

    def _accept(self, proposal: Evaluation, witness: Evaluation) -> bool:
        """Adopts both if (2) holds in the proposal's own order or in greedy order."""
        if not self._prefixes_suffice(proposal, witness):
            members = proposal.member_rows
            proposal = in_greedy_order(evaluate(self.objective, members[:0]), members)
            if not self._prefixes_suffice(proposal, witness):
                return False
        self.solution, self.witness = proposal, witness
        return True

    def _prefixes_suffice(self, solution: Evaluation, witness: Evaluation) -> bool:
        """Whether (2) holds."""
        if solution.value < self.shares[-1] * witness.value:
            return False
        return _reach_their_shares(solution.prefix_values(), self.shares, witness.value)

    def survivors(self, shortlist: Shortlist) -> set[int]:
        barred: list[int] = []
        if len(self.witness.members) > _LARGEST_WITNESS * self.k:
            # Any smaller witness keeps (2). The events for which it breaks (1) are evicted.
            self.witness = self._witness_from(self.solution, np.sort(self.witness.member_rows))
            self.rebuild_above = len(self.witness.members) + self.k
            gains = self.witness.gains(np.arange(len(self.objective)))
            barred = np.flatnonzero(gains > self.witness.value / self.k).tolist()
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
        self.witness = evaluate_later(self.objective, as_rows(rows(state["witness"])))
        if not set(self.solution.members) <= set(self.witness.members):
            raise ValueError("its witness lacks a member")
        self.settled, self.rebuild_above = bool(state["settled"]), int(state["rebuild_above"])


@kernel
def _reach_their_shares(prefix_values: Floats, shares: Floats, whole: float) -> bool:
    reach = True
    for slot in range(len(prefix_values)):
        reach &= prefix_values[slot] >= shares[slot] * whole
    return reach


@jitable
class _GuardedSwapSettings(NamedTuple):
    k: int
    max_changes: int
    shares: Floats
    min_gain: float

    def run_from_start(self, form: Objective) -> Any:
        """Returns the log's two lists, and the last members."""
        none, end = row_range(0, 0), len(form.singletons)
        log, state = _run_compiled(form, self, (none, none, True, 2 * self.k), 0, end)
        return log, state[0]


@jitable
@dataclass
class _CompiledGuardedSwap(GuardedSwap):
    """Declares the attributes, so that compiled code can run the methods above."""

    objective: Objective
    k: int
    max_changes: int
    shares: Floats
    improver: Improver
    solution: Evaluation
    witness: Evaluation
    settled: bool
    rebuild_above: int


@kernel_over_objectives
def _run_compiled(form: Objective, settings: Any, state: Any, row: int, end: int) -> Any:
    k, max_changes, shares, min_gain = settings
    members, witness, settled, rebuild_above = state
    improver = Improver(k, min_gain, np.zeros(0, np.bool_), False)
    sets = evaluate(form, members), evaluate(form, witness)
    self = _CompiledGuardedSwap(
        form, k, max_changes, shares, improver, *sets, settled, rebuild_above
    )
    log = self.take_rows(row, end)
    state = self.solution.member_rows, self.witness.member_rows, self.settled, self.rebuild_above
    return (log.numbers, log.values), state
