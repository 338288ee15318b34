"""Log-det for compiled code."""

from typing import NamedTuple

import numba
import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.objectives.log_det.cholesky import factorise, solve
from beam_csm.objectives.log_det.objective import LogDet, _best
from beam_csm.objectives.typed.base import NO, YES, ZERO, At, Swaps, is_member, part
from beam_csm.objectives.vectors import _scaled_distances

_ROWS_AT_ONCE = 256
_EXP, _LOG, _LOG1P = ZERO, ZERO + 1, ZERO + 2


class TypedLogDet(NamedTuple):
    singletons: Floats
    points: Floats
    scale: float
    is_cosine: bool
    steepness: float

    @classmethod
    def of(cls, objective: LogDet) -> "TypedLogDet":
        bandwidth = objective.similarity.bandwidth
        kind = bandwidth is None, -0.5 / (bandwidth or 1) ** 2
        return cls(objective.singletons, objective.points, float(objective.scale), *kind)

    def evaluate(self, members: Integers) -> At:
        size, factor = len(members), _cross(self, members, members)
        prefixes, units = factorise(factor, ZERO), np.zeros((size, size))
        for slot in range(size):
            units[slot, slot] = 1.0
        inverse_diagonal = solve(factor, units, 0.0, NO)
        losses = np.empty(size)
        for slot in range(size):
            losses[slot] = inverse_diagonal[slot] = -inverse_diagonal[slot]
        _by_numpy(_LOG, losses)
        for slot in range(size):
            losses[slot] = -losses[slot]
        return At(members, prefixes[-1], losses, (factor, prefixes, inverse_diagonal))

    def prefix_values(self, at: At) -> Floats:
        return at.tables[1][1:]  # type: ignore[no-any-return]

    def gains(self, at: At, rows: Integers) -> Floats:
        added = np.empty(len(rows))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            cross = _cross(self, at.members, rows[start : start + _ROWS_AT_ONCE])
            for place, rest in enumerate(solve(at.tables[0], cross, self.scale, NO), start):
                added[place] = 0.0 if is_member(at, rows[place]) else max(rest, 0.0)
        _by_numpy(_LOG1P, added)
        return added

    def swaps(self, at: At, rows: Integers, removable: Mask, at_least: float) -> Swaps:
        changes, slots = np.empty(len(rows)), np.empty(len(rows), np.int64)
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            cross = _cross(self, at.members, rows[start : start + _ROWS_AT_ONCE])
            rests = solve(at.tables[0], cross, self.scale, YES)
            ratios, leavers = _best(cross, rests, at.tables[2], removable)
            for lane in range(len(ratios)):
                changes[start + lane], slots[start + lane] = ratios[lane], leavers[lane]
        _by_numpy(_LOG, changes)
        for place in range(len(rows)):
            if changes[place] < at_least or is_member(at, rows[place]):
                changes[place], slots[place] = 0.0, -1
        return changes, slots


@part
def _cross(f: TypedLogDet, members: Integers, rows: Integers) -> Floats:
    """a·K between the members (down) and the rows (across)."""
    length = f.points.shape[1]
    down, across = np.empty((len(members), length)), np.empty((length, len(rows)))
    for axis in range(length):
        for slot in range(len(members)):
            down[slot, axis] = f.points[members[slot], axis]
        for place in range(len(rows)):
            across[axis, place] = f.points[rows[place], axis]
    cross = _scaled_distances(down, across, f.steepness)
    entries = cross.ravel()
    if not f.is_cosine:
        _by_numpy(_EXP, entries)
    for entry in range(len(entries)):
        entries[entry] = f.scale * (f.is_cosine + entries[entry])
    return cross


def _apply(function: int, values: Floats) -> None:
    (np.exp, np.log, np.log1p)[function](values, out=values)


@part
def _by_numpy(function: int, values: Floats) -> None:
    """In place. numba's own functions are slower, and round differently."""
    with numba.objmode():
        _apply(function, values)
