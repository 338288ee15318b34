"""The exact top k of an additive function, in O(log k) for each change.

With no `min_gain`, Check-Point and Guarded-Swap both come down to this, so it runs in their place.
Among equal scores the earlier event wins.
"""

import heapq

import numpy as np

from beam_csm.algorithms.base import ArrivalAlgorithm, Rows, State
from beam_csm.algorithms.changes import ARRIVAL, Changes
from beam_csm.events.columns import Integers, Mask
from beam_csm.objectives.base import Evaluation, Objective, as_rows

_UNIT = 1 << 1074  # Every float is a whole number of these parts, so a running total is exact.


class TopK(ArrivalAlgorithm):
    def __init__(self, objective: Objective, k: int, max_changes: int) -> None:
        self.objective, self.k, self.max_changes = objective, k, max_changes
        self._members: list[tuple[float, int]] = []  # a heap of (score, −row)
        # A heap of (−score, row). Only state that was stored with a `min_gain` has a backlog.
        self._waiting: list[tuple[float, int]] = []
        self._total = 0
        self._solution: Evaluation | None = None

    @property
    def solution(self) -> Evaluation:
        if self._solution is None:
            self._solution = self.objective.evaluate(sorted(-row for _, row in self._members))
        return self._solution

    @solution.setter
    def solution(self, solution: Evaluation) -> None:
        rows = as_rows(solution.members)
        scores = self.objective.singletons[rows].tolist()
        self._members = sorted(zip(scores, (-rows).tolist(), strict=True))
        self._total, self._solution = sum(map(_parts, scores)), None

    def _threshold(self) -> float:
        return self._members[0][0] if len(self._members) >= self.k else 0.0

    def matters(self, rows: Integers) -> Mask:
        return (self.objective.singletons[rows] > self._threshold()) | bool(self._waiting)

    def step(self, row: int) -> None:
        self._take(row, float(self.objective.singletons[row]))

    def run(self, first_row: int) -> Changes:
        rows, entries = np.arange(first_row, len(self.objective)), []
        rows = rows[self.matters(rows)]
        for row, score in zip(rows.tolist(), self.objective.singletons[rows].tolist(), strict=True):
            added, removed = self._take(row, score)
            if added:
                value = self._total / _UNIT
                entries.append((row, ARRIVAL, 0, sorted(added), sorted(removed), value))
        return Changes.of(entries)

    def _take(self, row: int, score: float) -> tuple[list[int], list[int]]:
        added: list[int] = []
        removed: list[int] = []
        heapq.heappush(self._waiting, (-score, row))
        while self._waiting and len(added) < self.max_changes:
            cost, best = heapq.heappop(self._waiting)
            if -cost <= self._threshold():
                self._waiting.clear()
                break
            if len(self._members) >= self.k:
                lowest, leaving = heapq.heappop(self._members)
                self._total -= _parts(lowest)
                removed.append(-leaving)
            heapq.heappush(self._members, (-cost, -best))
            self._total, self._solution = self._total + _parts(-cost), None
            added.append(best)
        return added, removed

    def restore(self, state: State, rows: Rows) -> None:
        super().restore(state, rows)
        scores = self.solution.gains(np.arange(len(self.objective)))
        better = (scores > self._threshold()).nonzero()[0]
        self._waiting = sorted(zip((-scores[better]).tolist(), better.tolist(), strict=True))


def _parts(score: float) -> int:
    numerator, denominator = score.as_integer_ratio()
    return numerator << (1075 - denominator.bit_length())
