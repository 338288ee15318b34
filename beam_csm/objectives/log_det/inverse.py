"""M = (I + a·K_S)⁻¹ for a set S that moves: k² operations a change, and k for each row's answer.

Its last digits depend on the way that S came, and on BLAS. `rounded_log_det` rounds them away.
"""

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.log_det.rows import Rows
from beam_csm.objectives.log_det.solved import Solved

LANES = 32
_LONGEST_LOG = 256
_ILL_CONDITIONED = 2**15
_MOVES_PER_MEMBER = 2  # After so many, it starts afresh, before errors add up.


class Inverse:
    """Each member has a *place*, and a free place has only zeros in M.

    A change is logged, and a tile of rows catches up with the log when it is next asked about.
    """

    def __init__(self, objective: Rows, members: Integers) -> None:
        self._objective = objective
        self._start(members)

    def _start(self, members: Integers) -> None:
        size, room = len(members), len(members) + len(members) // 8 + 16
        self.rows = np.append(members, np.full(room - size, -1))  # by place
        self._matrix, self._inverse = np.eye(room), np.zeros((room, room))
        self._matrix[:size, :size] += self._similarities(members, members)
        matrix = self._matrix[:size, :size]
        self._inverse[:size, :size] = np.linalg.inv(matrix)
        self.value = 2 * float(np.log(np.linalg.cholesky(matrix).diagonal()).sum())
        self._moves = 0
        # A change's row, or −1 if it left; its place; 1 / pivot; its similarities and its vector.
        self._log = (
            np.zeros((_LONGEST_LOG, 2), np.int64),
            np.zeros(_LONGEST_LOG),
            np.zeros((_LONGEST_LOG, 2, room)),
        )
        self._products, self._rests = np.zeros((0, room, LANES)), np.zeros((0, LANES))
        self._tile_moves, self._tile_rows = np.zeros((2, 0), np.int64)

    @property
    def footprint(self) -> int:
        return 2 * self._inverse.nbytes + int(self._tile_rows.sum()) * self.rows.nbytes

    def _similarities(self, left: Integers, right: Integers) -> Floats:
        points = self._objective.points
        return self._objective.scaled_similarities(points[left], points[right])

    def places(self, rows: Integers) -> Integers:
        """−1 for a row that is no member."""
        places = np.full(len(self._objective) + 1, -1)
        places[self.rows] = np.arange(len(self.rows))
        return places[rows]

    def distance(self, members: Integers) -> int:
        """The number of changes from S to these members."""
        common = np.count_nonzero(self.places(members) >= 0)
        return int(len(members) + np.count_nonzero(self.rows >= 0) - 2 * common)

    def move(self, members: Integers) -> None:
        if len(members) > len(self.rows) or self._moves > _MOVES_PER_MEMBER * len(members):
            self._start(members)
        places, leaves = self.places(members), np.append(self.rows >= 0, False)
        leaves[places] = False
        for place in leaves.nonzero()[0].tolist():
            self._remove(place)
        for row in members[places < 0].tolist():
            self._add(row)

    def _refined(self, wanted: Floats, guess: Floats) -> Floats:
        """A better wanted·M, so that M's errors do not feed on themselves."""
        for _ in range(1 + (self._objective.scale * len(self.rows) > _ILL_CONDITIONED)):
            guess = guess + (wanted - guess @ self._matrix) @ self._inverse
        return guess

    def _remove(self, place: int) -> None:
        unit = np.zeros(len(self.rows))
        unit[place] = 1.0
        column = self._refined(unit, self._inverse[place])
        self.value += float(np.log(column[place]))
        self._change(-1, place, -1 / column[place], unit, column)
        self._inverse[place] = self._inverse[:, place] = 0.0

    def _add(self, row: int) -> None:
        place, scale = int(self.rows.argmin()), self._objective.scale
        cross = self._similarities(np.array([row]), self.rows)[0] * (self.rows >= 0)
        product = self._refined(cross, cross @ self._inverse)
        rest = max(scale - float(product @ cross), 0.0)
        self.value += float(np.log1p(rest))
        product[place] = -1.0
        self._change(row, place, 1 / (1 + rest), cross, product)
        self._matrix[place] = self._matrix[:, place] = cross
        self._matrix[place, place] = 1 + scale

    def _change(self, row: int, place: int, weight: float, cross: Floats, vector: Floats) -> None:
        _add_outer(self._inverse, vector, weight * vector)
        entry = self._moves % _LONGEST_LOG
        changes, weights, vectors = self._log
        changes[entry], weights[entry], vectors[entry] = (row, place), weight, (cross, vector)
        self.rows[place], self._moves = row, self._moves + 1

    def solved(self, rows: Integers, members: Integers) -> Solved:
        """Up to date for these rows, whose spots are their numbers. `members` is S in order."""
        size = len(self._objective)
        if size > len(self._tile_rows) * LANES:  # Pages that are never touched cost nothing.
            count = 2 * size // LANES + 1
            self._products = np.zeros((count, len(self.rows), LANES))
            self._rests = np.zeros((count, LANES))
            self._tile_moves, self._tile_rows = np.zeros((2, count), np.int64)
        tiles = np.bincount(rows // LANES).nonzero()[0]
        behind = self._moves - self._tile_moves[tiles]
        self._tile_rows[tiles[behind > _LONGEST_LOG]] = 0
        behind[self._tile_rows[tiles] == 0] = 0
        for lag in set(behind.tolist()) - {0}:
            self._catch_up(tiles[behind == lag], lag)
        self._tile_moves[tiles] = self._moves
        wanted = np.minimum(size - tiles * LANES, LANES)
        lacking = tiles[self._tile_rows[tiles] < wanted]
        for start in range(0, len(lacking), 16):
            self._fill(lacking[start : start + 16])
        self._tile_rows[tiles] = wanted
        return Solved(
            self._products, self._rests, self._inverse.diagonal().copy(), self.places(members)
        )

    def _catch_up(self, tiles: Integers, lag: int) -> None:
        entries = np.arange(self._moves - lag, self._moves) % _LONGEST_LOG
        rows = np.minimum(_rows_of(tiles), len(self._objective) - 1).ravel()
        similarities = self._similarities(self._log[0][entries, 0], rows)
        _replay(self._products, self._rests, tiles, *self._log, entries, similarities)

    def _fill(self, tiles: Integers) -> None:
        rows = _rows_of(tiles)
        is_new = np.arange(LANES) >= self._tile_rows[tiles, None]
        rows = rows[is_new & (rows < len(self._objective))]
        cross = self._similarities(rows, self.rows) * (self.rows >= 0)
        products = self._refined(cross, cross @ self._inverse)
        rests = self._objective.scale - np.einsum("ij,ij->i", products, cross)
        self._products[rows // LANES, :, rows % LANES] = products
        self._rests[rows // LANES, rows % LANES] = rests


def _rows_of(tiles: Integers) -> Integers:
    return tiles[:, None] * LANES + np.arange(LANES)


@kernel
def _add_outer(matrix: Floats, left: Floats, right: Floats) -> None:
    for row in range(len(left)):
        weight = left[row]
        for column in range(len(right)):
            matrix[row, column] += weight * right[column]


@kernel
def _replay(
    products: Floats,
    rests: Floats,
    tiles: Integers,
    changes: Integers,
    weights: Floats,
    vectors: Floats,
    entries: Integers,
    similarities: Floats,
) -> None:
    lanes = products.shape[2]
    shared = np.empty(lanes)
    for index in range(len(tiles)):
        tile = products[tiles[index]]
        for step in range(len(entries)):
            entry = entries[step]
            has_left, place, cross = changes[entry, 0] < 0, changes[entry, 1], vectors[entry, 0]
            # What each row has in common with the one that moves, beyond what the others explain.
            for lane in range(lanes):
                shared[lane] = (
                    -tile[place, lane] if has_left else similarities[step, index * lanes + lane]
                )
            for other in range(0 if has_left else len(cross)):
                similarity = cross[other]
                for lane in range(lanes):
                    shared[lane] -= similarity * tile[other, lane]
            for lane in range(lanes):
                rests[tiles[index], lane] -= weights[entry] * shared[lane] ** 2
                shared[lane] *= -weights[entry]
            _add_outer(tile, vectors[entry, 1], shared)
            for lane in range(lanes if has_left else 0):
                tile[place, lane] = 0.0
