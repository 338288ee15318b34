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
    """The `count` of these rows that are likeliest to be wanted, now or later."""
    objective, ends = solution.objective, rule_columns[rows, END]
    shares = budget.shares(k) if budget else np.ones(len(objective))
    values = objective.singletons[rows] / shares[rows]
    # A cohort's width is a power of two, so that its borders stay from one eviction to the next.
    cohorts = ends >> (int(ends.max() - ends.min()) // COHORTS).bit_length()
    merit = np.lexsort((seqs[rows] * GOLDEN_RATIO % 1, outclassed_by(values, ends))).argsort()
    ranks, by_value = merit, np.argsort(-values, kind="stable")
    for column, most in enumerate(caps, GROUPS):
        places = places_in_groups((rule_columns[rows, column] + cohorts)[by_value])[
            by_value.argsort()
        ]
        ranks = np.minimum(ranks, np.lexsort((merit, places // most)).argsort())

    if objective.is_additive:  # Events do not overlap, so only their values count.
        return rows[ranks.argsort(kind="stable")[:count]]
    chosen = most_promising(solution, rows, seqs, count // 8, k, shares).tolist()
    # Deletes can take any set that is chosen now, and then a long list by value serves best.
    thirds = 1 if may_be_deleted and len(np.unique(ends)) == 1 else 2
    share = thirds * count // (3 * len(numbers := np.unique(cohorts)))
    size = min(k, share // 2)
    for cohort in (rows[cohorts == number] for number in numbers):
        if budget and size:
            best = best_of(greedy_sets(objective, cohort, size, budget))
        else:
            best = greedy(objective.evaluate(()), cohort, size)
        others = most_promising(best, cohort, seqs, share - len(best.members), 0, shares)
        chosen += (*best.members, *others)
    ranks[np.isin(rows, chosen)] = -1
    return rows[ranks.argsort(kind="stable")[:count]]


def outclassed_by(values: Floats, ends: Integers) -> Integers:
    """For each event, how many last as long and are worth as much."""
    order = np.lexsort((-np.arange(len(values)), -values, -ends))
    if len(ends) and ends.min() == ends.max():
        return order.argsort()
    counts = np.empty(len(order), np.int64)
    counts[order] = _earlier_and_lower(np.argsort(-values[order], kind="stable"))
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
