"""F for any f: through its `Layers` where f is built in, and else through the plain protocol."""

import copy
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from beam_csm.events.columns import Column, Features, Floats, GrowingArray, Integers, Mask
from beam_csm.events.extraction.fields import Problems
from beam_csm.jit.arrays import take
from beam_csm.objectives.base import TOLERANCE, Evaluation, Objective
from beam_csm.objectives.forms import forms_of, has_layers, layers_of
from beam_csm.objectives.swaps import cheapest_slot, no_swaps
from beam_csm.objectives.weighting import bound as by_levels
from beam_csm.objectives.weighting import kernels
from beam_csm.objectives.weighting.decay import Decay
from beam_csm.objectives.weighting.layers import Layers

_MOST_TABLE_ENTRIES = 2**20  # in one table of rows by members
_BYTES_PER_ROW = 64
_NOTHING = np.empty(0)


def weighted(inner: Objective, decay: Decay) -> Objective:
    """Its features are those of `inner`, and then a column of each event's relevance and birth."""
    objective: Objective = (forms_of(inner).weighted or Weighted)(inner, decay)
    return objective


class Weighted(Objective):
    def __init__(self, inner: Objective, decay: Decay) -> None:
        self.inner, self.decay = inner, decay
        self._evaluation = LayersEvaluation if has_layers(inner) else _LayerByLayerEvaluation
        self.has_plateaus = inner.has_plateaus
        self.may_fail, self.default_candidates = inner.may_fail, inner.default_candidates
        super().__init__(inner.settings)

    def clear(self) -> None:
        super().clear()
        self.inner = self.inner.empty()
        self._weights = GrowingArray(np.empty(0))

    def refusals(self, features: Features) -> Problems:
        return self.inner.refusals(features[:-1])

    def append(self, features: Features) -> None:
        super().append(features[-1:])
        self.inner.append(features[:-1])
        self._weights.extend(self.decay.weights_of(features[-1]))

    def expect_rows_of(self, other: Self, rows: Integers) -> None:
        self.inner.expect_rows_of(other.inner, rows)

    def retire(self) -> None:
        self.inner.retire()

    @property
    def weights(self) -> Floats:
        return self._weights.view

    @property
    def features(self) -> Features:
        return self.inner.features + super().features

    @property
    def footprint(self) -> int:
        return self.inner.footprint + _BYTES_PER_ROW * len(self)

    @property
    def singletons(self) -> Floats:
        if (known := len(self._singletons.view)) < len(self):
            self._singletons.extend(self.weights[known:] * self.inner.singletons[known:])
        return self._singletons.view

    def evaluate(self, members: Iterable[int]) -> Evaluation:
        return self._evaluation(self, members)

    def ceiling(self) -> float:
        heaviest = float(self.weights.max(initial=0.0))
        return heaviest and heaviest * self.inner.ceiling()

    def merged(self, k: int, outlines: Sequence[Floats]) -> Floats:
        return by_levels.merged(self.inner, self.decay, k, outlines)

    def bound(self, k: int, members: tuple[int, ...], evicted: Floats, outline: Floats) -> float:
        bound, solution = super().bound(k, members, evicted, outline), self.evaluate(members)
        if isinstance(solution, LayersEvaluation) and solution.layers.has_own_bound:
            return min(bound, solution.layers.bound(k, self.weights, evicted))
        if not len(self) or (len(evicted) and not len(outline)):
            return bound

        def bound_above(level: float) -> float:
            lighter = copy.copy(self)  # It shares the rows, and is never added to.
            lighter._weights = GrowingArray(np.maximum(self.weights - level, 0.0))
            lighter._singletons = GrowingArray(np.empty(0))
            return Objective.bound(lighter, k, members, _NOTHING, _NOTHING)

        parts = self.inner, self.decay, self.weights, bound_above
        return min(bound, by_levels.bound(*parts, k, members, outline))

    def summarise(
        self, members: tuple[int, ...], k: int, earlier: Floats, rows: Integers
    ) -> Floats:
        """`Evaluation.outline`, at these members."""
        column = self.features[-1] if len(self) else Column.of_lists([])
        return by_levels.summarise(
            self.inner.evaluate(members), self.decay, column, k, earlier, rows
        )


class _LayerByLayerEvaluation(Evaluation):
    """Asks f about each layer, so a gain of F is up to k + 1 gains of f."""

    objective: Weighted

    def __init__(self, objective: Weighted, members: Iterable[int]) -> None:
        super().__init__(objective, members)
        _, heaviest_first, levels = kernels.by_weight(objective.weights, self.member_rows)
        self._layers = [
            (
                objective.inner.evaluate(heaviest_first[:size].tolist()),
                levels[size],
                levels[size + 1],
            )
            for size in np.flatnonzero(levels[:-1] > levels[1:]).tolist()
        ]
        self.value = float(sum((top - low) * part.value for part, top, low in self._layers[1:]))

    def gains(self, rows: Integers) -> Floats:
        gains = np.zeros(len(rows))
        weights = np.where(self.is_member(rows), 0.0, self.objective.weights[rows])
        for part, top, bottom in self._layers:
            if (within := weights > bottom).any():
                depths = np.minimum(weights[within], top) - bottom
                gains[within] += depths * part.gains(rows[within])
        return gains

    def outline(self, k: int, earlier: Floats, rows: Integers) -> Floats:
        return self.objective.summarise(self.members, k, earlier, rows)


class LayersEvaluation(Evaluation):
    """Asks f's `Layers`. The compiled form borrows some of its methods."""

    objective: Weighted

    def __init__(self, objective: Weighted, members: Iterable[int]) -> None:
        super().__init__(objective, members)
        self.order, heaviest_first, levels = kernels.by_weight(objective.weights, self.member_rows)
        self.layers: Layers = layers_of(objective.inner, heaviest_first, levels)
        self.value = float(self.layers.value)
        self.slot_losses = kernels.by_slot(self.layers.losses, self.order)

    def gains(self, rows: Integers) -> Floats:
        gains = self.layers.gains(rows, take(self.objective.weights, rows))
        return kernels.without_members(gains, rows, self.member_rows)

    def prefix_values(self) -> Floats:
        return self.layers.prefix_values(self.objective, self.member_rows)

    def losses(self) -> Floats:
        return self.slot_losses

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        changes, slots = no_swaps(len(rows))
        cheapest = cheapest_slot(self.slot_losses, removable)
        if cheapest < 0:
            return changes, slots
        objective, layers, members = self.objective, self.layers, self.member_rows
        needed = at_least - TOLERANCE * self.value
        hopeful = kernels.hopeful_places(
            objective.singletons, rows, members, self.slot_losses[cheapest], needed
        )
        step = _MOST_TABLE_ENTRIES // (len(members) + 1)
        for start in range(0, len(hopeful), step):
            places = hopeful[start : start + step]
            asked = take(rows, places)
            table = layers.gains_without(asked, take(objective.weights, asked))
            kernels.choose_slots(
                table, places, layers.losses, self.order, removable, at_least, changes, slots
            )
        return changes, slots

    def outline(self, k: int, earlier: Floats, rows: Integers) -> Floats:
        if self.layers.has_own_bound:
            return earlier
        return self.objective.summarise(self.members, k, earlier, rows)
