"""Swapping (Chakrabarti and Kale, 2014), a baseline with one change per event and floor 1/4.

A member's weight is its gain on arrival. An arrival replaces the lightest member if it gains at
least twice that weight.
"""

from typing import Any

from beam_csm.algorithms.base import ArrivalAlgorithm, Rows, State, only
from beam_csm.events.columns import Integers, Mask
from beam_csm.objectives.base import TOLERANCE, Objective


class Swapping(ArrivalAlgorithm):
    def __init__(self, objective: Objective, k: int) -> None:
        super().__init__(objective)
        self.k = k
        self.weights: tuple[float, ...] = ()

    @staticmethod
    def floor(k: int) -> float:
        return 0.25

    def matters(self, rows: Integers) -> Mask:
        gains = self.solution.gains(rows)
        if len(self.weights) < self.k:
            return gains > TOLERANCE * self.solution.value
        return gains >= 2 * min(self.weights)

    def step(self, row: int) -> None:
        if not self.matters(only(row))[0]:
            return
        weights = [*self.weights, float(self.solution.gains(only(row))[0])]
        if len(weights) > self.k:
            lightest = weights.index(min(weights))
            del weights[lightest]
            self.solution = self.solution.swapped(lightest, row)
        else:
            self.solution = self.solution.plus(row)
        self.weights = tuple(weights)

    def rescale(self, factor: float) -> None:
        self.weights = tuple(weight * factor for weight in self.weights)

    def export(self, rows: Rows) -> dict[str, Any]:
        return {**super().export(rows), "weights": list(self.weights)}

    def restore(self, state: State, rows: Rows) -> None:
        super().restore(state, rows)
        pairs = zip(state["weights"], self.solution.members, strict=True)
        self.weights = tuple(float(weight) for weight, _ in pairs)
