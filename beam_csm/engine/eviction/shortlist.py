"""Which spare events to keep at an eviction."""

import numpy as np
from numpy.typing import NDArray

from beam_csm.events.columns import Floats, Integers
from beam_csm.objectives.base import Evaluation
from beam_csm.search.greedy import greedy

_ALIKE = 0.75  # Rows are alike if together they add less than this share of their gains.
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


def most_promising(
    anchor: Evaluation,
    rows: Integers,
    seqs: Integers,
    count: int,
    k: int = 0,
    shares: Floats | None = None,
) -> Integers:
    """The `count` rows that rank highest by any of three measures.

    A high gain against a good solution matters now. A high value alone matters once members have
    left, and would loosen the certificate most. An even sample of the whole stream serves a future
    that looks like neither, such as a track that has to be covered more thinly as it grows.
    Where the leaders by gain are much alike, as reposts are, a greedy choice goes ahead of all.
    Under a budget, gains and values count for the rows' `shares` of it.
    """
    if len(rows) <= count:
        return rows
    # Multiples of the golden ratio spread evenly, and give every arrival a rank that never changes.
    sample = _roughly_ascending(seqs[rows].view(np.uint64) * _GOLDEN_RATIO)
    given, rows, gains = rows, rows[sample], anchor.gains(rows)[sample]
    places = np.arange(len(rows))
    best_rank = places.copy()
    divisors = 1.0 if shares is None else shares[rows]
    by_gain = _roughly_descending(gains / divisors)
    for order in (by_gain, _roughly_descending(anchor.objective.singletons[rows] / divisors)):
        best_rank[order] = np.minimum(best_rank[order], places)
    leaders = by_gain[: min(2 * max(len(anchor.members), k) + 2, count // 2)]
    if len(leaders) and _are_alike(anchor, rows[leaders], gains[leaders]):
        varied = greedy(anchor, np.sort(given), len(anchor.members) + len(leaders))
        best_rank[varied.is_member(rows)] = -1
    return rows.take((best_rank * len(rows) + places).argpartition(count)[:count])


def _are_alike(anchor: Evaluation, rows: Integers, gains: Floats) -> bool:
    # Nearby points are always alike, and the even sample serves them. So without plateaus this
    # looks only for copies, which have equal gains.
    if not anchor.objective.has_plateaus and len(np.unique(gains)) > len(gains) / 2:
        return False
    try:
        together = anchor.objective.value((*anchor.members, *rows.tolist())) - anchor.value
    except Exception:  # A user's function may fail on this set, which must not stop all evictions.
        if not anchor.objective.may_fail:
            raise
        return False
    return bool(together < _ALIKE * gains.sum())


def _roughly_descending(values: Floats) -> Integers:
    """Indexes from the largest value down. Non-negative floats sort as their bits do."""
    return _roughly_ascending(~np.where(values > 0, values, 0.0).view(np.uint64))


def _roughly_ascending(keys: NDArray[np.uint64]) -> Integers:
    """Indexes from the least key up; the first among nearly equal ones comes first.

    With the index in the lowest bits there are no ties, so the fastest sort will do, which is
    several times faster than a stable one.
    """
    low_bits = np.uint64((1 << len(keys).bit_length()) - 1)
    indexed = keys & ~low_bits | np.arange(len(keys), dtype=np.uint64)
    order: Integers = (np.sort(indexed) & low_bits).view(np.int64)
    return order
