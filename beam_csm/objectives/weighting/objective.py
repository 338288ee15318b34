"""F for any f: through the plain protocol, or through `Layers` where f is built in."""

import copy
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from beam_csm.events.columns import Column, Features, Floats, GrowingArray, Integers, Mask
from beam_csm.events.extraction.fields import Problems
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import TOLERANCE, Evaluation, Objective, as_rows
from beam_csm.objectives.coverage.objective import Coverage
from beam_csm.objectives.coverage.weighted import CoverageLayers
from beam_csm.objectives.facility_location.objective import FacilityLocation
from beam_csm.objectives.facility_location.weighted import FacilityLayers
from beam_csm.objectives.feature_based.objective import FeatureBased
from beam_csm.objectives.feature_based.weighted import FeatureLayers
from beam_csm.objectives.log_det.objective import LogDet
from beam_csm.objectives.log_det.weighted import LogDetLayers
from beam_csm.objectives.score import Score
from beam_csm.objectives.sum import WeightedSum
from beam_csm.objectives.weighting import bound as by_levels
from beam_csm.objectives.weighting.decay import Decay
from beam_csm.objectives.weighting.layers import Layers
from beam_csm.objectives.weighting.sums import ScoreLayers, SumLayers

_Builder = Callable[[Any, Integers, Floats], Layers]
_LAYERS: dict[type, _Builder] = {
    Coverage: CoverageLayers,
    FacilityLocation: FacilityLayers,
    FeatureBased: FeatureLayers,
    LogDet: LogDetLayers,
    Score: ScoreLayers,
}
_MOST_CELLS = 2**20  # of one table of rows by members


def weighted(inner: Objective, decay: Decay) -> Objective:
    """Features: those of `inner`, and then a column of each event's relevance and birth."""
    return _WeightedScore(inner, decay) if type(inner) is Score else Weighted(inner, decay)


def _weights(decay: Decay, column: Column) -> Floats:
    return decay.weights(*column.values.reshape(column.size, 2).T)


def _builder(objective: Objective) -> _Builder | None:
    if type(objective) is not WeightedSum:
        return _LAYERS.get(type(objective))
    kinds = [_builder(term.objective) for term in objective.terms]
    return partial(SumLayers, kinds) if all(kinds) else None


class _WeightedScore(Score):
    """It is a score again, and so as exact as one."""

    def __init__(self, inner: Objective, decay: Decay) -> None:
        self._decay = decay
        super().__init__(inner.settings)

    def append(self, features: Features) -> None:
        scores, weights = features
        Objective.append(self, features)
        self._singletons.extend(scores.values * _weights(self._decay, weights))

    @property
    def singletons(self) -> Floats:
        return self._singletons.view


class Weighted(Objective):
    def __init__(self, inner: Objective, decay: Decay) -> None:
        self.inner, self.decay, self.build_layers = inner, decay, _builder(inner)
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
        super().append(features)
        self.inner.append(features[:-1])
        self._weights.extend(_weights(self.decay, features[-1]))

    @property
    def weights(self) -> Floats:
        return self._weights.view

    @property
    def footprint(self) -> int:
        return super().footprint + self.inner.footprint

    @property
    def singletons(self) -> Floats:
        if (known := len(self._singletons.view)) < len(self):
            self._singletons.extend(self.weights[known:] * self.inner.singletons[known:])
        return self._singletons.view

    def evaluate(self, members: Iterable[int]) -> Evaluation:
        return _Tabled(self, members) if self.build_layers else _Layered(self, members)

    def lightened(self, by: float) -> Self:
        """The same rows with lower weights, to be looked at and not added to."""
        twin = copy.copy(self)
        twin._weights = GrowingArray(np.maximum(self.weights - by, 0.0))
        twin._singletons = GrowingArray(np.empty(0))
        return twin

    def ceiling(self) -> float:
        heaviest = float(self.weights.max(initial=0.0))
        return heaviest and heaviest * self.inner.ceiling()

    def bound(self, k: int, members: tuple[int, ...], evicted: Floats, outline: Floats) -> float:
        bound, solution = super().bound(k, members, evicted, outline), self.evaluate(members)
        if isinstance(solution, _Tabled) and isinstance(solution.layers, CoverageLayers):
            return min(bound, solution.layers.price_bound(k, self.weights, evicted))
        if not len(self) or (len(evicted) and not len(outline)):
            return bound
        return min(bound, by_levels.bound(self, k, members, outline))


class _AtWeights(Evaluation):
    objective: Weighted

    def outline(self, k: int, earlier: Floats, rows: Integers) -> Floats:
        if self.objective.build_layers is CoverageLayers:  # Its prices do better.
            return earlier
        return by_levels.widened(self.objective, self.members, k, earlier, rows)


class _Layered(_AtWeights):
    """Asks f about each layer, so a gain of F is up to k + 1 gains of f."""

    def __init__(self, objective: Weighted, members: Iterable[int]) -> None:
        super().__init__(objective, members)
        rows = as_rows(self.members)
        order, levels = _by_weight(objective.weights, rows)
        self._layers = [
            (objective.inner.evaluate(rows[order[:size]].tolist()), levels[size], levels[size + 1])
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


class _Tabled(_AtWeights):
    def __init__(self, objective: Weighted, members: Iterable[int]) -> None:
        super().__init__(objective, members)
        assert objective.build_layers is not None
        rows = as_rows(self.members)
        self._order, levels = _by_weight(objective.weights, rows)
        self.layers = objective.build_layers(objective.inner, rows[self._order], levels)
        self.value = float(self.layers.value)

    def gains(self, rows: Integers) -> Floats:
        gains = self.layers.gains(rows, self.objective.weights[rows])
        gains[self.is_member(rows)] = 0.0
        return gains

    def prefix_values(self) -> Floats:
        rows = as_rows(self.members)
        values = self.layers.prefix_values(rows, self.objective.weights[rows])
        return super().prefix_values() if values is None else values

    @cached_property
    def _losses(self) -> Floats:
        losses = np.empty(len(self.members))
        losses[self._order] = self.layers.losses
        return losses

    def losses(self) -> Floats:
        return self._losses

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        changes, slots = np.zeros(len(rows)), np.full(len(rows), -1)
        layers, weights = self.layers, self.objective.weights
        members = layers.members, layers.losses, self._order, removable
        slack = TOLERANCE * self.value
        hopeful = _hopeful(self.objective.singletons, rows, *members, at_least - slack)
        step = _MOST_CELLS // (len(self.members) + 1)
        for start in range(0, len(hopeful), step):
            places = hopeful[start : start + step]
            table = layers.gains_without(rows[places], weights[rows[places]])
            _choose(table, places, *members[1:], at_least, changes, slots)
        return changes, slots


@kernel
def _by_weight(weights: Floats, members: Integers) -> tuple[Integers, Floats]:
    """Slots from the heaviest down, the first among equals; and the levels."""
    order, levels = np.empty(len(members), np.int64), np.zeros(len(members) + 2)
    levels[0] = np.inf
    for slot in range(len(members)):
        place, weight = slot, weights[members[slot]]
        while levels[place] < weight:
            order[place], levels[place + 1] = order[place - 1], levels[place]
            place -= 1
        order[place], levels[place + 1] = slot, weight
    return order, levels


@kernel
def _hopeful(
    singletons: Floats,
    rows: Integers,
    members: Integers,
    losses: Floats,
    order: Integers,
    removable: Mask,
    at_least: float,
) -> Integers:
    """The places of those that are no members, and alone worth more than the cheapest loss."""
    cheapest = np.inf
    for rank in range(len(order)):
        cheapest = min(cheapest, losses[rank] if removable[order[rank]] else np.inf)
    places, count = np.empty(len(rows), np.int64), 0
    for place in range(len(rows)):
        if singletons[rows[place]] - cheapest >= at_least:
            is_member = False
            for member in members:
                is_member |= member == rows[place]
            places[count] = place
            count += not is_member
    return places[:count]


@kernel
def _choose(
    table: Floats,
    places: Integers,
    losses: Floats,
    order: Integers,
    removable: Mask,
    at_least: float,
    changes: Floats,
    slots: Integers,
) -> None:
    for index in range(len(places)):
        place = places[index]
        for rank in range(len(order)):
            slot, change = order[rank], table[index, rank] - losses[rank]
            wins = change > changes[place] or (change == changes[place] and slot < slots[place])
            if removable[slot] and change >= at_least and (wins or slots[place] < 0):
                changes[place], slots[place] = change, slot
