"""Greedy for log-det over a whole table of long vectors, whose similarities are the main cost.

Each row keeps its own row of the members' Cholesky factor, and extends it only when its last known
gain could be the largest. So no similarity is computed twice, and many are never computed.
"""

import numba
import numpy as np

from beam_csm.events.columns import LONG_VECTOR, Floats, Integers
from beam_csm.jit.arrays import place_of_largest
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import TOLERANCE
from beam_csm.objectives.log_det.rows import Rows

_MOST_CELLS = 2**26  # The table of rows by members then takes 512 MiB.


def greedy_picks(objective: Rows, size: int) -> Integers | None:
    """Up to `size` of all rows in greedy's order, or None where the general way should serve."""
    size, bandwidth = min(size, len(objective)), objective.similarity.bandwidth
    if objective.points.shape[1] < LONG_VECTOR or len(objective) * size > _MOST_CELLS:
        return None
    factor = -0.5 / (bandwidth or 1) ** 2
    return _picks(objective.points, float(objective.scale), bandwidth is None, factor, size)


@kernel
def _picks(points: Floats, scale: float, is_cosine: bool, factor: float, size: int) -> Integers:
    """A row's gain is log(1 + rest), as of the first `seen` members."""
    count, length = points.shape
    rests, seen = np.full(count, scale), np.zeros(count, np.int64)
    solved, members = np.empty((count, size)), np.empty(size, np.int64)
    member_points, pivots, value = np.empty((size, length)), np.empty(size), 0.0
    for picked in range(size):
        best, largest = -1, 0.0
        leader = place_of_largest(rests, False)  # It goes first, to set a high bar for the rest.
        for turn in range(-1, count):
            row = leader if turn < 0 else turn
            if rests[row] < largest:
                continue
            for slot in range(seen[row], picked):
                exponent = factor * _squared_distance(points[row], member_points[slot])
                similarity = 1 + exponent if is_cosine else np.exp(exponent)
                explained = _dot(solved[row], solved[members[slot]], slot)
                solved[row, slot] = (scale * similarity - explained) / pivots[slot]
                rests[row] -= solved[row, slot] ** 2
            seen[row] = picked
            if rests[row] > largest or (rests[row] == largest and row < best):
                best, largest = row, rests[row]
        if np.log1p(largest) <= TOLERANCE * value:
            return members[:picked]
        members[picked], pivots[picked], rests[best] = best, np.sqrt(1 + largest), -1.0
        for axis in range(length):
            member_points[picked, axis] = points[best, axis]
        value += np.log1p(largest)
    return members


# No delta depends on these sums, so the compiler may reorder them into vector instructions.
@numba.njit(fastmath={"reassoc", "contract"})
def _squared_distance(first: Floats, second: Floats) -> float:
    total = 0.0
    for axis in range(len(first)):
        total += (first[axis] - second[axis]) ** 2
    return total


@numba.njit(fastmath={"reassoc", "contract"})
def _dot(first: Floats, second: Floats, length: int) -> float:
    total = 0.0
    for axis in range(length):
        total += first[axis] * second[axis]
    return total
