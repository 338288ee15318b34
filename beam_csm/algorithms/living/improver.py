"""The improver under caps, pins, a pace and a budget.

A newcomer whose group is full replaces a member of it. One that does not fit the budget replaces a
member that costs enough, or several that add little for their cost.
"""

from dataclasses import dataclass, field

import numpy as np

from beam_csm.algorithms.living import caps
from beam_csm.algorithms.living.budget import (
    Budget,
    costs_of,
    room_left,
    slots_to_afford,
    worth_making_room,
)
from beam_csm.algorithms.living.pace import (
    Pace,
    allowed_at,
    hold_back_swaps,
    most_displaced,
    with_members,
)
from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.events.rules import FOREVER
from beam_csm.jit.arrays import ascending, row_range, take, union
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import TOLERANCE, Evaluation
from beam_csm.objectives.swaps import no_swaps
from beam_csm.search.improver import EMPTY_SLOT, Improver, rounding_noise, unlocked
from beam_csm.search.thresholds import NOMINAL_GAIN, Moves, worthwhile_swaps

SEVERAL_SLOTS = -2

_LOOK_GROWTH, _LONGEST_LOOK = 4, 4096


@jitable
@dataclass
class CappedImprover(Improver):
    """Its locked rows are the pins.

    A row's best move depends on the solution alone. So each scan also covers some rows that are yet
    to arrive, and their moves are remembered until the solution changes.

    Attributes:
        rule_columns: those of every row.
        caps: the most members in one group, for each capped field.
        shortest_look: how many rows ahead the first scan of a solution covers.
        ahead: the first of the rows whose moves are remembered.
        ahead_moves: those moves.
        pace: as it was when the present step began.
        held_until: when the pace allows the first of the moves that the latest scan held back.
        budget: with the cost of every row.
    """

    rule_columns: Integers = field(default_factory=lambda: np.empty((0, 0), np.int64))
    caps: Integers = field(default_factory=lambda: np.empty(0, np.int64))
    shortest_look: int = 0
    ahead: int = 0
    ahead_moves: Moves = field(default_factory=lambda: (np.empty(0), np.empty(0, np.int64)))
    pace: Pace | None = None
    held_until: int = FOREVER
    budget: Budget | None = None

    def forget(self) -> None:
        """Must be called whenever the solution changes."""
        self.ahead_moves = self.ahead_moves[0][:0], self.ahead_moves[1][:0]

    def has_no_move(self, row: int) -> bool:
        """Whether the row is known to have none."""
        changes = self.ahead_moves[0]
        return 0 <= row - self.ahead < len(changes) and changes[row - self.ahead] == 0

    def is_affordable(self, members: Integers) -> bool:
        return room_left(self.budget, members) >= 0

    def best_moves(self, solution: Evaluation, rows: Integers) -> Moves:
        return self._timely(self.pace, solution, rows, self._remembered_moves(solution, rows))

    def _timely(
        self, pace: Pace | None, solution: Evaluation, rows: Integers, moves: Moves
    ) -> Moves:
        """Without the moves that the pace holds back."""
        if pace is None:
            return moves
        changes, slots = moves[0].copy(), moves[1]
        present, average = with_members(pace, solution.member_rows), average_value(solution)
        self.held_until = hold_back_swaps(present, changes, slots, average)
        for place in caps.places_of_class(slots, SEVERAL_SLOTS):
            members = self.with_room_made(solution, int(rows[place])).member_rows
            due = allowed_at(present, members, float(changes[place]) / average)
            if due > present.now:
                changes[place], self.held_until = 0.0, min(self.held_until, due)
        return changes, slots

    def _remembered_moves(self, solution: Evaluation, rows: Integers) -> Moves:
        changes, slots = self.ahead_moves
        place = rows[0] - self.ahead
        if len(rows) == 1 and 0 <= place < len(changes):
            return changes[place : place + 1], slots[place : place + 1]
        # For as long as the solution stays the same, each look ahead is longer than the last.
        look = min(max(self.shortest_look, _LOOK_GROWTH * len(changes)), _LONGEST_LOOK)
        self.ahead, count = int(rows[-1]) + 1, len(rows)
        coming = row_range(self.ahead, min(self.ahead + look, len(self.rule_columns)))
        changes, slots = self._allowed_moves(solution, union(rows, coming))
        self.ahead_moves = changes[count:], slots[count:]
        return changes[:count], slots[:count]

    def _allowed_moves(self, solution: Evaluation, rows: Integers) -> Moves:
        """Each row's best move among those that keep to the caps and the budget."""
        if self.budget is None and not (len(self.caps) and len(solution.member_rows)):
            return self.free_moves(solution, rows)
        (classes, rivals), moves = self._classify(solution, rows), no_swaps(len(rows))
        for kind in range(caps.NEEDS_SEVERAL, len(rivals)):
            places = caps.places_of_class(classes, kind)
            if not len(places):
                continue
            part = take(rows, places)
            if kind == caps.NEEDS_SEVERAL:
                found = self._moves_across_groups(solution, part)
            elif kind == caps.FITS:
                found = self.free_moves(solution, part)
            else:
                thresholds = self._parts(solution), self.min_gain, rounding_noise(solution)
                found = worthwhile_swaps(solution, part, rivals[kind], *thresholds)
            _put_moves(*moves, places, *found)
        self._try_making_room(self.budget, solution, rows, moves)
        return moves

    def _parts(self, solution: Evaluation) -> int:
        """Among how many members the value is shared. Under a budget they may never reach k."""
        return self.size if self.budget is None else max(len(solution.member_rows), 1)

    def _least_gain(self, solution: Evaluation) -> float:
        return max(self.min_gain / self._parts(solution), TOLERANCE) * solution.value

    def _try_making_room(
        self, budget: Budget | None, solution: Evaluation, rows: Integers, moves: Moves
    ) -> None:
        """Puts in the moves for which several members free the budget, where those gain more."""
        if budget is None:
            return
        members, needed = solution.member_rows, self._least_gain(solution)
        shelf = self.rule_columns, self.caps, members, unlocked(self.locked, members)
        losses, gains = solution.losses(), solution.gains(rows)
        for place in worth_making_room(budget, *shelf, losses, rows, gains, moves[0], needed):
            self._try_several_slots(solution, int(rows[place]), place, moves)

    def _try_several_slots(self, solution: Evaluation, row: int, place: int, moves: Moves) -> None:
        (changes, slots), moved = moves, self.with_room_made(solution, row)
        change = moved.value - solution.value
        displaced = len(solution.member_rows) + 1 - len(moved.member_rows)
        is_allowed = displaced <= most_displaced(self.pace) and self.is_affordable(
            moved.member_rows
        )
        if is_allowed and change > max(changes[place], self._least_gain(solution)):
            changes[place], slots[place] = change, SEVERAL_SLOTS

    def _classify(self, solution: Evaluation, rows: Integers) -> tuple[Integers, Mask]:
        members, singletons = solution.member_rows, solution.objective.singletons
        worths = solution.losses(), singletons, TOLERANCE * solution.value
        limits = (
            self.rule_columns,
            self.caps,
            costs_of(self.budget),
            room_left(self.budget, members),
        )
        return caps.classify(*limits, members, unlocked(self.locked, members), *worths, rows)

    def _slots_to_free(self, solution: Evaluation, row: int) -> Integers:
        members = solution.member_rows
        removable = unlocked(self.locked, members)
        return caps.slots_to_free(
            self.rule_columns, self.caps, members, removable, solution.losses(), row
        )

    def after_move(self, solution: Evaluation, row: int, slot: int) -> Evaluation:
        self.forget()
        if slot == SEVERAL_SLOTS:
            return self.with_room_made(solution, row)
        return solution.plus(row) if slot == EMPTY_SLOT else solution.swapped(slot, row)

    def with_room_made(self, solution: Evaluation, row: int) -> Evaluation:
        """With this row, without the cheapest member of each full group, and within the budget."""
        slots = ascending(self._slots_to_free(solution, row))
        for index in range(len(slots) - 1, 0, -1):
            solution = solution.minus(int(slots[index]))
        solution = solution.swapped(int(slots[0]), row) if len(slots) else solution.plus(row)
        return self._within_budget(self.budget, solution, True)

    def _within_budget(
        self, budget: Budget | None, solution: Evaluation, keeps_last: bool
    ) -> Evaluation:
        if budget is None:
            return solution
        members = solution.member_rows
        excess = -room_left(budget, members)
        if excess > 0:
            removable = unlocked(self.locked, members)
            removable[-1] &= not keeps_last
            leaves = slots_to_afford(budget.costs, members, removable, solution.losses(), excess)
            for slot in range(len(members) - 1, -1, -1):
                if leaves[slot]:
                    solution = solution.minus(slot)
        return solution

    _within_size = Improver.without_cheapest

    def without_cheapest(self, solution: Evaluation) -> Evaluation:
        """It also drops those that add least for their cost, until the rest fit the budget."""
        return self._within_size(self._within_budget(self.budget, solution, False))

    def _moves_across_groups(self, solution: Evaluation, rows: Integers) -> Moves:
        """A row whose full groups share no member can only come in for one member of each."""
        needed, moves = self._least_gain(solution), no_swaps(len(rows))
        singletons, losses = solution.objective.singletons, solution.losses()
        places = _worth_two_members(singletons, rows, losses, needed)
        gains = solution.gains(take(rows, places))
        for index in range(len(places)):
            place, row = places[index], int(rows[places[index]])
            if gains[index] <= needed:
                continue
            # Members that leave together cost at least the sum of their losses.
            leaving, cost = self._slots_to_free(solution, row), 0.0
            for slot in leaving:
                cost += losses[slot]
            if len(leaving) and singletons[row] - cost > needed:
                self._try_several_slots(solution, row, place, moves)
        return moves


@jitable
def average_value(solution: Evaluation) -> float:
    """A member's share of the value. It is never 0."""
    return max(solution.value / max(len(solution.member_rows), 1), NOMINAL_GAIN)


@kernel
def _worth_two_members(
    singletons: Floats, rows: Integers, losses: Floats, needed: float
) -> Integers:
    """The places of the rows that alone are worth `needed` more than twice the least loss."""
    least = np.inf
    for slot in range(len(losses)):
        least = min(least, 2 * losses[slot] + needed)
    places, count = np.empty(len(rows), np.int64), 0
    for place in range(len(rows)):
        places[count] = place
        count += singletons[rows[place]] > least
    return places[:count]


@kernel
def _put_moves(
    changes: Floats, slots: Integers, places: Integers, new_changes: Floats, new_slots: Integers
) -> None:
    for index in range(len(places)):
        changes[places[index]], slots[places[index]] = new_changes[index], new_slots[index]
