"""Greedy maximisation with lazy evaluation."""

from collections.abc import Iterable, Iterator

from beam_csm.events.columns import Integers
from beam_csm.objectives.base import TOLERANCE, Evaluation, Objective, as_rows

_FIRST_LOOK = 64
_NEARLY = 0.8


def greedy_picks(start: Evaluation, candidates: Integers) -> Iterator[tuple[Evaluation, float]]:
    """Adds the row of largest gain, the first among equals, for as long as one gains.

    Yields the set after each pick and that pick's gain. Gains only fall as the set grows, so a row
    whose last known gain is below another's present gain is not evaluated again.
    """
    current = start
    known = current.gains(candidates)
    while len(known):
        best = int(known.argmax())
        if known[best] <= TOLERANCE * current.value:
            return
        gain, known[best] = float(known[best]), 0.0
        current = current.plus(int(candidates[best]))
        yield current, gain
        leaders = (known >= _NEARLY * known.max()).nonzero()[0][:_FIRST_LOOK]
        known[leaders] = present = current.gains(candidates[leaders])
        is_rival = known > max(present.max(initial=0.0) - TOLERANCE * current.value, 0.0)
        is_rival[leaders] = False
        rivals = is_rival.nonzero()[0]
        known[rivals] = current.gains(candidates[rivals])


def greedy(start: Evaluation, candidates: Integers, size: int) -> Evaluation:
    """`start`, filled greedily to at most `size` members."""
    import beam_csm.search.compiled as compiled  # Planning should not wait for numba.

    if (filled := compiled.filled_greedily(start, candidates, size)) is not None:
        return filled
    current, picks = start, greedy_picks(start, candidates)
    while len(current.members) < size and (pick := next(picks, None)):
        current = pick[0]
    return current


def ranked(objective: Objective, members: Iterable[int]) -> list[tuple[int, float]]:
    """The members in greedy order, each with what it adds to those before it."""
    rows = sorted(members)
    if objective.is_additive:
        scores = zip(rows, objective.singletons[rows].tolist(), strict=True)
        return sorted(scores, key=lambda pair: -pair[1])
    picked = greedy(objective.evaluate(()), as_rows(rows), len(rows))
    order = tuple(dict.fromkeys([*picked.members, *rows]))
    whole = picked if order == picked.members else objective.evaluate(order)
    values = [0.0, *whole.prefix_values().tolist()]
    return [(row, max(values[n + 1] - values[n], 0.0)) for n, row in enumerate(order)]
