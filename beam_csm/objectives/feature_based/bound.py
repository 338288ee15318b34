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

_MOST_STEPS, _FEWEST_STEPS = 60, 3
_WORK_PER_ENTRY = 2


def bases(levels: Floats, logarithmic: bool) -> Floats:
    return np.log1p(levels) - levels / (1 + levels) if logarithmic else np.sqrt(levels) / 2


def surpluses(tables: Tables, levels: Floats, rows: Integers) -> Floats:
    log = tables[-1]
    slopes = 1 / (1 + levels) if log else 0.5 / np.sqrt(np.where(levels > 0, levels, 1.0))
    return _surpluses(*tables, levels, slopes, bases(levels, log), rows)


def bound(tables: Tables, k: int, totals: Floats, lowest: Floats, evicted: Floats) -> float:
    """The least bound found from a solution's totals on. `evicted` are surpluses at `lowest`."""
    offsets, items, amounts, log = tables
    rows, levels, least = np.arange(len(offsets) - 1), np.maximum(totals, lowest), np.inf
    steps = WORK // (_WORK_PER_ENTRY * (len(items) + len(levels)) + 1)
    for step in range(min(max(steps, _FEWEST_STEPS), _MOST_STEPS)):
        found = np.append(surpluses(tables, levels, rows), evicted)
        leaders = np.argsort(-found, kind="stable")[:k]
        least = min(least, float(bases(levels, log).sum() + found[leaders].sum()))
        # The bound falls as a level nears what the leaders hold, each counted up to that level.
        held = _held(offsets, items, amounts, levels, leaders[leaders < len(rows)])
        levels = np.maximum(levels + (held - levels) * 3 / (step + 5), lowest)
    return least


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
def _held(
    offsets: Integers, items: Integers, amounts: Floats, levels: Floats, rows: Integers
) -> Floats:
    held = np.zeros(len(levels))
    for row in rows:
        for entry in range(offsets[row], offsets[row + 1]):
            held[items[entry]] += min(amounts[entry], levels[items[entry]])
    return held
