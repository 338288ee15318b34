"""Local improvement of a solution: fill empty slots, then take swaps that gain enough."""

import math
import sys
from functools import cached_property

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.objectives.base import TOLERANCE, Evaluation, as_rows

NEWEST = 32
TINY = sys.float_info.min
"""What a swap that need gain nothing is said to gain."""


class Improver:
    """Improves sets of at most `size` members.

    An empty slot takes any gain. A swap must gain `min_gain` times the mean value of a slot, with
    the two exceptions in `bars.py`. Members in `locked` stay.
    """

    def __init__(self, size: int, min_gain: float, locked: frozenset[int] = frozenset()) -> None:
        self.size, self.min_gain, self.locked = size, min_gain, locked

    @cached_property
    def _is_free(self) -> Mask:
        """By row. The last entry answers for all later rows."""
        rows = as_rows(self.locked)
        is_free = np.ones(rows.max(initial=0) + 2, np.bool_)
        is_free[rows] = False
        return is_free

    def wants(self, solution: Evaluation, rows: Integers) -> Mask:
        """Which rows would improve the solution."""
        return self._moves(solution, rows)[0] > 0

    def removable(self, solution: Evaluation) -> Mask:
        return self._is_free.take(solution.member_rows, mode="clip")

    def improve(
        self, solution: Evaluation, rows: Integers, budget: float = math.inf, settled: bool = False
    ) -> tuple[Evaluation, bool]:
        """Makes at most `budget` moves, and tells whether none is known to be left.

        A shortlist is used up, best move first, and then a scan of all rows gives the next. The
        first shortlist is the newest rows, where a move is likeliest.

        Args:
            settled: no row but the last can improve `solution` as it is.
        """
        shortlist, exhaustive = rows[-1 if settled else -NEWEST :], settled or len(rows) <= NEWEST
        while budget > 0 and len(rows):
            changes, slots = self._moves(solution, shortlist)
            useful = changes.nonzero()[0]
            if len(useful):
                best = changes.argmax()
                row, slot = int(shortlist[best]), int(slots[best])
                moved = solution.plus(row) if slot < 0 else solution.swapped(slot, row)
                should_rise = changes[best] > TINY and not solution.objective.is_additive
                # Rounding must not make the search go round.
                if should_rise and moved.value <= solution.value:
                    return solution, True
                solution, budget = moved, budget - 1
            elif exhaustive:
                return solution, True
            exhaustive = len(useful) <= 1
            shortlist = rows if exhaustive else shortlist[useful]
        return solution, False

    def _moves(self, solution: Evaluation, rows: Integers) -> tuple[Floats, Integers]:
        """What each row's best move gains, or 0; and the slot it takes, or −1 for a new one."""
        if len(solution.members) < self.size:
            gains = solution.gains(rows)
            return np.where(gains > self.tolerance(solution), gains, 0.0), np.full(len(rows), -1)
        return self.swaps(solution, rows, self.removable(solution))

    def swaps(
        self, solution: Evaluation, rows: Integers, removable: Mask
    ) -> tuple[Floats, Integers]:
        """What each row's best swap gains if it is worth making, or 0; and its slot, or −1."""
        import beam_csm.search.thresholds as bars  # Planning should not wait for numba.

        noise = self.tolerance(solution)
        return bars.worthwhile_swaps(solution, rows, removable, self.size, self.min_gain, noise)

    @staticmethod
    def tolerance(solution: Evaluation) -> float:
        """A gain of no more than this is rounding error."""
        return 0.0 if solution.objective.is_additive else TOLERANCE * solution.value
