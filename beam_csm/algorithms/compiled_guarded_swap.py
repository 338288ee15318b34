"""`GuardedSwap` in one compiled loop."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from beam_csm.algorithms.base import Change
from beam_csm.algorithms.compiled_base import LONGEST_LOOK, LOOK, changes_in, deferred, note
from beam_csm.algorithms.guarded_swap import GuardedSwap, paces
from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.objectives.typed import loop, typed
from beam_csm.objectives.typed.base import (
    NONE,
    ZERO,
    At,
    Typed,
    evaluate,
    gains,
    part,
    prefix_values,
)
from beam_csm.search.compiled import Search, changed, gain, greedy, improve, moves, span, united


class CompiledGuardedSwap(GuardedSwap):
    def run(self, first_row: int) -> Iterable[Change]:
        objective = self.objective
        if first_row == len(objective):
            return ()
        log, values, steps, members, witness, self.settled, self.rebuild_above = _run(
            typed(objective),
            first_row,
            (self.k, self.max_changes, self.improver.min_gain, objective.has_plateaus),
            paces(self.k),
            self.solution.member_rows,
            self.witness.member_rows,
            self.settled,
            self.rebuild_above,
        )
        if steps:
            self.solution, self.witness = deferred(objective, members), deferred(objective, witness)
        return changes_in(log, values)


@loop
def _run(
    f: Typed,
    row: int,
    settings: tuple[int, int, float, bool],
    shares: Floats,
    members: Integers,
    witnessing: Integers,
    settled: bool,
    rebuild_above: int,
) -> Any:
    """Returns the log of changes, how many steps there were, and the state after them."""
    k, max_changes, min_gain, has_plateaus = settings
    end, log, values, steps = len(f.singletons), [0][:0], [0.0][:0], 0
    scratch = np.zeros(end, np.bool_)
    search = Search(k, min_gain, has_plateaus, scratch)
    solution, witness = evaluate(f, members), evaluate(f, witnessing)

    look = LOOK
    while row < end:
        if settled:
            ahead, place = span(row, min(row + look - row % LOOK, end)), 0
            wanted, added = moves(f, solution, search, ahead)[0], gains(f, witness, ahead)
            while place < len(ahead) and wanted[place] == 0 and added[place] <= witness.value / k:
                place += 1
            row += place
            if place == len(ahead):
                look = min(2 * look, LONGEST_LOOK)
                continue

        before, seen = solution.members, span(ZERO, row + 1)
        proposal, settled, made = improve(f, solution, search, seen, max_changes, settled)
        escapes = gain(f, witness, row) > witness.value / k
        if made or escapes:
            tried = evaluate(f, united(witness.members, proposal.members, scratch))
            if gain(f, tried, row) > tried.value / k:
                tried = evaluate(f, changed(tried.members, NONE, row))
            ordered, accepted = _in_pace(f, proposal, tried.value, shares, scratch)
            if not accepted:
                tried = greedy(f, proposal, seen, end, float(k))
                ordered, accepted = _in_pace(f, proposal, tried.value, shares, scratch)
            if accepted:
                solution, witness = ordered, tried
            else:
                settled = True
                if escapes:
                    solution = evaluate(f, united(span(row, row + 1), before[: k - 1], scratch))
                    witness = evaluate(f, changed(witness.members, NONE, row))
            if len(witness.members) > rebuild_above:
                tried = greedy(f, solution, seen, end, float(k))
                ordered, accepted = _in_pace(f, solution, tried.value, shares, scratch)
                if accepted:
                    solution, witness = ordered, tried
                rebuild_above = len(witness.members) + k
            note(log, values, row, before, solution, scratch)
            steps += 1
        row, look = row + 1, LOOK
    return log, values, steps, solution.members, witness.members, settled, rebuild_above


@part
def _in_pace(f: Typed, at: At, witnessed: float, shares: Floats, scratch: Mask) -> tuple[At, bool]:
    """The set in its own order or else in greedy order, and whether that keeps pace."""
    if _keeps_pace(f, at, witnessed, shares):
        return at, True
    members, ascending = at.members, at.members.copy()
    for slot in range(len(members)):
        place = slot
        while place and ascending[place - 1] > members[slot]:
            ascending[place], place = ascending[place - 1], place - 1
        ascending[place] = members[slot]
    first = greedy(f, evaluate(f, members[:0]), ascending, len(members), np.inf)
    at = evaluate(f, united(first.members, members, scratch))
    return at, _keeps_pace(f, at, witnessed, shares)


@part
def _keeps_pace(f: Typed, at: At, witnessed: float, shares: Floats) -> bool:
    values, keeps = prefix_values(f, at), at.value >= shares[-1] * witnessed
    for slot in range(len(values)):
        keeps &= values[slot] >= shares[slot] * witnessed
    return keeps  # type: ignore[no-any-return]
