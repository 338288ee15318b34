"""Weighted facility location.

At one reference point, most members are beaten by two heavier ones and so never matter. Those that
remain make a short staircase, and a gain is a walk down it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.facility_location.kernels import LANES, lanes_needed
from beam_csm.objectives.weighting.layers import Layers, with_gains


@jitable
@dataclass
class FacilityLayers(Layers):
    """Knows each reference point's staircase.

    Attributes:
        starts: where each reference point's steps begin.
        stairs: for each step, the weights that it lies between and its two highest similarities.
        owners: for each step, the place of the member that has the highest similarity.
    """

    starts: Integers
    stairs: Floats
    owners: Integers

    def gains(self, rows: Integers, weights: Floats) -> Floats:
        tables = self.objective.tiles, self.objective.peaks, self.starts, self.stairs, self.owners
        return _walk(*tables, 0, rows, weights)[0]

    def gains_without(self, rows: Integers, weights: Floats) -> Floats:
        tables = self.objective.tiles, self.objective.peaks, self.starts, self.stairs, self.owners
        return with_gains(*_walk(*tables, len(self.members), rows, weights))


def facility_layers(f: Any, members: Integers, levels: Floats) -> FacilityLayers:
    starts, stairs, owners, losses, value = _build(f.tiles, members, levels)
    return FacilityLayers(f, members, levels, value, losses, starts, stairs, owners)


@kernel
def _build(
    tiles: Floats, members: Integers, levels: Floats
) -> tuple[Integers, Floats, Integers, Floats, float]:
    points, lanes = tiles.shape[1:]
    starts, losses, value = np.zeros(points + 1, np.int64), np.zeros(len(members)), 0.0
    stairs = np.empty((points * (len(members) + 1), 4))
    owners, step = np.empty(len(stairs), np.int64), 0
    for point in range(points):
        top, best, second, owner = np.inf, 0.0, 0.0, -1
        for slot in range(len(members) + 1):
            is_last = slot == len(members)
            row = 0 if is_last else members[slot]
            similarity = np.inf if is_last else tiles[row // lanes, point, row % lanes]
            if similarity <= second:
                continue
            bottom = levels[slot + 1]
            if bottom < top:
                stairs[step, 0], stairs[step, 1] = top, bottom
                stairs[step, 2], stairs[step, 3] = best, second
                owners[step], step = owner, step + 1
                if owner >= 0:
                    value += (top - bottom) * best
                    losses[owner] += (top - bottom) * (best - second)
            top, owner = bottom, slot if similarity > best else owner
            best, second = max(best, similarity), min(best, similarity)
        starts[point + 1] = step
    return starts, stairs[:step].copy(), owners[:step].copy(), losses, value


@kernel
def _walk(
    tiles: Floats,
    peaks: Floats,
    starts: Integers,
    stairs: Floats,
    owners: Integers,
    size: int,
    rows: Integers,
    weights: Floats,
) -> tuple[Floats, Floats]:
    """Each row's gain, and what it recovers of the loss of each of `size` members.

    The rows of one tile walk down together, in a few vector instructions.
    """
    gains, recovered = np.empty(len(rows)), np.empty((len(rows), size))
    lane_weights, lane_gains, lane_recovered = (
        np.zeros(LANES),
        np.zeros(LANES),
        np.zeros((size, LANES)),
    )
    start = 0
    while start < len(rows):
        tile, end = rows[start] // LANES, start
        first, stop = lanes_needed(rows, start)
        while end < len(rows) and rows[end] // LANES == tile:
            lane_weights[rows[end] % LANES], end = weights[end], end + 1
        for lane in range(first, stop):
            lane_gains[lane] = 0.0
            for slot in range(size):
                lane_recovered[slot, lane] = 0.0
        for point in range(tiles.shape[1]):
            peak = tiles[tile, point, first] if stop - first == 1 else peaks[tile, point]
            for step in range(starts[point], starts[point + 1]):
                top, bottom, best, second = (
                    stairs[step, 0],
                    stairs[step, 1],
                    stairs[step, 2],
                    stairs[step, 3],
                )
                if peak <= second:
                    break
                for lane in range(first, stop):
                    depth = max(min(lane_weights[lane], top) - bottom, 0.0)
                    lane_gains[lane] += depth * max(tiles[tile, point, lane] - best, 0.0)
                if size and owners[step] >= 0:
                    owner = np.uint64(owners[step])
                    for lane in range(first, stop):
                        depth = max(min(lane_weights[lane], top) - bottom, 0.0)
                        overlap = max(min(tiles[tile, point, lane], best) - second, 0.0)
                        lane_recovered[owner, lane] += depth * overlap
        for index in range(start, end):
            gains[index] = lane_gains[rows[index] % LANES]
            for slot in range(size):
                recovered[index, slot] = lane_recovered[slot, rows[index] % LANES]
        start = end
    return gains, recovered
