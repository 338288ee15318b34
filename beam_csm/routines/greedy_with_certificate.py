"""Greedy-with-Certificate: 0.51-robust for any monotone submodular function (Theorem 6.2).

Take the greedy set S of κ rows, go on for up to ⌈ηκ⌉ picks that each gain γ f(S)/κ, and draw κ of
the result, A⁺, uniformly. Rounding ηκ up is what keeps 0.51 at small κ: see docs/paper.md.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from beam_csm.events.columns import Integers, Mask
from beam_csm.objectives.base import TOLERANCE, Evaluation, Objective
from beam_csm.routines.base import Draws, Routine, RoutineResult
from beam_csm.search.greedy import greedy_picks

GAMMA = 0.84
ETA = Fraction(1, 10)
_PREFIXES_KEPT = 64


def extra_picks(size: int) -> int:
    return math.ceil(ETA * size)


class AugmentedGreedy(RoutineResult):
    """`rows` is A⁺ in the order picked, and `numbers` the gain of each pick."""

    def __init__(
        self, objective: Objective, size: int, rows: Sequence[int], gains: Sequence[float]
    ) -> None:
        self.rows, self.numbers = tuple(rows), tuple(gains)
        self._objective, self._size = objective, size
        self._evaluate = lru_cache(_PREFIXES_KEPT)(objective.evaluate)
        # An arrival changes the run if it gains more than thresholds[i] against the first i picks.
        thresholds = np.full(len(rows) + 1, np.inf)
        thresholds[: min(size, len(rows))] = gains[:size]
        greedy_value = math.fsum(gains[:size])
        if len(rows) < size:
            thresholds[-1] = 0.0
        elif len(rows) < size + extra_picks(size):
            thresholds[-1] = GAMMA * greedy_value / size
        self._thresholds = thresholds + TOLERANCE * greedy_value

    def draw(self, draws: Draws) -> Sequence[int]:
        return sorted(self.rows, key=draws.priority)[: self._size]

    def classify(self, rows: Integers) -> tuple[Mask, Mask]:
        held = np.zeros(len(rows), np.bool_)
        # Gains only fall along the picks, so a row is evaluated only where it might pass.
        bounds = self._objective.singletons[rows]
        step = 0
        while len(ahead := np.flatnonzero(self._thresholds[step:] < bounds.max(initial=0.0))):
            step += int(ahead[0])
            rivals = np.flatnonzero(bounds > self._thresholds[step])
            gains = self._after(step).gains(rows[rivals])
            held[rivals] = gains > self._thresholds[step]
            bounds[rivals] = np.where(held[rivals], 0.0, gains)
            step += 1
        return held, held

    def scaled_numbers(self, factor: float) -> tuple[float, ...]:
        return tuple(gain * factor for gain in self.numbers)

    def _after(self, picks: int) -> Evaluation:
        return self._evaluate(self.rows[:picks])


class GreedyWithCertificate(Routine):
    """The paper's polynomial-time routine, with γ = 0.84 and η = 0.1."""

    name = "greedy-with-certificate"

    def guarantee(self, size: int, is_coverage: bool) -> float:
        return 0.51

    def solve(
        self, objective: Objective, candidates: Integers, size: int, previous: RoutineResult | None
    ) -> RoutineResult:
        rows: list[int] = []
        gains: list[float] = []
        for current, gain in greedy_picks(objective.evaluate(()), candidates):
            if len(rows) >= size and gain < GAMMA * math.fsum(gains[:size]) / size:
                break
            rows.append(current.members[-1])
            gains.append(gain)
            if len(rows) == size + extra_picks(size):
                break
        return AugmentedGreedy(objective, size, rows, gains)

    def restore(
        self, objective: Objective, size: int, rows: Sequence[int], numbers: Sequence[float]
    ) -> RoutineResult:
        if len(numbers) != len(rows):
            raise ValueError("a check-point's gains do not match its events")
        return AugmentedGreedy(objective, size, rows, numbers)
