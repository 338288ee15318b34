"""Evicted points in few dimensions, as a bounded number of bounding boxes.

The points of one cell of a grid share a box. When there are too many boxes, the cells double in
width along the next axis, so a box never outgrows its cell.
"""

from typing import NamedTuple, Self

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.bounds.summaries import joined, parts_of

MOST_AXES = 8  # In more dimensions a box is close to everything.
_FEWEST_BOXES, _MOST_BOXES = 2**MOST_AXES, 4096  # The widest cells still part the signs.
_BOXES_PER_ROW = 2
_FINEST_CELL = 1 / 64  # of the bandwidth
_MOST_DOUBLINGS = 900  # The finest cell of the least bandwidth then holds every number.


class Boxes(NamedTuple):
    """Attributes:
    table: for each box its lows, its highs, and the number of points in it.
    doublings: how often the cells have doubled, along any axis.
    """

    table: Floats
    doublings: int

    @classmethod
    def read(cls, outline: Floats, axes: int) -> Self:
        table, doublings = parts_of(outline, 2)
        boxes = cls(table.reshape(-1, 2 * axes + 1), int(doublings.sum()))
        if not (0 <= boxes.doublings <= _MOST_DOUBLINGS * axes and np.isfinite(table).all()):
            raise ValueError("the boxes of evicted events are out of range")
        return boxes

    def flat(self) -> Floats:
        return joined(*self)

    @property
    def lows(self) -> Floats:
        return self.table[:, : self.table.shape[1] // 2]

    @property
    def highs(self) -> Floats:
        return self.table[:, self.table.shape[1] // 2 : -1]

    @property
    def counts(self) -> Floats:
        return self.table[:, -1]

    def plus(self, points: Floats, bandwidth: float | None, retained: int) -> "Boxes":
        """With these points too, in a number of boxes that goes with that of retained events."""
        most = min(max(_BOXES_PER_ROW * retained, _FEWEST_BOXES), _MOST_BOXES)
        table = np.vstack([self.table, np.c_[points, points, np.ones(len(points))]])
        axes, finest = points.shape[1], _FINEST_CELL * (bandwidth or 1.0)
        for doublings in range(self.doublings, _MOST_DOUBLINGS * axes):
            widths = np.ldexp(finest, (doublings + np.arange(axes)) // axes)
            cells = np.floor(table[:, :axes] / widths) + 0.0
            table = _merged(table, cells.view(np.int64))
            if len(table) <= most:
                break
        return Boxes(table, doublings)

    def least_squared_distances(self, part: slice, others_transposed: Floats) -> Floats:
        """A row for each of these boxes, and a column for each other point."""
        return _least_squares(self.table[part], others_transposed)


@kernel
def _merged(table: Floats, cells: Integers) -> Floats:
    """One box for each cell. Two cells of the same hash share one, which is merely looser."""
    axes, size = cells.shape[1], 2
    while size < 2 * len(table):
        size *= 2
    places, hashes = np.full(size, -1), np.empty(len(table), np.uint64)
    merged, count = np.empty_like(table), 0
    for box in range(len(table)):
        mixed = np.uint64(0)
        for axis in range(axes):
            mixed ^= np.uint64(cells[box, axis])
            mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        place = np.int64(mixed >> np.uint64(32)) & (size - 1)
        while places[place] >= 0 and hashes[places[place]] != mixed:
            place = (place + 1) & (size - 1)
        into = places[place]
        if into < 0:
            places[place], hashes[count] = count, mixed
            for column in range(table.shape[1]):
                merged[count, column] = table[box, column]
            count += 1
            continue
        for axis in range(axes):
            merged[into, axis] = min(merged[into, axis], table[box, axis])
            merged[into, axes + axis] = max(merged[into, axes + axis], table[box, axes + axis])
        merged[into, -1] += table[box, -1]
    return merged[:count]


@kernel
def _least_squares(table: Floats, others: Floats) -> Floats:
    axes, width = others.shape
    squares = np.zeros((len(table), width))
    for box in range(len(table)):
        sums = squares[box]
        for axis in range(axes):
            low, high, coordinates = table[box, axis], table[box, axes + axis], others[axis]
            for other in range(width):
                sums[other] += max(low - coordinates[other], coordinates[other] - high, 0.0) ** 2
    return squares
