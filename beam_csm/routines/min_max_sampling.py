"""MinMaxSampling: 2/3-robust, and 3/4-robust for coverage (section 5.1). Both are tight.

A linear program finds the distribution over sets of κ rows whose worst future is best. It has a
variable for every such set, so it suits small instances only.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from beam_csm.errors import OptionError
from beam_csm.events.columns import Floats, Integers
from beam_csm.objectives.base import TOLERANCE, Objective
from beam_csm.routines.base import Draws, Routine, RoutineResult

# Larger instances are refused, since the time grows exponentially.
MAX_SIZE = 10
MAX_EVENTS = 32
MAX_SETS = 500
MAX_COVERAGE_SETS = 2000
SLACK = 1e-5
"""How much of the guarantee is given up for the solver's tolerances."""

_ALTERNATIVES = (
    "Use local-search, anchored-greedy or, for coverage, concave-rounding, "
    "which take polynomial time"
)


class Lottery(RoutineResult):
    """Sets of rows and their chances.

    Attributes:
        alpha: the robustness proven for this instance, which is often above the guarantee.
    """

    def __init__(self, sets: Sequence[Sequence[int]], chances: Floats, alpha: float) -> None:
        self._sets, self._chances, self.alpha = sets, chances, alpha

    def draw(self, draws: Draws) -> Sequence[int]:
        return self._sets[draws.generator().choice(len(self._sets), p=self._chances)]


class MinMaxSampling(Routine):
    """The best possible guarantee, in exponential time."""

    name = "min-max-sampling"

    def guarantee(self, size: int, is_coverage: bool) -> float:
        if size > MAX_SIZE:
            raise OptionError(
                f"the routine min-max-sampling takes exponential time, and selects at most "
                f"{MAX_SIZE} events at a check-point, not {size}. {_ALTERNATIVES}"
            )
        return (3 / 4 if is_coverage else 2 / 3) - SLACK

    def solve(
        self, objective: Objective, candidates: Integers, size: int, previous: RoutineResult | None
    ) -> Lottery:
        rows = _undominated(objective, candidates, size)
        if len(rows) <= size:
            return Lottery([rows], np.ones(1), 1 - SLACK)
        # SciPy is slow to import, and `guarantee` is called without it.
        from beam_csm.routines.min_max_game import CoverageFutures, GeneralFutures, solve_game

        sets = list(combinations(rows, size))
        futures = CoverageFutures if objective.is_coverage else GeneralFutures
        chances, alpha = solve_game(futures(objective, sets), SLACK / 2)
        return Lottery(sets, chances, alpha - SLACK / 2)

    def restore(
        self, objective: Objective, size: int, rows: Sequence[int], numbers: Sequence[float]
    ) -> RoutineResult:
        """The draw has been made and all arrivals are held alike, so nothing needs restoring."""
        return Lottery([()], np.ones(1), 0.0)


def _undominated(objective: Objective, candidates: Integers, size: int) -> list[int]:
    """The candidates, less those that add nothing to some other one. Raises if too many remain.

    If f(x | y) = 0 then x adds nothing to any set that holds y, whatever the future, so a best set
    can have y in its place.
    """
    limit = MAX_COVERAGE_SETS if objective.is_coverage else MAX_SETS
    singletons = objective.singletons[candidates]
    remaining = candidates[np.argsort(-singletons, kind="stable")][
        : np.count_nonzero(singletons > 0)
    ]
    kept: list[int] = []
    while len(remaining):
        kept.append(int(remaining[0]))
        if len(kept) > MAX_EVENTS or math.comb(len(kept), size) > limit:
            raise OptionError(
                f"the routine min-max-sampling takes exponential time, and selects {size} from at "
                f"most {len(kept) - 1} distinct events; there are more. {_ALTERNATIVES}"
            )
        alone = objective.evaluate(kept[-1:])
        remaining = remaining[alone.gains(remaining) > TOLERANCE * alone.value]
    return sorted(kept)
