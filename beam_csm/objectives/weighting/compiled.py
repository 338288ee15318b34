"""The compiled form of a weighted objective, around the compiled form of the inner one."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.jitable import jitable
from beam_csm.objectives.forms import CompiledEvaluation, compiled_form
from beam_csm.objectives.weighting import kernels
from beam_csm.objectives.weighting.layers import Layers
from beam_csm.objectives.weighting.objective import LayersEvaluation, Weighted


@jitable
@dataclass
class CompiledWeightedEvaluation(CompiledEvaluation):
    order: Integers
    layers: Layers

    gains = LayersEvaluation.gains
    swaps = LayersEvaluation.swaps
    prefix_values = LayersEvaluation.prefix_values


@jitable
class CompiledWeighted(NamedTuple):
    singletons: Floats
    has_plateaus: bool
    is_additive: bool
    weights: Floats
    inner: Any

    @classmethod
    def of(cls, objective: Weighted) -> Self | None:
        inner = compiled_form(objective.inner, 0)  # Layers are the same at any size.
        if not hasattr(inner, "layers"):
            return None
        return cls(objective.singletons, objective.has_plateaus, False, objective.weights, inner)

    def part(self, start: int, stop: int) -> "CompiledWeighted":
        traits = self.singletons[start:stop], self.has_plateaus, self.is_additive
        return CompiledWeighted(*traits, self.weights[start:stop], self.inner.part(start, stop))

    def evaluate(self, members: Integers) -> CompiledWeightedEvaluation:
        order, heaviest_first, levels = kernels.by_weight(self.weights, members)
        layers = self.inner.layers(heaviest_first, levels)
        losses = kernels.by_slot(layers.losses, order)
        return CompiledWeightedEvaluation(self, members, layers.value, losses, order, layers)
