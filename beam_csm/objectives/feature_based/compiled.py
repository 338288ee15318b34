"""The compiled form of the feature-based function."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.arrays import index_of
from beam_csm.jit.jitable import jitable
from beam_csm.objectives.base import TOLERANCE
from beam_csm.objectives.feature_based import kernels
from beam_csm.objectives.feature_based.objective import FeatureEvaluation
from beam_csm.objectives.feature_based.weighted import feature_layers
from beam_csm.objectives.forms import CompiledEvaluation
from beam_csm.objectives.sparse import part_of


@jitable
@dataclass
class CompiledFeatureEvaluation(CompiledEvaluation):
    objective: "CompiledFeatureBased"
    totals: Floats
    prefixes: Floats

    prefix_values = FeatureEvaluation.prefix_values

    def gains(self, rows: Integers) -> Floats:
        gains = kernels.gains(*self.objective.tables, self.totals, rows)
        for place in range(len(rows)):
            gains[place] *= index_of(self.member_rows, rows[place]) < 0
        return gains

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        members, losses, singletons = self.member_rows, self.slot_losses, self.objective.singletons
        leaving, leaving_slots, count, cheapest = members.copy(), members.copy(), 0, np.inf
        for slot in range(len(removable)):
            if removable[slot]:
                leaving[count], leaving_slots[count], count = members[slot], slot, count + 1
                cheapest = min(cheapest, losses[slot])

        # A swap gains no more than the row does, nor than its value alone less the loss.
        hopeful, places, found = rows.copy(), rows.copy(), 0
        for place in range(len(rows)):
            hopeful[found], places[found] = rows[place], place
            found += singletons[rows[place]] - cheapest >= at_least - TOLERANCE * self.value
        gains, recovered = self.gains(hopeful[:found]), np.zeros((found, count))
        kernels.add_recovered_loss(
            *self.objective.tables, self.totals, leaving[:count], hopeful[:found], 1.0, recovered
        )

        changes, slots = np.zeros(len(rows)), np.full(len(rows), -1, np.int64)
        for index in range(found):
            place = places[index]
            for column in range(count if gains[index] >= at_least / 2 else 0):
                change = gains[index] - (losses[leaving_slots[column]] - recovered[index, column])
                if change >= at_least and change > changes[place]:
                    changes[place], slots[place] = change, leaving_slots[column]
        return changes, slots


@jitable
class CompiledFeatureBased(NamedTuple):
    singletons: Floats
    has_plateaus: bool
    is_additive: bool
    tables: kernels.Tables
    vocabulary_size: int

    layers = feature_layers  # type: ignore[misc]

    def part(self, start: int, stop: int) -> "CompiledFeatureBased":
        offsets, items, amounts, is_logarithm = self.tables
        own_offsets, own_items, former = part_of(offsets, items, start, stop)
        tables = own_offsets, own_items, amounts[offsets[start] : offsets[stop]], is_logarithm
        traits = self.singletons[start:stop], self.has_plateaus, self.is_additive
        return CompiledFeatureBased(*traits, tables, len(former))  # type: ignore[call-arg]

    def evaluate(self, members: Integers) -> CompiledFeatureEvaluation:
        totals = np.zeros(self.vocabulary_size)
        prefixes = kernels.add_to_totals(*self.tables, totals, 0.0, members)
        losses = kernels.without_each(*self.tables, totals, members)[0]
        return CompiledFeatureEvaluation(self, members, prefixes[-1], losses, totals, prefixes)
