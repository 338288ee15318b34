"""Weighted coverage: each item counts for the heaviest member that has it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.arrays import take
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.bounds.prices import price_bound
from beam_csm.objectives.weighting.layers import Layers


@jitable
@dataclass
class CoverageLayers(Layers):
    """Knows which members count for each item.

    Attributes:
        tops: for each item, the two highest weights of members that have it.
        owners: for each item, the place of the member that has the highest.
    """

    tops: Floats
    owners: Integers

    has_own_bound = True

    def gains(self, rows: Integers, weights: Floats) -> Floats:
        f = self.objective
        return _gains(f.offsets, f.items, f.item_weights, self.tops, rows, weights)

    def gains_without(self, rows: Integers, weights: Floats) -> Floats:
        f, size = self.objective, len(self.members)
        return _gains_without(
            f.offsets, f.items, f.item_weights, self.tops, self.owners, size, rows, weights
        )

    def prefix_values(self, weighted: Any, members: Integers) -> Floats:
        f, weights = self.objective, take(weighted.weights, members)
        return _prefix_values(f.offsets, f.items, f.item_weights, members, weights)

    def bound(self, k: int, weights: Floats, evicted: Floats) -> float:
        offsets, items, item_weights = self.objective.incidence()
        worths = item_weights[items] * np.repeat(weights, np.diff(offsets))
        lowest, highest = np.zeros(len(item_weights)), np.zeros(len(item_weights))
        np.maximum.at(highest, items, worths)
        prices = lowest, self.tops.mean(axis=1) * item_weights, highest
        return price_bound(offsets, items, worths, evicted, *prices, k, self.value)


def coverage_layers(f: Any, members: Integers, levels: Floats) -> CoverageLayers:
    tops, owners, losses, value = _cover(f.offsets, f.items, f.item_weights, members, levels)
    return CoverageLayers(f, members, levels, value, losses, tops, owners)


@kernel
def _cover(
    offsets: Integers, items: Integers, worths: Floats, members: Integers, levels: Floats
) -> tuple[Floats, Integers, Floats, float]:
    tops, owners = np.zeros((len(worths), 2)), np.empty(len(worths), np.int64)
    losses, value = np.zeros(len(members)), 0.0
    for slot in range(len(members)):
        weight = levels[slot + 1]
        for entry in range(offsets[members[slot]], offsets[members[slot] + 1]):
            item = items[entry]
            if tops[item, 0] == 0:
                tops[item, 0], owners[item] = weight, slot
                value += worths[item] * weight
            else:
                tops[item, 1] = max(tops[item, 1], weight)
    for slot in range(len(members)):
        for entry in range(offsets[members[slot]], offsets[members[slot] + 1]):
            item = items[entry]
            if owners[item] == slot:
                losses[slot] += worths[item] * (tops[item, 0] - tops[item, 1])
    return tops, owners, losses, value


@kernel
def _prefix_values(
    offsets: Integers, items: Integers, worths: Floats, members: Integers, weights: Floats
) -> Floats:
    tops, values, value = np.zeros(len(worths)), np.empty(len(members)), 0.0
    for slot in range(len(members)):
        for entry in range(offsets[members[slot]], offsets[members[slot] + 1]):
            item = items[entry]
            value += worths[item] * max(weights[slot] - tops[item], 0.0)
            tops[item] = max(tops[item], weights[slot])
        values[slot] = value
    return values


@kernel
def _gains(
    offsets: Integers,
    items: Integers,
    worths: Floats,
    tops: Floats,
    rows: Integers,
    weights: Floats,
) -> Floats:
    gains = np.zeros(len(rows))
    for index in range(len(rows)):
        for entry in range(offsets[rows[index]], offsets[rows[index] + 1]):
            item = items[entry]
            top = tops[item, 0] if item < len(tops) else 0.0
            gains[index] += worths[item] * max(weights[index] - top, 0.0)
    return gains


@kernel
def _gains_without(
    offsets: Integers,
    items: Integers,
    worths: Floats,
    tops: Floats,
    owners: Integers,
    size: int,
    rows: Integers,
    weights: Floats,
) -> Floats:
    gains, table = _gains(offsets, items, worths, tops, rows, weights), np.empty((len(rows), size))
    for index in range(len(rows)):
        for slot in range(size):
            table[index, slot] = gains[index]
        for entry in range(offsets[rows[index]], offsets[rows[index] + 1]):
            item = items[entry]
            if item < len(tops) and tops[item, 0] > 0:
                recovered = min(weights[index], tops[item, 0]) - tops[item, 1]
                table[index, owners[item]] += worths[item] * max(recovered, 0.0)
    return table
