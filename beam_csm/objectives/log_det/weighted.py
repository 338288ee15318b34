"""Weighted log-determinant. One Cholesky factor, in order of weight, serves every layer.

The first j rows of L are the factor of layer j. With V = L⁻¹ and z = Vc for a newcomer's
similarities c, that layer's inverse has M_yy = Σ_{i<j} V_iy² and (Mc)_y = Σ_{i<j} V_iy·z_i.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.weighting.layers import Layers, depth, with_gains


@jitable
@dataclass
class LogDetLayers(Layers):
    inverse: Floats  # V

    def gains(self, rows: Integers, weights: Floats) -> Floats:
        cross, scale = self.objective.between(rows, self.members), self.objective.scale
        return _solve(self.inverse, self.levels, scale, cross, weights, False)[0]

    def gains_without(self, rows: Integers, weights: Floats) -> Floats:
        cross, scale = self.objective.between(rows, self.members), self.objective.scale
        return with_gains(*_solve(self.inverse, self.levels, scale, cross, weights, True))


def log_det_layers(f: Any, members: Integers, levels: Floats) -> LogDetLayers:
    inverse, losses, value = _factor(f.between(members, members), levels)
    return LogDetLayers(f, members, levels, value, losses, inverse)


@kernel
def _factor(similarities: Floats, levels: Floats) -> tuple[Floats, Floats, float]:
    """V, a row at a time: a member's row of L is V times its similarities to those before it."""
    size = len(similarities)
    inverse, diagonal = np.zeros((size, size)), np.zeros(size)
    losses, value = np.zeros(size), 0.0
    for row in range(size):
        rest = similarities[row, row]
        for earlier in range(row):
            z = 0.0
            for inner in range(earlier + 1):
                z += inverse[earlier, inner] * similarities[row, inner]
            rest -= z * z
            for inner in range(earlier + 1):
                inverse[row, inner] -= z * inverse[earlier, inner]
        inverse[row, row], pivot = 1.0, np.sqrt(1 + max(rest, 0.0))
        value += levels[row + 1] * np.log1p(max(rest, 0.0))
        thickness = levels[row + 1] - levels[row + 2]
        for inner in range(row + 1):
            inverse[row, inner] /= pivot
            diagonal[inner] += inverse[row, inner] ** 2
            losses[inner] -= thickness * np.log(diagonal[inner])
    return inverse, losses, value


@kernel
def _solve(
    inverse: Floats, levels: Floats, scale: float, cross: Floats, weights: Floats, each_gone: bool
) -> tuple[Floats, Floats]:
    count, size = cross.shape
    gains, recovered = np.zeros(count), np.zeros((count, size if each_gone else 0))
    diagonal, solved = np.empty(size), np.empty(size)
    for index in range(count):
        rest = scale
        gains[index] = depth(levels, 0, weights[index]) * np.log1p(rest)
        for row in range(size):
            z, diagonal[row], solved[row] = 0.0, 0.0, 0.0
            for inner in range(row + 1):
                z += inverse[row, inner] * cross[index, inner]
            rest = max(rest - z * z, 0.0)
            within = depth(levels, row + 1, weights[index])
            gains[index] += within * np.log1p(rest)
            for y in range(row + 1 if each_gone else 0):
                diagonal[y] += inverse[row, y] ** 2
                solved[y] += inverse[row, y] * z
                if within > 0:
                    freed = solved[y] ** 2 / (diagonal[y] * (1 + rest))
                    recovered[index, y] += within * np.log1p(freed)
    return gains, recovered
