"""Local search: fill empty slots, and then make the swaps that gain enough."""

from dataclasses import dataclass, field

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.arrays import place_of_largest, places_above, take
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import TOLERANCE, Evaluation
from beam_csm.objectives.swaps import cheapest_slot
from beam_csm.search.thresholds import NOMINAL_GAIN, Moves, worthwhile_swaps

UNLIMITED = 2**62
EMPTY_SLOT = -1

_NEWEST_ROWS = 32


@jitable
@dataclass
class Improver:
    """Improves sets of at most `size` members.

    An empty slot takes any gain. A swap must pass the threshold that `min_gain` sets.

    Attributes:
        locked: by row, the members that must stay. Rows beyond its end are free to leave.
        is_steepest: whether each move is the best among all rows, and the newest among equals.
            Otherwise it is the best of a shortlist, and the first among equals, which costs less.
    """

    size: int
    min_gain: float
    locked: Mask = field(default_factory=lambda: np.zeros(0, np.bool_))
    is_steepest: bool = False

    def improve(
        self,
        solution: Evaluation,
        rows: Integers,
        most_moves: int = UNLIMITED,
        settled: bool = False,
    ) -> tuple[Evaluation, bool, int]:
        """Makes at most `most_moves` moves with these ascending rows.

        A shortlist is used up, best move first, and then a scan of all rows gives the next. The
        first shortlist is the newest rows, where a move is likeliest.

        Args:
            settled: no row but the last can improve `solution` as it is.

        Returns:
            The new solution, whether it is known to have no move left, and the number of moves.
        """
        newest = 1 if settled else len(rows) if self.is_steepest else _NEWEST_ROWS
        shortlist, made = rows[max(len(rows) - newest, 0) :], 0
        is_exhaustive = settled or len(shortlist) == len(rows)
        while made < most_moves and len(rows):
            changes, slots = self.best_moves(solution, shortlist)
            useful = take(shortlist, places_above(changes, 0.0))
            if len(useful):
                best = place_of_largest(changes, self.is_steepest)
                moved = self.after_move(solution, int(shortlist[best]), int(slots[best]))
                # Rounding must not send the search round in a circle. The steepest search always
                # has such a limit, so it may go on at an equal value.
                rises = moved.value > solution.value or (
                    self.is_steepest and moved.value == solution.value
                )
                if not (rises or changes[best] <= NOMINAL_GAIN or solution.objective.is_additive):
                    return solution, True, made
                solution, made = moved, made + 1
            elif is_exhaustive:
                return solution, True, made
            is_exhaustive = self.is_steepest or len(useful) <= 1
            shortlist = rows if is_exhaustive else useful
        return solution, not len(rows), made

    def free_moves(self, solution: Evaluation, rows: Integers) -> Moves:
        """Each row's best move, if it may take an empty slot or that of any unlocked member."""
        noise = rounding_noise(solution)
        if len(solution.member_rows) < self.size:
            return _additions(solution.gains(rows), noise)
        removable = unlocked(self.locked, solution.member_rows)
        return worthwhile_swaps(solution, rows, removable, self.size, self.min_gain, noise)

    best_moves = free_moves
    """A subclass may allow fewer moves, or others."""

    def after_move(self, solution: Evaluation, row: int, slot: int) -> Evaluation:
        return solution.plus(row) if slot == EMPTY_SLOT else solution.swapped(slot, row)

    def without_cheapest(self, solution: Evaluation) -> Evaluation:
        """Drops the unlocked members that add least, until no more than `size` are left."""
        while len(solution.member_rows) > self.size:
            removable = unlocked(self.locked, solution.member_rows)
            slot = cheapest_slot(solution.losses(), removable)
            if slot < 0:
                break
            solution = solution.minus(slot)
        return solution


@jitable
def rounding_noise(solution: Evaluation) -> float:
    """A gain of no more than this is rounding error."""
    return 0.0 if solution.objective.is_additive else TOLERANCE * solution.value


@kernel
def mask_of(rows: Integers) -> Mask:
    """A mask by row that ends with the highest of these."""
    size = 0
    for place in range(len(rows)):
        size = max(size, rows[place] + 1)
    mask = np.zeros(size, np.bool_)
    for place in range(len(rows)):
        mask[rows[place]] = True
    return mask


@kernel
def unlocked(locked: Mask, members: Integers) -> Mask:
    removable = np.empty(len(members), np.bool_)
    for slot in range(len(members)):
        removable[slot] = members[slot] >= len(locked) or not locked[members[slot]]
    return removable


@kernel
def _additions(gains: Floats, noise: float) -> Moves:
    changes, slots = np.empty(len(gains)), np.empty(len(gains), np.int64)
    for place in range(len(gains)):
        changes[place], slots[place] = gains[place] if gains[place] > noise else 0.0, EMPTY_SLOT
    return changes, slots
