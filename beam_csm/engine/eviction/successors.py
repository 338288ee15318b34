"""Which living events to keep at an eviction.

What is best now will leave. So events are split into cohorts by when they expire, and each cohort
keeps its own best set and shortlist. The rest of the room goes to those that few others both
outlast and outweigh, and to the best of each capped group in each cohort. Under a budget, an
event's value counts for the share of it that the event takes up.
"""

from collections.abc import Sequence

import numpy as np

from beam_csm.algorithms.living.budget import Budget
from beam_csm.algorithms.living.greedy import best_of, greedy_sets
from beam_csm.engine.eviction.shortlist import most_promising
from beam_csm.engine.ruled_bound import places_in_groups
from beam_csm.events.columns import Floats, Integers
from beam_csm.events.rules import END, GROUPS
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import Evaluation
from beam_csm.search.greedy import greedy

COHORTS = 12
GOLDEN_RATIO = 0.6180339887498949
"""Its multiples spread evenly, so they draw an even sample of any stretch of a stream."""


def successors(
    solution: Evaluation,
    rows: Integers,
    seqs: Integers,
    rule_columns: Integers,
    caps: Sequence[int],
    k: int,
    may_be_deleted: bool,
    budget: Budget | None,
    count: int,
) -> Integers:
    """The `count` of these ascending rows that are likeliest to be wanted, now or later."""
    objective, ends = solution.objective, rule_columns[rows, END]
    shares = budget.shares(k) if budget else np.ones(len(objective))
    values = objective.singletons[rows] / shares[rows]
    # A cohort's width is a power of two, so that its borders stay from one eviction to the next.
    cohorts = ends >> (int(ends.max() - ends.min()) // COHORTS).bit_length()
    ranks = merit = outclassed_by(values, ends)
    if not (end_together := ends.min() == ends.max()):  # Otherwise there are no ties.
        ranks = merit = _places_in(np.lexsort((seqs[rows] * GOLDEN_RATIO % 1, merit)))
    for column, most in enumerate(caps, GROUPS):
        by_value = _descending(values)
        groups = rule_columns[rows, column] + cohorts
        places = places_in_groups(groups[by_value])[_places_in(by_value)]
        ranks = np.minimum(ranks, _places_in(np.lexsort((merit, places // most))))

    if not objective.is_additive:  # Otherwise events do not overlap, so only their values count.
        chosen = [most_promising(solution, rows, seqs, count // 8, k, shares)]
        # Deletes can take any set that is chosen now, and then a long list by value serves best.
        thirds = 1 if may_be_deleted and end_together else 2
        numbers = np.bincount(cohorts - cohorts.min()).nonzero()[0] + cohorts.min()
        share = thirds * count // (3 * len(numbers))
        size, empty = min(k, share // 2), objective.evaluate(())
        for cohort in (rows[cohorts == number] for number in numbers):
            if budget and size:
                best = best_of(greedy_sets(objective, cohort, size, budget))
            else:
                best = greedy(empty, cohort, size)
            others = most_promising(best, cohort, seqs, share - len(best.members), 0, shares)
            chosen += best.member_rows, others
        ranks[rows.searchsorted(np.concatenate(chosen))] = -1
    return rows.take(np.sort(ranks * len(rows) + np.arange(len(rows)))[:count] % len(rows))


def _places_in(order: Integers) -> Integers:
    """The inverse of a permutation."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places


def _descending(values: Floats) -> Integers:
    """Indexes from the largest value down, the first among equals.

    Two sorts that need not be stable are several times faster than one that is.
    """
    order = np.argsort(-values)
    ordered = values[order]
    ranks: Integers = np.append(0, np.cumsum(ordered[1:] != ordered[:-1]))
    return np.sort(ranks * len(values) + order) % len(values)


def outclassed_by(values: Floats, ends: Integers) -> Integers:
    """For each event, how many last as long and are worth as much."""
    order = len(values) - 1 - _descending(values[::-1])  # The latest among equals comes first.
    if not len(ends) or ends.min() == ends.max():
        return _places_in(order)
    order = order[np.argsort(-ends[order], kind="stable")]
    counts = np.empty(len(order), np.int64)
    counts[order] = _earlier_and_lower(_descending(values[order]))
    return counts


@kernel
def _earlier_and_lower(places: Integers) -> Integers:
    """For each place, how many lower ones come before it in this order. It is a Fenwick tree."""
    counts, tree = np.zeros(len(places), np.int64), np.zeros(len(places) + 1, np.int64)
    for index in range(len(places)):
        place = node = places[index]
        while node > 0:
            counts[place], node = counts[place] + tree[node], node & (node - 1)
        node = place + 1
        while node < len(tree):
            tree[node], node = tree[node] + 1, node + (node & -node)
    return counts
