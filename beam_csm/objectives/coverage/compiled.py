"""The compiled form of coverage."""

from dataclasses import dataclass
from typing import NamedTuple

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.arrays import take
from beam_csm.jit.jitable import jitable
from beam_csm.objectives.coverage import kernels
from beam_csm.objectives.coverage.objective import CoverageEvaluation
from beam_csm.objectives.coverage.weighted import coverage_layers
from beam_csm.objectives.forms import CompiledEvaluation
from beam_csm.objectives.sparse import part_of


@jitable
@dataclass
class CompiledCoverageEvaluation(CompiledEvaluation):
    owners: kernels.Owners
    prefixes: Floats

    gains = CoverageEvaluation.gains
    swaps = CoverageEvaluation.swaps
    prefix_values = CoverageEvaluation.prefix_values


@jitable
class CompiledCoverage(NamedTuple):
    singletons: Floats
    has_plateaus: bool
    is_additive: bool
    offsets: Integers
    items: Integers
    item_weights: Floats

    layers = coverage_layers  # type: ignore[misc]

    def part(self, start: int, stop: int) -> "CompiledCoverage":
        offsets, items, former = part_of(self.offsets, self.items, start, stop)
        singletons, weights = self.singletons[start:stop], take(self.item_weights, former)
        return CompiledCoverage(singletons, True, False, offsets, items, weights)  # type: ignore[call-arg]

    def evaluate(self, members: Integers) -> CompiledCoverageEvaluation:
        owners, prefixes, losses = kernels.cover(
            self.offsets, self.items, self.item_weights, members
        )
        return CompiledCoverageEvaluation(self, members, prefixes[-1], losses, owners, prefixes)
