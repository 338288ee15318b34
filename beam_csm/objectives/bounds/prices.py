"""The price bound, a Lagrangian upper bound on the optimum of coverage and facility location.

Both have the form f(S) = Σ_u max_{x∈S} s(x, u). For any prices λ_u ≥ 0, each term is at most
λ_u + Σ_{x∈S} max(0, s(x, u) − λ_u). So no k events are worth more than Σ λ_u plus the k largest
*surpluses* Σ_u max(0, s(x, u) − λ_u). Every λ gives a valid bound; subgradient steps look for a low
one. A surplus only falls as prices rise, so an evicted event's is at most its singleton value.
"""

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.kernels import kernel

WORK = 30_000_000
"""How many entries one search may visit. A limit on time would not give repeatable results."""

_MOST_STEPS, _FEWEST_STEPS = 400, 8
_WORK_PER_ITEM = 4  # Updating one price counts as visiting this many entries.
_ROWS_PER_STEP, _EXTRA_STEPS = 4, 16  # A small input gets one more step for every few rows.
# The step is halved after `_PATIENCE` steps without progress, or after proportionally fewer if the
# work allows less than `_PATIENT_STEPS` steps in all.
_PATIENCE, _PATIENT_STEPS = 15, 300
_MOMENTUM = 0.7  # This share of the last direction is kept, which damps zigzags.
_GOOD_ENOUGH_RATIO = 1.001  # The search ends at a bound this close to a solution's value.
_STEPS_PER_FULL_PASS = 16
_SHORTLIST_PER_MEMBER, _SHORTEST_SHORTLIST = 4, 256


def price_bound(
    offsets: Integers,
    items: Integers,
    worths: Floats,
    evicted: Floats,
    lowest: Floats,
    start: Floats,
    highest: Floats,
    k: int,
    achieved: float,
    enough: float = 0.0,
) -> float:
    """The least bound found with prices between `lowest` and `highest`.

    Row r has s(r, items[e]) = worths[e] for e from offsets[r] to offsets[r + 1]. Entries that are
    no higher than the item's lowest price may be left out. `evicted` has upper bounds on the
    largest surpluses of other events at the lowest prices. `achieved` is a solution's value.
    The search begins at the prices `start`, and ends early at a bound below `enough`.
    """
    entries, prices = (offsets, items, worths), (lowest, start, highest)
    return search(*entries, evicted, *prices, k, achieved, enough, WORK)[0]


@kernel
def search(
    offsets: Integers,
    items: Integers,
    worths: Floats,
    evicted: Floats,
    lowest: Floats,
    start: Floats,
    highest: Floats,
    k: int,
    achieved: float,
    enough: float,
    work: int,
) -> tuple[float, Floats]:
    """Returns `price_bound` within a limit on work, and the prices that give it.

    Most steps look only at a shortlist, the rows with the largest surpluses in the last pass over
    all rows. Only a full pass proves a bound.
    """
    prices, best_prices, direction = start.copy(), start.copy(), np.zeros(len(start))
    rows = len(offsets) - 1
    all_rows, surpluses = np.arange(rows + len(evicted)), np.zeros(rows + len(evicted))
    for place in range(len(evicted)):
        surpluses[rows + place] = evicted[place]
    shortlist, shortlist_entries = all_rows, len(items)
    shortlist_size = max(_SHORTLIST_PER_MEMBER * k, _SHORTEST_SHORTLIST)
    least_bound, step_scale, stalled, spent = np.inf, 1.0, 0, 0
    # A small input gets few steps, since there may be very many keys with few events each.
    steps = min(_FEWEST_STEPS + len(all_rows) // _ROWS_PER_STEP + _EXTRA_STEPS, _MOST_STEPS)
    work = min(work, steps * (len(items) + _WORK_PER_ITEM * len(prices)))
    for step in range(steps):
        bound, top_rows = -np.inf, all_rows[:0]
        if step % _STEPS_PER_FULL_PASS and len(shortlist) < len(all_rows):
            bound, top_rows = _bound(offsets, items, worths, prices, shortlist, surpluses, k)
            spent += shortlist_entries
        if bound < least_bound:
            bound, top_rows = _bound(offsets, items, worths, prices, all_rows, surpluses, k)
            spent += len(items)
            if len(all_rows) > 2 * shortlist_size:
                shortlist, shortlist_entries = _top_rows(surpluses, all_rows, shortlist_size), 0
                for row in shortlist:
                    shortlist_entries += offsets[row + 1] - offsets[row] if row < rows else 1
        spent += _WORK_PER_ITEM * len(prices)
        stalled += 1
        if bound < least_bound:
            least_bound, stalled, best_prices = bound, 0, prices.copy()
        if least_bound < max(_GOOD_ENOUGH_RATIO * achieved, enough) or (
            spent > work and step + 1 >= _FEWEST_STEPS
        ):
            break
        # Where the work allows few steps, they must shorten sooner.
        if stalled >= _PATIENCE * min(1.0, work / (spent + 1) * (step + 1) / _PATIENT_STEPS):
            step_scale, stalled = step_scale / 2, 0

        subgradient = np.ones(len(prices))
        for row in top_rows:
            if row < rows:
                for entry in range(offsets[row], offsets[row + 1]):
                    subgradient[items[entry]] -= worths[entry] > prices[items[entry]]
        norm = 0.0
        for item in range(len(prices)):
            component = subgradient[item] + _MOMENTUM * direction[item]
            at_limit = (
                prices[item] <= lowest[item] if component > 0 else prices[item] >= highest[item]
            )
            direction[item] = 0.0 if at_limit else component
            norm += direction[item] ** 2
        if norm == 0:
            break
        step_size = step_scale * (bound - achieved) / norm  # This is Polyak's rule.
        for item in range(len(prices)):
            moved = prices[item] - step_size * direction[item]
            prices[item] = max(min(moved, highest[item]), lowest[item])
    return least_bound, best_prices


@kernel
def _bound(
    offsets: Integers,
    items: Integers,
    worths: Floats,
    prices: Floats,
    among: Integers,
    surpluses: Floats,
    k: int,
) -> tuple[float, Integers]:
    """Returns the bound over the rows `among` alone, and the k rows whose surpluses are in it.

    It writes these rows' surpluses at `prices` into `surpluses`.
    """
    for row in among:
        if row < len(offsets) - 1:
            surplus = 0.0
            # Unsigned indexes spare the test for negative ones.
            for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
                surplus += max(0.0, worths[entry] - prices[np.uint64(items[entry])])
            surpluses[row] = surplus
    bound, top_rows = prices.sum(), _top_rows(surpluses, among, k)
    for row in top_rows:
        bound += surpluses[row]
    return bound, top_rows


@kernel
def _top_rows(surpluses: Floats, among: Integers, count: int) -> Integers:
    """The `count` rows with the largest surpluses above 0, in no particular order.

    The heap is written out, since numba takes long to compile `heapq`.
    """
    size = min(count, len(among))
    heap, rows = np.zeros(size), np.full(size, -1)
    for row in among:
        if surpluses[row] > heap[0]:
            place, child = 0, 1
            while child < size:
                child += child + 1 < size and heap[child + 1] < heap[child]
                if heap[child] >= surpluses[row]:
                    break
                heap[place], rows[place] = heap[child], rows[child]
                place, child = child, 2 * child + 1
            heap[place], rows[place] = surpluses[row], row
    found = 0
    for row in rows:
        rows[found] = row
        found += row >= 0
    return rows[:found]
