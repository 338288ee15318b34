"""Score: f(S) is the sum of the members' non-negative scores."""

from collections.abc import Iterable

import numpy as np

from beam_csm.events.columns import Features, Floats, Integers, Mask
from beam_csm.objectives.base import Evaluation, Objective, as_rows, require_types


class Score(Objective):
    """Features: one number an event."""

    may_fail = False
    is_additive = True

    def append(self, features: Features) -> None:
        require_types(features, np.float64)
        super().append(features)

    @property
    def singletons(self) -> Floats:
        return self.features[0].values if len(self) else np.empty(0)

    def evaluate(self, members: Iterable[int]) -> "ScoreEvaluation":
        return ScoreEvaluation(self, members)


class ScoreEvaluation(Evaluation):
    def __init__(self, objective: Score, members: Iterable[int]) -> None:
        super().__init__(objective, members)
        self._scores = objective.singletons[as_rows(self.members)]
        self.value = float(self._scores.sum())

    def gains(self, rows: Integers) -> Floats:
        return np.where(self.is_member(rows), 0.0, self.objective.singletons[rows])

    def prefix_values(self) -> Floats:
        return self._scores.cumsum()

    def losses(self) -> Floats:
        return self._scores

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        costs = np.append(np.where(removable, self._scores, np.inf), np.inf)
        cheapest = costs.argmin()
        changes = self.gains(rows) - costs[cheapest]
        useful = changes >= at_least
        return np.where(useful, changes, 0.0), np.where(useful, cheapest, -1)
