"""The compiled form of log-det."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numba
import numpy as np

from beam_csm.events.columns import Floats, Integers, Mask
from beam_csm.jit.arrays import index_of
from beam_csm.jit.jitable import jitable
from beam_csm.objectives.forms import CompiledEvaluation
from beam_csm.objectives.log_det.cholesky import factorise, solve
from beam_csm.objectives.log_det.factored import ROWS_AT_ONCE, CholeskyEvaluation, best_swap_ratios
from beam_csm.objectives.log_det.objective import LogDet
from beam_csm.objectives.log_det.weighted import log_det_layers
from beam_csm.objectives.vectors import scaled_distances

# numba would compile `_apply` anew for each of Python's own integers.
_EXP, _LOG, _LOG1P = np.arange(3)


@jitable
@dataclass
class CompiledLogDetEvaluation(CompiledEvaluation):
    factor: Floats
    prefixes: Floats
    inverse_diagonal: Floats

    prefix_values = CholeskyEvaluation.prefix_values

    def gains(self, rows: Integers) -> Floats:
        gains, members = np.empty(len(rows)), self.member_rows
        for start in range(0, len(rows), ROWS_AT_ONCE):
            cross = self.objective.between(members, rows[start : start + ROWS_AT_ONCE])
            pivots = solve(self.factor, cross, self.objective.scale, False)
            for place, pivot in enumerate(pivots, start):
                gains[place] = max(pivot, 0.0) if index_of(members, rows[place]) < 0 else 0.0
        _apply(_LOG1P, gains)
        return gains

    def swaps(self, rows: Integers, removable: Mask, at_least: float) -> tuple[Floats, Integers]:
        changes, slots = np.empty(len(rows)), np.empty(len(rows), np.int64)
        for start in range(0, len(rows), ROWS_AT_ONCE):
            solved = self.objective.between(self.member_rows, rows[start : start + ROWS_AT_ONCE])
            pivots = solve(self.factor, solved, self.objective.scale, True)
            ratios, leaving = best_swap_ratios(solved, pivots, self.inverse_diagonal, removable)
            for lane in range(len(ratios)):
                changes[start + lane], slots[start + lane] = ratios[lane], leaving[lane]
        _apply(_LOG, changes)
        for place in range(len(rows)):
            if changes[place] < at_least or index_of(self.member_rows, rows[place]) >= 0:
                changes[place], slots[place] = 0.0, -1
        return changes, slots


@jitable
class CompiledLogDet(NamedTuple):
    singletons: Floats
    has_plateaus: bool
    is_additive: bool
    points: Floats
    scale: float
    is_cosine: bool
    distance_factor: float

    layers = log_det_layers  # type: ignore[misc]

    @classmethod
    def of(cls, objective: LogDet) -> Self:
        bandwidth, scale = objective.similarity.bandwidth, float(objective.scale)
        similarity = bandwidth is None, -0.5 / (bandwidth or 1) ** 2
        return cls._make((objective.singletons, False, False, objective.points, scale, *similarity))

    def evaluate(self, members: Integers) -> CompiledLogDetEvaluation:
        size, factor = len(members), self.between(members, members)
        prefixes, units = factorise(factor, 0), np.zeros((size, size))
        for slot in range(size):
            units[slot, slot] = 1.0
        diagonal, losses = solve(factor, units, 0.0, False), np.empty(size)
        for slot in range(size):
            losses[slot] = diagonal[slot] = -diagonal[slot]
        _apply(_LOG, losses)
        for slot in range(size):
            losses[slot] = -losses[slot]
        value = prefixes[-1]
        return CompiledLogDetEvaluation(self, members, value, losses, factor, prefixes, diagonal)

    def between(self, down: Integers, across: Integers) -> Floats:
        """As `LogDet.between`."""
        length = self.points.shape[1]
        left, right = np.empty((len(down), length)), np.empty((length, len(across)))
        for axis in range(length):
            for place in range(len(down)):
                left[place, axis] = self.points[down[place], axis]
            for place in range(len(across)):
                right[axis, place] = self.points[across[place], axis]
        similarities = scaled_distances(left, right, self.distance_factor)
        entries = similarities.ravel()
        if not self.is_cosine:
            _apply(_EXP, entries)
        for entry in range(len(entries)):
            entries[entry] = self.scale * (self.is_cosine + entries[entry])
        return similarities


def _apply_in_python(function: Any, values: Floats) -> None:
    (np.exp, np.log, np.log1p)[function](values, out=values)


@numba.njit()
def _apply(function: Any, values: Floats) -> None:
    """Applies one of numpy's functions in place. numba's own are slower, and round differently.

    It is no `kernel`, since code that calls back into Python cannot be compiled into its caller.
    """
    with numba.objmode():
        _apply_in_python(function, values)
