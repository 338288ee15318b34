"""The feature-based function's bound on the optimum.

Give each item a *level* T, and below T replace φ by its tangent there. The result ψ is concave and
no lower than φ, so φ(Σ x_j) ≤ ψ(0) + Σ (ψ(x_j) − ψ(0)). No k events are then worth more than the
*base* Σ ψ(0) plus the k largest *surpluses* Σ (ψ(x_j) − ψ(0)), whatever the levels.
"""

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.bounds.prices import WORK

Tables = tuple[Integers, Integers, Floats, bool]
"""The rows' offsets, items and amounts, and whether φ is log(1 + x) rather than √x."""

_MOST_STEPS, _FEWEST_STEPS = 60, 3
_WORK_PER_ENTRY = 2  # An entry here counts as this many of the price bound's.


def bases(levels: Floats, logarithmic: bool) -> Floats:
    """Each item's ψ(0), where the tangent at its level meets the axis."""
    return np.log1p(levels) - levels / (1 + levels) if logarithmic else np.sqrt(levels) / 2


def surpluses(tables: Tables, levels: Floats, rows: Integers) -> Floats:
    log = tables[-1]
    slopes = 1 / (1 + levels) if log else 0.5 / np.sqrt(np.where(levels > 0, levels, 1.0))
    return _surpluses(*tables, levels, slopes, bases(levels, log), rows)


def bound(tables: Tables, k: int, totals: Floats, lowest: Floats, evicted: Floats) -> float:
    """The least bound found by a search over levels, which starts from a solution's item totals.

    No level goes below `lowest`, and `evicted` has the evicted events' largest surpluses there.
    """
    offsets, items, amounts, log = tables
    rows, levels, least_bound = np.arange(len(offsets) - 1), np.maximum(totals, lowest), np.inf
    steps = WORK // (_WORK_PER_ENTRY * (len(items) + len(levels)) + 1)
    for step in range(min(max(steps, _FEWEST_STEPS), _MOST_STEPS)):
        found = np.append(surpluses(tables, levels, rows), evicted)
        top_rows = np.argsort(-found, kind="stable")[:k]
        least_bound = min(least_bound, float(bases(levels, log).sum() + found[top_rows].sum()))
        # The bound falls as a level nears the top rows' total, each capped at that level.
        totals_at_level = _capped_totals(
            offsets, items, amounts, levels, top_rows[top_rows < len(rows)]
        )
        levels = np.maximum(levels + (totals_at_level - levels) * 3 / (step + 5), lowest)
    return least_bound


@kernel
def _surpluses(
    offsets: Integers,
    items: Integers,
    amounts: Floats,
    log: bool,
    levels: Floats,
    slopes: Floats,
    bases: Floats,
    rows: Integers,
) -> Floats:
    found = np.zeros(len(rows))
    for index in range(len(rows)):
        for entry in range(offsets[rows[index]], offsets[rows[index] + 1]):
            item, amount = items[entry], amounts[entry]
            if amount <= levels[item]:
                found[index] += slopes[item] * amount
            else:
                found[index] += (np.log1p(amount) if log else np.sqrt(amount)) - bases[item]
    return found


@kernel
def _capped_totals(
    offsets: Integers, items: Integers, amounts: Floats, levels: Floats, rows: Integers
) -> Floats:
    """Each item's total over these rows, with each amount capped at the item's level."""
    totals_at_level = np.zeros(len(levels))
    for row in rows:
        for entry in range(offsets[row], offsets[row + 1]):
            totals_at_level[items[entry]] += min(amounts[entry], levels[items[entry]])
    return totals_at_level
