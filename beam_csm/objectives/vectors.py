"""What the objectives over vectors share: similarity, and one length for all vectors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_csm.events.columns import LONG_VECTOR, Features, Floats, Integers
from beam_csm.events.extraction.fields import Problems
from beam_csm.jit.kernels import kernel
from beam_csm.jit.simd import pair_sums
from beam_csm.objectives.base import require_types

# Below this exponent results are subnormal numbers, on which arithmetic is very slow.
_LEAST_EXPONENT = -700.0
_POINTS_AT_ONCE = 8


@dataclass(frozen=True)
class Similarity:
    """exp(−‖a − b‖² / 2h²); with no bandwidth h, the cosine of vectors of length 1."""

    bandwidth: float | None

    def transposed(self, reference: Floats) -> NDArray[Any]:
        """Readies points for `between`, in float32 where that is nearly exact: for long cosines."""
        is_small = self.bandwidth is None and reference.shape[1] >= LONG_VECTOR
        return np.ascontiguousarray(reference.T, np.float32 if is_small else np.float64)

    def between(self, points: NDArray[Any], others_transposed: NDArray[Any]) -> Floats:
        """A row for each point, a column for each other. It computes in the others' type.

        BLAS is not used: its rounding depends on how many points are passed together.
        """
        points = np.ascontiguousarray(points, others_transposed.dtype)
        if points.dtype == np.float32:
            return pair_sums(points, others_transposed, False)
        if self.bandwidth is None:
            return 1 + scaled_distances(points, others_transposed, -0.5)
        exponents = scaled_distances(points, others_transposed, -0.5 / self.bandwidth**2)
        return np.exp(exponents, out=exponents)

    def at(self, squared_distances: Floats) -> Floats:
        if self.bandwidth is None:
            return 1 - squared_distances / 2
        return np.exp(np.maximum(squared_distances * (-0.5 / self.bandwidth**2), _LEAST_EXPONENT))


def squared_distances(points: Floats, others_transposed: Floats) -> Floats:
    return scaled_distances(np.ascontiguousarray(points), others_transposed, 1.0)


def require_vectors(features: Features) -> None:
    is_small = bool(features) and features[0].values.dtype == np.float32
    require_types(features, np.float32 if is_small else np.float64)


def wrong_lengths(lengths: Integers, expected: int) -> Problems:
    return {
        index: f"the vector has {lengths[index]} numbers, but {expected} are expected"
        for index in (lengths != expected).nonzero()[0].tolist()
    }


@kernel
def scaled_distances(points: Floats, others: Floats, factor: float) -> Floats:
    """The squared distances times a factor. `others` has a column for each point."""
    (count, length), width = points.shape, others.shape[1]
    squares = pair_sums(points, others, True) if length >= LONG_VECTOR else _summed(points, others)
    for point in range(count):
        for other in range(width):
            squares[point, other] = max(squares[point, other] * factor, _LEAST_EXPONENT)
    return squares


@kernel
def _summed(points: Floats, others: Floats) -> Floats:
    """The squared distances of short vectors."""
    (count, length), width = points.shape, others.shape[1]
    squares = np.zeros((count, width))
    # A few points and four axes at a time, so that it is not bound by memory.
    for first in range(0, count, _POINTS_AT_ONCE):
        last = min(first + _POINTS_AT_ONCE, count)
        for axis in range(0, length - 3, 4):
            o0, o1, o2, o3 = others[axis], others[axis + 1], others[axis + 2], others[axis + 3]
            for point in range(first, last):
                x, sums = points[point], squares[point]
                x0, x1, x2, x3 = x[axis], x[axis + 1], x[axis + 2], x[axis + 3]
                for other in range(width):
                    front = (o0[other] - x0) ** 2 + (o1[other] - x1) ** 2
                    sums[other] += front + ((o2[other] - x2) ** 2 + (o3[other] - x3) ** 2)
        for point in range(first, last):
            sums = squares[point]
            for axis in range(length - length % 4, length):
                o0, x0 = others[axis], points[point, axis]
                for other in range(width):
                    sums[other] += (o0[other] - x0) ** 2
    return squares
