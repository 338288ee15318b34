"""Local search over events that expire, change, are deleted, or fall under caps and pins.

No rule with few changes has a useful floor here: delete the member that held all the value, and
the optimum needs k new ones. So this is the improver alone, and the certificate speaks for it. With
no move left and nothing evicted, the solution is worth 1/(2 + δ) of the optimum, under one cap too.

A step first does what the rules demand: a row that has died leaves, its new version takes its
place, and a pin comes in. What is left of `max_changes` goes to the best moves that the caps allow.
A newcomer whose group is full replaces a member of that group.

Where many swaps tie, the search can rest well below what greedy would find afresh. A review finds
that out. It then allows *sidesteps*, swaps that lose nothing and open the way to one that gains.

A row's best move depends on the solution alone. So one look at the living rows, and at some that
are yet to come, serves every step until the solution changes.

Which rows are alive, and which pins can be honoured, is for the stream to say.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from beam_csm.algorithms.base import Algorithm, Rows, State
from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.events.rules import GROUPS, KIND, PIN
from beam_csm.objectives.base import TOLERANCE, Evaluation, Objective, as_rows
from beam_csm.search.greedy import greedy
from beam_csm.search.improver import TINY, Improver

if TYPE_CHECKING:
    from beam_csm.algorithms.living.caps import CapGroups

_SHORTEST_LOOK, _LOOK_GROWTH, _LONGEST_LOOK = 12, 4, 4096
_EMPTY_SLOT, _SEVERAL_SLOTS = -1, -2
_SIDESTEPS_TRIED = 16
_TOLERATED_LAG = 0.3  # behind greedy, times min_gain

_Moves = tuple[Integers, Floats, Integers]
"""Rows in order, what each one's best move gains or 0, and the slot that it takes."""


class _Outlook(NamedTuple):
    """The rows before `end` that would improve a solution, if alive.

    Attributes:
        moves: what each gains, the row and its slot; best first, and the newest among equals,
            which will last longest.
        look: how far to look ahead next.
    """

    solution: Evaluation
    end: int = 0
    moves: Sequence[tuple[float, int, int]] = ()
    look: int = _SHORTEST_LOOK


class Living(Algorithm):
    """Attributes:
    rule_columns: every row's, kept up to date by the stream.
    calm_until: no living row improves the solution, and nor will one that arrives before this
        row. It is −1 while a living one may.
    lags: sidesteps are allowed, until none is found.
    """

    def __init__(
        self, objective: Objective, k: int, max_changes: int, min_gain: float, caps: Sequence[int]
    ) -> None:
        super().__init__(objective)
        self.k, self.max_changes, self.caps = k, max_changes, np.array(caps, np.int64)
        self.improver = Improver(k, min_gain)
        self.rule_columns: Integers = np.empty((0, GROUPS + len(caps)), np.int64)
        self.calm_until, self._outlook = 0, _Outlook(self.solution)
        self.lags = False

    def matters(self, rows: Integers) -> Mask:
        useful = [part[changes > 0] for part, changes, _ in self._moves(self.solution, rows)]
        return np.isin(rows, np.concatenate([rows[:0], *useful]))

    def step(self, row: int) -> None:
        self.replace(np.arange(len(self.objective)) <= row, None, row)

    def replace(self, alive: Mask, gone: int | None, new: int | None, resent: bool = False) -> None:
        """One step, in which the row `gone` has died and `new` has arrived.

        Args:
            alive: which rows are alive after it.
            resent: `new` counts as an addition even if it only takes the place of `gone`.
        """
        budget, stays = self.max_changes, False
        if was_member := gone in self.solution.members:
            self.solution = self.solution.minus(self.solution.members.index(gone))
            self.calm_until = -1
        if new is not None and self.rule_columns[new, KIND] == PIN:
            self.solution = self._with_pin(self.solution, new)
            budget -= resent or not was_member
        elif new is not None and was_member and self._may_stay(new):
            self.solution, stays = self.solution.plus(new), True
        outlook, calm_until, additions = self._improved(alive, budget)
        if stays and resent and additions == budget and new in outlook.solution.members:
            outlook, calm_until, _ = self._improved(alive, budget - 1)
        self.solution, self._outlook, self.calm_until = outlook.solution, outlook, calm_until
        self.lags &= calm_until < 0

    def review(self, living: Integers) -> None:
        """Looks whether the solution lags behind greedy, and sidesteps would help."""
        solution, objective = self.solution, self.objective
        if objective.has_plateaus and not objective.may_fail and self._sidestep(solution, living):
            tolerated = _TOLERATED_LAG * self.improver.min_gain
            if solution.value < (1 - tolerated) * self._afresh(living).value:
                self.lags, self.calm_until = True, -1

    def _afresh(self, rows: Integers) -> Evaluation:
        """Greedy, from the pins and under the caps."""
        fresh = self.objective.evaluate(rows[self.rule_columns[rows, KIND] == PIN].tolist())
        if not len(self.caps):
            return greedy(fresh, rows, self.k)
        for size in range(len(fresh.members), self.k):
            rows = self._crowd(fresh).split(rows)[0]
            fresh = greedy(fresh, rows, size + 1)
        return fresh

    def _sidestep(self, solution: Evaluation, rows: Integers) -> Evaluation | None:
        """Tries the newest row that could take each slot at no loss, and then the next newest."""
        from beam_csm.search.thresholds import ROUNDING

        free, alike, _ = self._crowd(solution).split(rows[~solution.is_member(rows)])
        ties: dict[int, list[int]] = defaultdict(list)
        for part, removable in ((free, self._removable(solution)), *alike):
            slots = solution.swaps(part, removable, -ROUNDING * solution.value)[1]
            for place in (slots >= 0).nonzero()[0][-self.k * _SIDESTEPS_TRIED :].tolist():
                ties[int(slots[place])].append(int(part[place]))
        turns = (enumerate(sorted(found, reverse=True)) for found in ties.values())
        order = sorted(
            (n, -row, slot) for slot, turn in zip(ties, turns, strict=True) for n, row in turn
        )
        for _, negated, slot in order[:_SIDESTEPS_TRIED]:
            moved = solution.swapped(slot, -negated)
            if any((changes > TINY).any() for _, changes, _ in self._moves(moved, rows)):
                return moved
        return None

    def _may_stay(self, row: int) -> bool:
        is_blocked = len(self.caps) and len(self._crowd(self.solution).full_groups(row))
        return not is_blocked and bool(self.objective.singletons[row] > 0)

    def _with_pin(self, solution: Evaluation, row: int) -> Evaluation:
        for slot in sorted(self._crowd(solution).room_for(row), reverse=True):
            solution = solution.minus(slot)
        solution = solution.plus(row)
        if len(solution.members) > self.k:
            costs = np.where(self._removable(solution), solution.losses(), np.inf)
            solution = solution.minus(int(costs.argmin()))
        return solution

    def _improved(self, alive: Mask, budget: int) -> tuple[_Outlook, int, int]:
        """The outlook after the best moves, its `calm_until`, and how many moves were made."""
        outlook = self._outlook
        if outlook.solution is not self.solution:
            outlook = _Outlook(self.solution)
        for made in range(budget):
            outlook = self._extended(outlook, alive)
            moved = self._after_best_move(outlook, alive)
            if moved is None and self.lags:
                moved = self._sidestep(outlook.solution, alive.nonzero()[0])
            if moved is None:
                newest = _last(alive)
                moves = [move for move in outlook.moves if move[1] > newest]
                calm_until = min((row for _, row, _ in moves), default=outlook.end)
                return outlook._replace(moves=moves), calm_until, made
            outlook = _Outlook(moved)
        return outlook, -1, budget

    def _extended(self, outlook: _Outlook, alive: Mask) -> _Outlook:
        """So that it covers every living row."""
        solution, end, moves, look = outlook
        if not len(unseen := alive[end:].nonzero()[0]):
            return outlook
        newest, moves = end + int(unseen[-1]), list(moves)
        ahead = np.arange(newest + 1, min(newest + 1 + look, len(alive)))
        for rows, changes, slots in self._moves(solution, np.concatenate((unseen + end, ahead))):
            useful = changes.nonzero()[0]
            if len(useful) > look:  # Of the living rows, only the best can be wanted.
                living = useful[rows[useful] <= newest][::-1]
                useful = np.append(useful[len(living) :], living[changes[living].argmax()])
            found = changes[useful].tolist(), rows[useful].tolist(), slots[useful].tolist()
            moves += zip(*found, strict=True)
        moves.sort(reverse=True)
        look = min(look * _LOOK_GROWTH, _LONGEST_LOOK)
        return _Outlook(solution, newest + 1 + len(ahead), moves, look)

    def _after_best_move(self, outlook: _Outlook, alive: Mask) -> Evaluation | None:
        solution = outlook.solution
        for change, row, slot in outlook.moves:
            if alive[row]:
                moved = self._moved(solution, row, slot)
                # Rounding must not make the search go round.
                is_exact = change <= TINY or self.objective.is_additive
                return moved if is_exact or moved.value >= solution.value else None
        return None

    def _moved(self, solution: Evaluation, row: int, slot: int) -> Evaluation:
        if slot == _EMPTY_SLOT:
            return solution.plus(row)
        if slot == _SEVERAL_SLOTS:
            slot, *others = sorted(self._crowd(solution).room_for(row))
            for other in reversed(others):
                solution = solution.minus(other)
        return solution.swapped(slot, row)

    def _moves(self, solution: Evaluation, rows: Integers) -> Iterator[_Moves]:
        """In parts, which leave out some rows that have no move."""
        if len(self.caps) and solution.members:
            rows, alike, awkward = self._crowd(solution).split(rows)
            for blocked, rivals in alike:
                yield blocked, *self.improver.swaps(solution, blocked, rivals)
            if len(awkward):
                yield self._across_groups(solution, awkward)
        if len(rows) and len(solution.members) < self.k:
            gains = solution.gains(rows)
            gains = np.where(gains > self.improver.tolerance(solution), gains, 0.0)
            yield rows, gains, np.full(len(rows), _EMPTY_SLOT)
        elif len(rows):
            yield rows, *self.improver.swaps(solution, rows, self._removable(solution))

    def _across_groups(self, solution: Evaluation, rows: Integers) -> _Moves:
        """A row whose full groups share no member can only come in for one member of each."""
        needed = max(self.improver.min_gain / self.k, TOLERANCE) * solution.value
        singletons, losses = self.objective.singletons, solution.losses()
        rows = rows[singletons[rows] > 2 * losses.min() + needed]
        rows, crowd = rows[solution.gains(rows) > needed], self._crowd(solution)
        changes = np.zeros(len(rows))
        for index, row in enumerate(rows.tolist()):
            slots = crowd.room_for(row)
            # Members that leave together cost at least the sum of their losses.
            if slots and singletons[row] - losses[slots].sum() > needed:
                changes[index] = self._moved(solution, row, _SEVERAL_SLOTS).value - solution.value
        return rows, np.where(changes > needed, changes, 0.0), np.full(len(rows), _SEVERAL_SLOTS)

    def _crowd(self, solution: Evaluation) -> "CapGroups":
        from beam_csm.algorithms.living.caps import (
            CapGroups,  # Here, since `plan` must not wait for numba.
        )

        return CapGroups(solution, self.rule_columns, self.caps)

    def _removable(self, solution: Evaluation) -> Mask:
        removable: Mask = self.rule_columns[as_rows(solution.members), KIND] != PIN
        return removable

    def export(self, rows: Rows) -> dict[str, Any]:
        return {**super().export(rows), "settled": self.calm_until >= 0, "lags": self.lags}

    def restore(self, state: State, rows: Rows) -> None:
        super().restore(state, rows)
        self.calm_until = len(self.objective) if state["settled"] else -1
        self.lags = bool(state["lags"])
        self._outlook = _Outlook(self.solution, max(self.calm_until, 0))


def _last(mask: Mask) -> int:
    rows = mask.nonzero()[0]
    return int(rows[-1]) if len(rows) else -1
