"""Weighted facility location.

At one reference point, most members are beaten by two heavier ones and so never matter. Those that
remain make a short staircase, and a gain is a walk down it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.arrays import row_range
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.facility_location.kernels import LANES, copy_rows, lanes_needed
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

    The rows of one tile walk down together, in a few vector instructions. Rows that are scattered
    over many tiles are first gathered into one.
    """
    gains, recovered, start = np.empty(len(rows)), np.empty((len(rows), size)), 0
    while start < len(rows):
        tile, end, source, source_peaks = rows[start] // LANES, start, tiles, peaks
        while end < len(rows) and rows[end] // LANES == tile:
            end += 1
        places = rows[start:end]
        if len(places) < LANES // 2 and end < len(rows):
            end, tile = min(start + LANES, len(rows)), 0
            source, source_peaks = np.empty((1, *tiles.shape[1:])), np.empty((1, tiles.shape[1]))
            copy_rows(tiles, rows[start:end], source, source_peaks)
            places = row_range(0, end - start)
        lane_weights, (first, stop) = np.zeros(LANES), lanes_needed(places, 0)
        for index in range(start, end):
            lane_weights[places[index - start] % LANES] = weights[index]
        lane_gains, lane_recovered = _walk_tile(
            source[tile],
            source_peaks[tile],
            starts,
            stairs,
            owners,
            size,
            lane_weights,
            first,
            stop,
        )
        for index in range(start, end):
            lane = places[index - start] % LANES
            gains[index] = lane_gains[lane]
            for slot in range(size):
                recovered[index, slot] = lane_recovered[slot, lane]
        start = end
    return gains, recovered


@kernel
def _walk_tile(
    tile: Floats,
    peaks: Floats,
    starts: Integers,
    stairs: Floats,
    owners: Integers,
    size: int,
    weights: Floats,
    first: np.uint64,
    stop: np.uint64,
) -> tuple[Floats, Floats]:
    """The same by lane, for the lanes from `first` to `stop`."""
    gains, recovered = np.zeros(LANES), np.zeros((size, LANES))
    for point in range(len(tile)):
        peak = tile[point, first] if stop - first == 1 else peaks[point]
        for step in range(starts[point], starts[point + 1]):
            top, bottom = stairs[step, 0], stairs[step, 1]
            best, second = stairs[step, 2], stairs[step, 3]
            if peak <= second:
                break
            for lane in range(first, stop if peak > best else first):
                depth = max(min(weights[lane], top) - bottom, 0.0)
                gains[lane] += depth * max(tile[point, lane] - best, 0.0)
            if size and owners[step] >= 0:
                owner = np.uint64(owners[step])
                for lane in range(first, stop):
                    depth = max(min(weights[lane], top) - bottom, 0.0)
                    overlap = max(min(tile[point, lane], best) - second, 0.0)
                    recovered[owner, lane] += depth * overlap
    return gains, recovered
