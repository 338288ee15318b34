"""The price bound on the optimum of coverage and facility location.

Both have the form f(S) = Σ_u max_{x∈S} s(x, u). For any prices λ_u ≥ 0, each term is at most
λ_u + Σ_{x∈S} max(0, s(x, u) − λ_u). So no k events are worth more than Σ λ_u plus the k largest
surpluses Σ_u max(0, s(x, u) − λ_u). Every λ gives a valid bound; subgradient steps look for a low
one. A surplus only falls as prices rise, so an evicted event's is at most its singleton value.
"""

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.kernels import kernel

WORK = 30_000_000
"""The entries that one search may visit. They are counted, and not timed, so that it repeats."""

_MOST_STEPS, _FEWEST_STEPS = 400, 8
_WORK_PER_ITEM = 4
_ROWS_PER_STEP, _SPARE_STEPS = 4, 16
_PATIENCE, _PATIENT_STEPS = 15, 300
_MOMENTUM = 0.7
_CLOSE_ENOUGH = 1.001
_STEPS_PER_SURVEY = 16
_CONTENDERS_PER_MEMBER, _FEWEST_CONTENDERS = 4, 256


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
    no higher than the item's lowest price may be left out. `evicted` has the largest surpluses of
    other events at the lowest prices, or more than those. `achieved` is a solution's value.
    The search ends at a bound below `enough`.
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
    """`price_bound` within so much work, and the prices that give it.

    Most steps look only at the *contenders*, the rows that led at the last *survey* of all rows.
    Only a survey proves a bound.
    """
    prices, best_prices, direction = start.copy(), start.copy(), np.zeros(len(start))
    rows = len(offsets) - 1
    everyone, surpluses = np.arange(rows + len(evicted)), np.zeros(rows + len(evicted))
    for place in range(len(evicted)):
        surpluses[rows + place] = evicted[place]
    contenders, contenders_entries = everyone, len(items)
    most_contenders = max(_CONTENDERS_PER_MEMBER * k, _FEWEST_CONTENDERS)
    least, pace, stalled, spent = np.inf, 1.0, 0, 0
    # Few rows were quick to select from, and there may be very many such streams.
    steps = min(_FEWEST_STEPS + len(everyone) // _ROWS_PER_STEP + _SPARE_STEPS, _MOST_STEPS)
    work = min(work, steps * (len(items) + _WORK_PER_ITEM * len(prices)))
    for step in range(steps):
        bound, leaders = -np.inf, everyone[:0]
        if step % _STEPS_PER_SURVEY and len(contenders) < len(everyone):
            bound, leaders = _bound(offsets, items, worths, prices, contenders, surpluses, k)
            spent += contenders_entries
        if bound < least:
            bound, leaders = _bound(offsets, items, worths, prices, everyone, surpluses, k)
            spent += len(items)
            if len(everyone) > 2 * most_contenders:
                contenders, contenders_entries = _leading(surpluses, everyone, most_contenders), 0
                for row in contenders:
                    contenders_entries += offsets[row + 1] - offsets[row] if row < rows else 1
        spent += _WORK_PER_ITEM * len(prices)
        stalled += 1
        if bound < least:
            least, stalled, best_prices = bound, 0, prices.copy()
        if least < max(_CLOSE_ENOUGH * achieved, enough) or (
            spent > work and step + 1 >= _FEWEST_STEPS
        ):
            break
        # Where the work allows few steps, they must shorten sooner.
        if stalled >= _PATIENCE * min(1.0, work / (spent + 1) * (step + 1) / _PATIENT_STEPS):
            pace, stalled = pace / 2, 0

        slope = np.ones(len(prices))
        for row in leaders:
            if row < rows:
                for entry in range(offsets[row], offsets[row + 1]):
                    slope[items[entry]] -= worths[entry] > prices[items[entry]]
        norm = 0.0
        for item in range(len(prices)):
            heading = slope[item] + _MOMENTUM * direction[item]
            stuck = prices[item] <= lowest[item] if heading > 0 else prices[item] >= highest[item]
            direction[item] = 0.0 if stuck else heading
            norm += direction[item] ** 2
        if norm == 0:
            break
        stride = pace * (bound - achieved) / norm  # Polyak's step
        for item in range(len(prices)):
            moved = prices[item] - stride * direction[item]
            prices[item] = max(min(moved, highest[item]), lowest[item])
    return least, best_prices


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
    """The bound if there were no other rows, and the k that make it. Updates their surpluses."""
    for row in among:
        if row < len(offsets) - 1:
            surplus = 0.0
            # Unsigned indexes spare the test for negative ones.
            for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
                surplus += max(0.0, worths[entry] - prices[np.uint64(items[entry])])
            surpluses[row] = surplus
    bound, leaders = prices.sum(), _leading(surpluses, among, k)
    for row in leaders:
        bound += surpluses[row]
    return bound, leaders


@kernel
def _leading(surpluses: Floats, among: Integers, count: int) -> Integers:
    """The rows of the largest surpluses above 0. numba takes long to compile `heapq`."""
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
