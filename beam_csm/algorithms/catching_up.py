"""Brings the members that consumers have to those of an algorithm that has started afresh.

An algorithm's state holds only for one function and one set of options. When either changes, a new
algorithm takes all retained events again, in silence. The members then move to its solution, by at
most `max_changes` for each arrival.
"""

import copy
from typing import Any

from beam_csm.algorithms.base import Algorithm, ArrivalAlgorithm, Rows, Shortlist
from beam_csm.algorithms.changes import ARRIVAL, Changes
from beam_csm.objectives.base import Evaluation, as_rows
from beam_csm.search.improver import Improver, mask_of

SHOWN = "shown"
"""The name of these members in the stored state, which otherwise is the leader's."""


class CatchingUp(Algorithm):
    """`solution` is what consumers have, and `leader` is the algorithm that it follows."""

    def __init__(
        self, leader: ArrivalAlgorithm, members: list[int], k: int, max_changes: int
    ) -> None:
        self.leader, self.k, self.max_changes = leader, k, max_changes
        self.objective, self.solution = leader.objective, leader.objective.evaluate(members)

    @property
    def has_caught_up(self) -> bool:
        return set(self.solution.members) == set(self.leader.solution.members)

    def run(self, first_row: int) -> Changes:
        """As `ArrivalAlgorithm.run`. Once it has caught up, the changes are the leader's."""
        self.leader = copy.copy(self.leader)  # An undo keeps the one from before.
        target = set(self.leader.solution.members)
        pending = [*zip(*self.leader.run(first_row), strict=True)][::-1]
        entries: list[tuple[Any, ...]] = []
        for row in range(first_row, len(self.objective)):
            if (before := set(self.solution.members)) == target:
                break
            if pending and pending[-1][0] == row:
                *_, added, removed, _ = pending.pop()
                target = target.difference(removed).union(added)
            self.solution = self._closer_to(target)
            if (after := set(self.solution.members)) != before:
                change = sorted(after - before), sorted(before - after), self.solution.value
                entries.append((row, ARRIVAL, 0, *change))
        if pending:
            self.solution = self.leader.solution
        return Changes.of(entries + pending[::-1])

    def _closer_to(self, target: set[int]) -> Evaluation:
        """Adds the target's best missing rows, in place of the cheapest members outside it."""
        solution, improver = self.solution, Improver(self.k, 0.0, mask_of(as_rows(target)))
        for _ in range(self.max_changes):
            if len(missing := as_rows(sorted(target.difference(solution.members)))):
                best = int(missing[solution.gains(missing).argmax()])
                solution = improver.without_cheapest(solution.plus(best))
            elif len(solution.members) > len(target):
                improver.size = len(solution.members) - 1
                solution = improver.without_cheapest(solution)
            else:
                break
        return solution

    def survivors(self, shortlist: Shortlist) -> set[int]:
        return self.leader.survivors(shortlist).union(self.solution.members)

    def rescale(self, factor: float) -> None:
        self.leader.rescale(factor)

    def export(self, rows: Rows) -> dict[str, Any]:
        return {**self.leader.export(rows), SHOWN: rows(self.solution.members)}
