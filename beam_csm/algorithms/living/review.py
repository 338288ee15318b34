"""Finds out whether local search has come to rest behind greedy, and gets it going again.

Where many swaps tie, the search can rest well below what greedy would find afresh. A *sidestep* is
an even swap that opens the way to a swap that gains. Sidesteps are changes too, so they are allowed
only after a review has found that the solution lags.
"""

from collections import defaultdict

from beam_csm.algorithms.living import caps
from beam_csm.algorithms.living.improver import CappedImprover
from beam_csm.events.columns import Integers
from beam_csm.objectives.base import Evaluation, Objective
from beam_csm.search.greedy import greedy
from beam_csm.search.improver import unlocked
from beam_csm.search.thresholds import EVEN_SWAP_LOSS, NOMINAL_GAIN

_SIDESTEPS_TRIED = 16
_TOLERATED_LAG = 0.3  # behind greedy, times min_gain


def lags_behind_greedy(solution: Evaluation, improver: CappedImprover, living: Integers) -> bool:
    """It is false where no sidestep would help, which is much quicker to find out."""
    objective = solution.objective
    if not objective.has_plateaus or objective.may_fail or not sidestep(solution, improver, living):
        return False
    tolerated = _TOLERATED_LAG * improver.min_gain
    return solution.value < (1 - tolerated) * greedy_under_caps(objective, improver, living).value


def greedy_under_caps(objective: Objective, improver: CappedImprover, rows: Integers) -> Evaluation:
    """It starts from the pins."""
    fresh = objective.evaluate(rows[improver.locked[rows]].tolist())
    if not len(improver.caps):
        return greedy(fresh, rows, improver.size)
    for size in range(len(fresh.members), improver.size):
        rows = rows[improver.classify(fresh, rows)[0] == caps.NO_FULL_GROUP]
        fresh = greedy(fresh, rows, size + 1)
    return fresh


def sidestep(solution: Evaluation, improver: CappedImprover, rows: Integers) -> Evaluation | None:
    """Tries the newest row that could take each slot at no loss, and then the next newest."""
    others = rows[~solution.is_member(rows)]
    classes, rivals = improver.classify(solution, others)
    masks = [unlocked(improver.locked, solution.member_rows), *rivals]
    ties: dict[int, list[int]] = defaultdict(list)
    for kind, removable in enumerate(masks, caps.NO_FULL_GROUP):
        part = others[classes == kind]
        slots = solution.swaps(part, removable, -EVEN_SWAP_LOSS * solution.value)[1]
        for place in (slots >= 0).nonzero()[0][-improver.size * _SIDESTEPS_TRIED :].tolist():
            ties[int(slots[place])].append(int(part[place]))
    order = sorted(
        (rank, -row, slot)
        for slot, tied in ties.items()
        for rank, row in enumerate(sorted(tied, reverse=True))
    )
    for _, negated_row, slot in order[:_SIDESTEPS_TRIED]:
        moved = solution.swapped(slot, -negated_row)
        if (improver.allowed_moves(moved, rows)[0] > NOMINAL_GAIN).any():
            return moved
    return None
