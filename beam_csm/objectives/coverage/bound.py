"""Coverage's price bound on the optimum, and its summary of evicted events."""

import math

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.objectives.base import TOLERANCE, Evaluation
from beam_csm.objectives.bounds.item_floor import ItemFloor, floors
from beam_csm.objectives.bounds.prices import price_bound
from beam_csm.objectives.coverage import kernels
from beam_csm.objectives.sparse import SparseObjective

_WHOLE_SLACK = 0.01  # A bound this far below the next whole number is safely rounded down.
_NO_OWNERS = np.empty(0, np.int32)


def bound(
    objective: SparseObjective,
    solution: Evaluation,
    owners: kernels.Owners,
    is_whole: bool,
    k: int,
    evicted: Floats,
    summary: Floats,
) -> float:
    """`Objective.bound`, given a good solution and its owners.

    Args:
        is_whole: whether every value is a whole number, so that the bound can be rounded down.
    """
    offsets, items, weights = objective.incidence()
    # An item that several members cover is cheap to get, so its price starts at its full weight.
    start = weights * ((owners == kernels.SEVERAL) + 0.5 * (owners >= 0))
    enough = (solution.value + 1 - _WHOLE_SLACK) * is_whole
    entries, least = (offsets, items, weights[items]), solution.bound_by_gains(k, evicted)
    for lowest, absent, surpluses in floors(objective, evicted, summary):
        paid = float(absent.sum())
        if least >= enough and paid + lowest.sum() + surpluses.sum() < least:
            prices = lowest, np.maximum(start, lowest), weights
            goals = solution.value - paid, enough - paid
            least = min(least, paid + price_bound(*entries, surpluses, *prices, k, *goals))
    return math.floor(least * (1 + TOLERANCE)) if is_whole else least


def summarise(
    objective: SparseObjective, members: tuple[int, ...], k: int, earlier: Floats, rows: Integers
) -> Floats:
    """The summary once these rows are evicted too."""
    offsets, items, weights = objective.incidence()

    def shared() -> Floats:
        return objective.shared_by(members) * weights

    def surpluses(prices: Floats, rows: Integers) -> Floats:
        return kernels.gains(offsets, items, (weights - prices).clip(0), _NO_OWNERS, rows)

    return ItemFloor.read(earlier).plus(objective, k, rows, shared, surpluses).flat()
