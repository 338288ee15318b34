"""Evicted points in few dimensions, summarised as a bounded number of bounding boxes.

Space is cut into a grid, and the points in one cell share a box. When there are too many boxes, the
cells double in width along the next axis and their boxes merge, so a box never outgrows its cell.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.bounds.summaries import joined, parts_of

MOST_AXES = 8  # In more dimensions a box is close to everything.
# The origin is a corner of the grid, so even the widest cells leave a box for each orthant.
_FEWEST_BOXES, _MOST_BOXES = 2**MOST_AXES, 4096
_BOXES_PER_ROW = 2
_FINEST_CELL = 1 / 64  # The cells start at this share of the similarity's bandwidth.
# After so many on each axis, a cell is wider than any coordinate, even at the least bandwidth.
_MOST_DOUBLINGS = 900


class Boxes(NamedTuple):
    """Boxes that together contain every evicted point.

    Attributes:
        table: a row for each box, with its lower corner, its upper corner and its number of points.
        doublings: how often the cells have doubled in width, counted over all axes.
    """

    table: Floats
    doublings: int

    @classmethod
    def read(cls, packed: Floats, axes: int) -> Self:
        """Undoes `flat`."""
        table, doublings = parts_of(packed, 2)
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
        """Adds the points, and merges boxes down to a number that is proportional to `retained`."""
        most_boxes = min(max(_BOXES_PER_ROW * retained, _FEWEST_BOXES), _MOST_BOXES)
        table = np.vstack([self.table, np.c_[points, points, np.ones(len(points))]])
        axes, finest = points.shape[1], _FINEST_CELL * (bandwidth or 1.0)
        for doublings in range(self.doublings, _MOST_DOUBLINGS * axes):
            widths = np.ldexp(finest, (doublings + np.arange(axes)) // axes)
            # Adding 0 turns −0 into 0, since the cells are compared by their bits.
            cells = np.floor(table[:, :axes] / widths) + 0.0
            table = _merged_by_cell(table, cells.view(np.int64))
            if len(table) <= most_boxes:
                break
        return Boxes(table, doublings)

    @staticmethod
    def merged(parts: Sequence["Boxes"], bandwidth: float | None) -> "Boxes":
        both = Boxes(np.vstack([part.table for part in parts]), min(p.doublings for p in parts))
        return both.plus(both.lows[:0], bandwidth, _MOST_BOXES)

    def least_squared_distances(self, part: slice, others_transposed: Floats) -> Floats:
        """The squared distances from the boxes in `part` (rows) to the other points (columns)."""
        return _least_squared_distances(self.table[part], others_transposed)


@kernel
def _merged_by_cell(table: Floats, cells: Integers) -> Floats:
    """Merges the boxes of each cell. If two cells' hashes collide, their box is merely looser."""
    axes, size = cells.shape[1], 2
    while size < 2 * len(table):
        size *= 2
    hash_table, hashes = np.full(size, -1), np.empty(len(table), np.uint64)
    merged, count = np.empty_like(table), 0
    for box in range(len(table)):
        cell_hash = np.uint64(0)
        for axis in range(axes):
            cell_hash ^= np.uint64(cells[box, axis])
            cell_hash = (cell_hash ^ (cell_hash >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
            cell_hash = (cell_hash ^ (cell_hash >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        bucket = np.int64(cell_hash >> np.uint64(32)) & (size - 1)
        while hash_table[bucket] >= 0 and hashes[hash_table[bucket]] != cell_hash:
            bucket = (bucket + 1) & (size - 1)
        into = hash_table[bucket]
        if into < 0:
            hash_table[bucket], hashes[count] = count, cell_hash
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
def _least_squared_distances(table: Floats, others: Floats) -> Floats:
    axes, width = others.shape
    squares = np.zeros((len(table), width))
    for box in range(len(table)):
        sums = squares[box]
        for axis in range(axes):
            low, high, coordinates = table[box, axis], table[box, axes + axis], others[axis]
            for other in range(width):
                sums[other] += max(low - coordinates[other], coordinates[other] - high, 0.0) ** 2
    return squares
