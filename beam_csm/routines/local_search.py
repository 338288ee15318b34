"""Local-Search (the paper's appendix A.1): deterministic, and 1/(2 + δ)-robust.

The result S is stable: every candidate has f(x | S) < (1 + δ)·f(S)/κ. So the optimum's events
outside R add less than (1 + δ)·f(S) to S ∪ R. The proof asks nothing else of S, so the search may
start anywhere, and an arrival that leaves S stable need not be held.
"""

from collections.abc import Sequence

import numpy as np

from beam_csm.events.columns import Integers, Mask
from beam_csm.objectives.base import TOLERANCE, Evaluation, Objective
from beam_csm.routines.base import Draws, Routine, RoutineResult
from beam_csm.search.greedy import greedy
from beam_csm.search.improver import Improver


class LocalSearch(Routine):
    name = "local-search"

    def __init__(self, min_gain: float = 0.05, textbook: bool = False) -> None:
        self._min_gain, self._textbook = min_gain, textbook

    def guarantee(self, size: int, is_coverage: bool) -> float:
        return 1 / (2 + self._min_gain)

    def solve(
        self, objective: Objective, candidates: Integers, size: int, previous: RoutineResult | None
    ) -> "StableSet":
        if previous is None or not previous.rows:
            solution = greedy(objective.evaluate(()), candidates, size)
        else:
            assert isinstance(previous, StableSet)
            solution = previous.solution
        improver = Improver(size, self._min_gain)
        if self._textbook:
            return StableSet(_stabilise(StableSet(solution, improver), candidates), improver)
        # The cheapest member loses at most f(S)/κ, so a set that no swap improves is stable.
        return StableSet(improver.improve(solution, candidates)[0], improver)

    def restore(
        self, objective: Objective, size: int, rows: Sequence[int], numbers: Sequence[float]
    ) -> "StableSet":
        if len(rows) > size:
            raise ValueError("a check-point has too many events")
        return StableSet(objective.evaluate(rows), Improver(size, self._min_gain))


class StableSet(RoutineResult):
    def __init__(self, solution: Evaluation, improver: Improver) -> None:
        self.solution, self.improver = solution, improver
        self.rows = solution.members

    def draw(self, draws: Draws) -> Sequence[int]:
        return self.rows

    def unsettles(self, rows: Integers) -> Mask:
        """Which rows break stability."""
        gains, value = self.solution.gains(rows), self.solution.value
        share = max((1 + self.improver.min_gain) / self.improver.size, TOLERANCE)
        return (gains >= share * value) & (gains > 0)

    def classify(self, rows: Integers) -> tuple[Mask, Mask]:
        ticks = self.improver.wants(self.solution, rows)
        # Whatever breaks stability also improves the set, and a tick is rare.
        return ticks & self.unsettles(rows) if np.count_nonzero(ticks) else ticks, ticks


def _stabilise(current: StableSet, candidates: Integers) -> Evaluation:
    """Lines 4 to 7 of the pseudocode."""
    while (unsettling := current.unsettles(candidates)).any():
        solution = current.solution
        moved = solution.swapped(int(solution.losses().argmin()), int(candidates[unsettling][0]))
        if moved.value <= solution.value:  # Only at δ = 0, where the test holds with equality.
            break
        current = StableSet(moved, current.improver)
    return current.solution
