"""Local-Search (the paper's appendix A.1): deterministic, and 1/(2 + δ)-robust.

The result S is stable: every candidate has f(x | S) < (1 + δ)·f(S)/κ. So the optimum's events
outside R add less than (1 + δ)·f(S) to S ∪ R. The proof asks nothing else of S, so the search may
start anywhere, and an arrival that leaves S stable need not be held.
"""

from collections.abc import Sequence

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import TOLERANCE, Evaluation, Objective, as_rows
from beam_csm.objectives.forms import evaluate_later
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
            return StableSet(_stabilise(solution, improver, candidates), improver)
        # The cheapest member loses at most f(S)/κ, so a set that no swap improves is stable.
        return StableSet(improver.improve(solution, candidates)[0], improver)

    def restore(
        self, objective: Objective, size: int, rows: Sequence[int], numbers: Sequence[float]
    ) -> "StableSet":
        if len(rows) > size:
            raise ValueError("a check-point has too many events")
        return StableSet(evaluate_later(objective, as_rows(rows)), Improver(size, self._min_gain))


class StableSet(RoutineResult):
    def __init__(self, solution: Evaluation, improver: Improver) -> None:
        self.solution, self.improver = solution, improver
        self.rows = solution.members

    def draw(self, draws: Draws) -> Sequence[int]:
        return self.rows

    def classify(self, rows: Integers) -> tuple[Mask, Mask]:
        ticks = self.improver.best_moves(self.solution, rows)[0] > 0
        # Whatever breaks stability also improves the set, and a tick is rare.
        if not np.count_nonzero(ticks):
            return ticks, ticks
        return ticks & breaks_stability(self.solution, self.improver, rows), ticks


@jitable
def breaks_stability(solution: Evaluation, improver: Improver, rows: Integers) -> Mask:
    """Which rows have f(x | S) ≥ (1 + δ)·f(S)/κ."""
    share = max((1 + improver.min_gain) / improver.size, TOLERANCE)
    return _at_least(solution.gains(rows), share * solution.value)


@kernel
def _at_least(gains: Floats, threshold: float) -> Mask:
    reaches = np.empty(len(gains), np.bool_)
    for place in range(len(gains)):
        reaches[place] = gains[place] >= threshold and gains[place] > 0
    return reaches


def _stabilise(solution: Evaluation, improver: Improver, candidates: Integers) -> Evaluation:
    """Lines 4 to 7 of the pseudocode."""
    while (unstable := breaks_stability(solution, improver, candidates)).any():
        moved = solution.swapped(int(solution.losses().argmin()), int(candidates[unstable][0]))
        if moved.value <= solution.value:  # Only at δ = 0, where the test holds with equality.
            break
        solution = moved
    return solution
