"""Anchored-Greedy (Fu, Zhang and Tao): (2 − √2)-robust for any monotone submodular function.

Greedy runs past κ picks. The draw keeps its first picks and fills up uniformly from later ones, by
the lottery of `anchored_mix`. docs/paper.md proves that ⌈√2 κ⌉ picks always suffice.

A draw costs present value, so there is no more of it than the proof needs. Local-Search's set, the
*leader*, is taken as it is if it proves α alone, and greedy stops soon after its picks do.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from beam_csm.events.columns import Integers, Mask
from beam_csm.objectives.base import TOLERANCE, Evaluation, Objective
from beam_csm.routines.anchored_mix import Mix, best_mix
from beam_csm.routines.base import Draws, Routine, RoutineResult
from beam_csm.routines.local_search import LocalSearch, StableSet
from beam_csm.search.greedy import greedy_picks

ALPHA = 2 - math.sqrt(2)


def most_picks(size: int) -> int:
    """⌈√2 κ⌉."""
    return math.isqrt(2 * size**2) + 1


class Anchors(RoutineResult):
    """Holds an arrival that, for some j, gains more than `thresholds[j]` against `chain[:j]`.

    The proof has so much slack on real data that the leader's ticks are needed to stay fresh.

    `rows` has the leader, and then the rest of the chain. `numbers` has the leader's size, how many
    thresholds there are, their j, their heights, and the chain's places in `rows`. The mix is not
    among them, since the draw is made before anything is stored.
    """

    def __init__(
        self,
        leader: StableSet,
        chain: Sequence[int],
        thresholds: Mapping[int, float],
        mix: Mix | None = None,
    ) -> None:
        self.leader, self.chain, self.thresholds, self.mix = leader, tuple(chain), thresholds, mix
        self.rows = tuple(dict.fromkeys((*leader.rows, *chain)))
        self.numbers = self.scaled_numbers(1.0)

    def scaled_numbers(self, factor: float) -> tuple[float, ...]:
        places = map({row: place for place, row in enumerate(self.rows)}.__getitem__, self.chain)
        heights = (threshold * factor for threshold in self.thresholds.values())
        return len(self.leader.rows), len(self.thresholds), *self.thresholds, *heights, *places

    def draw(self, draws: Draws) -> Sequence[int]:
        if self.mix is None:
            return self.chain
        line = self.mix.steep if draws.lot() < self.mix.chance else self.mix.flat
        others = sorted(self.chain[line.kept : line.reach], key=draws.priority)
        return (*self.chain[: line.kept], *others)[: self.leader.improver.size]

    def holds(self, rows: Integers) -> Mask:
        held = np.zeros(len(rows), np.bool_)
        for anchor, threshold in zip(self._anchors, self.thresholds.values(), strict=True):
            held |= anchor.gains(rows) > threshold
        return held

    def classify(self, rows: Integers) -> tuple[Mask, Mask]:
        held = self.holds(rows)
        return held, held | self.leader.classify(rows)[1]

    @cached_property
    def _anchors(self) -> list[Evaluation]:
        leader, sets = self.leader.solution, (self.chain[:j] for j in self.thresholds)
        return [leader if s == leader.members else leader.objective.evaluate(s) for s in sets]


class AnchoredGreedy(Routine):
    """The best guarantee that polynomial time allows for every function."""

    name = "anchored-greedy"

    def __init__(self, min_gain: float = 0.05, textbook: bool = False) -> None:
        self._search = LocalSearch(min_gain, textbook)

    def guarantee(self, size: int, is_coverage: bool) -> float:
        return ALPHA

    def solve(
        self, objective: Objective, candidates: Integers, size: int, previous: RoutineResult | None
    ) -> Anchors:
        start = previous.leader if isinstance(previous, Anchors) else None
        leader = self._search.solve(objective, candidates, size, start)
        # One set proves v/(v + D).
        threshold = leader.solution.value / size * (1 / ALPHA - 1)
        alone = Anchors(leader, leader.rows, {len(leader.rows): threshold})
        if not alone.holds(candidates).any():
            return alone
        for chain, gains in _chains(objective, candidates, size):
            shares = np.array(gains) / gains[0]
            values = np.append(0.0, shares[:-1].cumsum())
            mix = best_mix(values, size * shares, min(size, len(chain)), ALPHA)
            if mix.spare >= 0:
                break
        # The D_j have weights that add up to α, so each may grow by spare/α.
        margin = max(mix.spare, 0.0) / ALPHA / size * gains[0]
        thresholds = {j: gains[j] + margin for j in mix.flat.rests_on + mix.steep.rests_on}
        return Anchors(leader, chain, thresholds, mix)

    def restore(
        self, objective: Objective, size: int, rows: Sequence[int], numbers: Sequence[float]
    ) -> Anchors:
        stored = iter(numbers)
        leading, count = map(int, islice(stored, 2))
        steps = list(map(int, islice(stored, count)))
        thresholds = dict(zip(steps, map(float, islice(stored, count)), strict=True))
        chain = [rows[int(place)] for place in stored]
        if len(set(chain)) < len(chain):
            raise ValueError("a check-point names an event twice")
        return Anchors(self._search.restore(objective, size, rows[:leading], ()), chain, thresholds)


def _chains(
    objective: Objective, candidates: Integers, size: int
) -> Iterator[tuple[tuple[int, ...], list[float]]]:
    """Greedy's first κ picks, then 1, 2, 4 … more; each with the largest gain against every G_j."""
    current, extra = objective.evaluate(()), 0
    gains: list[float] = []
    for grown, gain in greedy_picks(current, candidates):
        gains.append(gain)
        if len(current.members) == most_picks(size):
            break
        if len(current.members) == size + extra:
            yield current.members, gains
            extra = max(2 * extra, 1)
        current = grown
    else:
        gains.append(TOLERANCE * current.value)
    yield current.members, gains
