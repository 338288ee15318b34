"""Weighted feature-based. An item's total changes only at the members that hold it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.feature_based.kernels import Tables, rise_of
from beam_csm.objectives.weighting.layers import Layers, with_gains


@jitable
@dataclass
class FeatureLayers(Layers):
    """Has a linked list for each item, of the members that hold it, from the lightest up.

    Attributes:
        lists: each item's first node; and for each node the next one, the holder's place, and the
            holder's amount beside the total of it and all heavier holders.
    """

    lists: tuple[Integers, Integers, Integers, Floats]

    def gains(self, rows: Integers, weights: Floats) -> Floats:
        tables: Tables = self.objective.tables
        return _walk(*tables, *self.lists, self.levels, 0, rows, weights)[0]

    def gains_without(self, rows: Integers, weights: Floats) -> Floats:
        tables: Tables = self.objective.tables
        size = len(self.members)
        return with_gains(*_walk(*tables, *self.lists, self.levels, size, rows, weights))


def feature_layers(f: Any, members: Integers, levels: Floats) -> FeatureLayers:
    tables: Tables = f.tables
    heads, links, slots, held, losses, value = _link(*tables, f.vocabulary_size, members, levels)
    return FeatureLayers(f, members, levels, value, losses, (heads, links, slots, held))


@kernel
def _link(
    offsets: Integers,
    items: Integers,
    amounts: Floats,
    log: bool,
    width: int,
    members: Integers,
    levels: Floats,
) -> tuple[Integers, Integers, Integers, Floats, Floats, float]:
    size = 0
    for row in members:
        size += offsets[row + 1] - offsets[row]
    heads, links = np.full(width, -1, np.int64), np.empty(size, np.int64)
    slots, held, losses = np.empty(size, np.int64), np.empty((size, 2)), np.zeros(len(members))
    node, value = 0, 0.0
    for slot in range(len(members)):
        for entry in range(offsets[members[slot]], offsets[members[slot] + 1]):
            item = items[entry]
            total = held[heads[item], 1] if heads[item] >= 0 else 0.0
            value += levels[slot + 1] * rise_of(total, amounts[entry], log)
            links[node], slots[node] = heads[item], slot
            held[node, 0], held[node, 1] = amounts[entry], total + amounts[entry]
            heads[item], node = node, node + 1
    bottoms = np.zeros(size)
    for node in range(size - 1, -1, -1):
        top = levels[slots[node] + 1]
        if links[node] >= 0:
            bottoms[links[node]] = top
        holder = node if top > bottoms[node] else -1
        while holder >= 0:
            rest = max(held[node, 1] - held[holder, 0], 0.0)
            losses[slots[holder]] += (top - bottoms[node]) * rise_of(rest, held[holder, 0], log)
            holder = links[holder]
    return heads, links, slots, held, losses, value


@kernel
def _walk(
    offsets: Integers,
    items: Integers,
    amounts: Floats,
    log: bool,
    heads: Integers,
    links: Integers,
    slots: Integers,
    held: Floats,
    levels: Floats,
    size: int,
    rows: Integers,
    weights: Floats,
) -> tuple[Floats, Floats]:
    """Each row's gain, and what it gives back of the loss of each of `size` members."""
    gains, recovered = np.zeros(len(rows)), np.zeros((len(rows), size))
    for index in range(len(rows)):
        for entry in range(offsets[rows[index]], offsets[rows[index] + 1]):
            node = heads[items[entry]] if items[entry] < len(heads) else -1
            amount, bottom = amounts[entry], 0.0
            while node >= 0 and bottom < weights[index]:
                top = min(levels[slots[node] + 1], weights[index])
                rise = rise_of(held[node, 1], amount, log)
                gains[index] += (top - bottom) * rise
                holder = node if size and top > bottom else -1
                while holder >= 0:
                    freed = rise_of(max(held[node, 1] - held[holder, 0], 0.0), amount, log) - rise
                    recovered[index, slots[holder]] += (top - bottom) * freed
                    holder = links[holder]
                node, bottom = links[node], top
            gains[index] += (weights[index] - bottom) * rise_of(0.0, amount, log)
    return gains, recovered
