"""The weighted forms that are plain sums: of scores, and of other functions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.objectives.score import Score
from beam_csm.objectives.sum import WeightedSum
from beam_csm.objectives.weighting.layers import Layers


class ScoreLayers(Layers):
    def __init__(self, objective: Score, members: Integers, levels: Floats) -> None:
        super().__init__(objective, members, levels)
        self.losses = self.gains(members, levels[1:-1])
        self.value = float(self.losses.sum())

    def gains(self, rows: Integers, weights: Floats) -> Floats:
        gains: Floats = weights * self.objective.singletons[rows]
        return gains

    def gains_without(self, rows: Integers, weights: Floats) -> Floats:
        return np.repeat(self.gains(rows, weights)[:, None], len(self.members), axis=1)


class SumLayers(Layers):
    """F is linear in f, so a sum is weighted term by term."""

    def __init__(
        self, kinds: Sequence[Any], objective: WeightedSum, members: Integers, levels: Floats
    ) -> None:
        super().__init__(objective, members, levels)
        self._parts = [
            (term.weight, kind(term.objective, members, levels))
            for kind, term in zip(kinds, objective.terms, strict=True)
        ]
        self.value = self._weigh(lambda part: part.value)
        self.losses = self._weigh(lambda part: part.losses)

    def _weigh(self, answer: Callable[[Layers], Any]) -> Any:
        return sum(weight * answer(part) for weight, part in self._parts)

    def gains(self, rows: Integers, weights: Floats) -> Floats:
        gains: Floats = self._weigh(lambda part: part.gains(rows, weights))
        return gains

    def gains_without(self, rows: Integers, weights: Floats) -> Floats:
        gains: Floats = self._weigh(lambda part: part.gains_without(rows, weights))
        return gains
