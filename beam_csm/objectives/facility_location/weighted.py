"""Weighted facility location.

At one reference point, most members are beaten by two heavier ones and so never matter. Those that
remain make a short staircase, and a gain is a walk down it.
"""

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.facility_location.objective import FacilityLocation
from beam_csm.objectives.weighting.layers import Layers


class FacilityLayers(Layers):
    """Step s of a point's staircase has `stairs[s]` = (the weights that it lies between, the two
    highest similarities there), and the highest is that of `owners[s]`."""

    def __init__(self, objective: FacilityLocation, members: Integers, levels: Floats) -> None:
        super().__init__(objective, members, levels)
        starts, stairs, owners, self.losses, self.value = _build(objective.tiles, members, levels)
        self._staircases = starts, stairs, owners

    def gains(self, rows: Integers, weights: Floats) -> Floats:
        return _walk(self.objective.tiles, *self._staircases, 0, rows, weights)[0]

    def gains_without(self, rows: Integers, weights: Floats) -> Floats:
        size = len(self.members)
        gains, regained = _walk(self.objective.tiles, *self._staircases, size, rows, weights)
        return gains[:, None] + regained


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
    starts: Integers,
    stairs: Floats,
    owners: Integers,
    size: int,
    rows: Integers,
    weights: Floats,
) -> tuple[Floats, Floats]:
    """Each row's gain, and what it gives back of the loss of each of `size` members."""
    points, lanes = tiles.shape[1:]
    gains, regained = np.zeros(len(rows)), np.zeros((len(rows), size))
    for index in range(len(rows)):
        tile, lane = divmod(rows[index], lanes)
        weight, gain = weights[index], 0.0
        for point in range(points):
            similarity = tiles[tile, point, lane]
            for step in range(starts[point], starts[point + 1]):
                best, second = stairs[step, 2], stairs[step, 3]
                if similarity <= second:
                    break
                depth = max(min(weight, stairs[step, 0]) - stairs[step, 1], 0.0)
                gain += depth * max(similarity - best, 0.0)
                if size and owners[step] >= 0:
                    regained[index, owners[step]] += depth * (min(similarity, best) - second)
        gains[index] = gain
    return gains, regained
