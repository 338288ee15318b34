"""M = (I + a·K_S)⁻¹, kept up to date by rank-one updates as the set S changes.

A change takes k² operations, and bringing one candidate's row up to date with it takes k. The last
digits depend on the order of the changes and on BLAS, so `rounded.py` rounds them away.
"""

import numpy as np

from beam_csm.events.columns import Floats, Integers
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.log_det.rows import Rows
from beam_csm.objectives.log_det.solved import Solved

LANES = 32  # Candidate rows are stored in tiles of this many, for vector instructions.
_LONGEST_LOG = 256  # A tile that is more changes behind than this is computed afresh.
# Scale times size bounds the condition number. Above this, solutions are refined twice.
_ILL_CONDITIONED = 2**15
_CHANGES_PER_MEMBER = 2  # After so many changes M is computed afresh, before errors add up.


class Inverse:
    """M for the current members, with the products Mc of the candidates that were asked about.

    A member keeps one *place*, its index in M, for as long as it stays, and a free place has only
    zeros. Changes are logged, and a tile of rows catches up with the log when it is next needed.

    Attributes:
        rows: the member in each place, or −1 if the place is free.
        value: f of the members.
    """

    def __init__(self, objective: Rows, members: Integers) -> None:
        self._objective = objective
        self._rebuild(members)

    def _rebuild(self, members: Integers) -> None:
        size, capacity = len(members), len(members) + len(members) // 8 + 16
        self.rows = np.append(members, np.full(capacity - size, -1))
        self._matrix, self._inverse = np.eye(capacity), np.zeros((capacity, capacity))
        self._matrix[:size, :size] += self._similarities(members, members)
        matrix = self._matrix[:size, :size]
        self._inverse[:size, :size] = np.linalg.inv(matrix)
        self.value = 2 * float(np.log(np.linalg.cholesky(matrix).diagonal()).sum())
        self._change_count = 0
        # The log is a ring of three arrays. For each change they hold the row that joined (−1 for a
        # removal) and its place; the update's weight; and the row's similarities and the update's
        # vector.
        self._log = (
            np.zeros((_LONGEST_LOG, 2), np.int64),
            np.zeros(_LONGEST_LOG),
            np.zeros((_LONGEST_LOG, 2, capacity)),
        )
        self._products, self._rests = np.zeros((0, capacity, LANES)), np.zeros((0, LANES))
        # For each tile, these count the changes that it has seen and the rows that it has filled.
        self._tile_change_counts, self._tile_rows = np.zeros((2, 0), np.int64)

    @property
    def footprint(self) -> int:
        return 2 * self._inverse.nbytes + int(self._tile_rows.sum()) * self.rows.nbytes

    def _similarities(self, left: Integers, right: Integers) -> Floats:
        points = self._objective.points
        return self._objective.scaled_similarities(points[left], points[right])

    def places(self, rows: Integers) -> Integers:
        """The place of each row, or −1 for a row that is no member."""
        places = np.full(len(self._objective) + 1, -1)
        places[self.rows] = np.arange(len(self.rows))
        return places[rows]

    def distance(self, members: Integers) -> int:
        """The number of changes from S to these members."""
        common = np.count_nonzero(self.places(members) >= 0)
        return int(len(members) + np.count_nonzero(self.rows >= 0) - 2 * common)

    def move(self, members: Integers) -> None:
        """Makes these rows the members, by removing and adding one at a time."""
        if len(members) > len(self.rows) or self._change_count > _CHANGES_PER_MEMBER * len(members):
            self._rebuild(members)
        places, leaves = self.places(members), np.append(self.rows >= 0, False)
        leaves[places] = False
        for place in leaves.nonzero()[0].tolist():
            self._remove(place)
        for row in members[places < 0].tolist():
            self._add(row)

    def _refined(self, wanted: Floats, guess: Floats) -> Floats:
        """Improves a guess at wanted·M by iterative refinement, so that errors do not compound."""
        for _ in range(1 + (self._objective.scale * len(self.rows) > _ILL_CONDITIONED)):
            guess = guess + (wanted - guess @ self._matrix) @ self._inverse
        return guess

    def _remove(self, place: int) -> None:
        unit = np.zeros(len(self.rows))
        unit[place] = 1.0
        column = self._refined(unit, self._inverse[place])
        self.value += float(np.log(column[place]))
        self._apply_and_log(-1, place, -1 / column[place], unit, column)
        self._inverse[place] = self._inverse[:, place] = 0.0

    def _add(self, row: int) -> None:
        place, scale = int(self.rows.argmin()), self._objective.scale
        cross = self._similarities(np.array([row]), self.rows)[0] * (self.rows >= 0)
        product = self._refined(cross, cross @ self._inverse)
        rest = max(scale - float(product @ cross), 0.0)
        self.value += float(np.log1p(rest))
        product[place] = -1.0
        self._apply_and_log(row, place, 1 / (1 + rest), cross, product)
        self._matrix[place] = self._matrix[:, place] = cross
        self._matrix[place, place] = 1 + scale

    def _apply_and_log(
        self, row: int, place: int, weight: float, cross: Floats, vector: Floats
    ) -> None:
        _add_outer(self._inverse, vector, weight * vector)
        entry = self._change_count % _LONGEST_LOG
        changes, weights, vectors = self._log
        changes[entry], weights[entry], vectors[entry] = (row, place), weight, (cross, vector)
        self.rows[place], self._change_count = row, self._change_count + 1

    def solved(self, rows: Integers, members: Integers) -> Solved:
        """The system solved for at least these rows, whose positions are their row numbers.

        `members` is S in the order of its slots.
        """
        size = len(self._objective)
        if size > len(self._tile_rows) * LANES:  # Pages that are never touched cost nothing.
            count = 2 * size // LANES + 1
            self._products = np.zeros((count, len(self.rows), LANES))
            self._rests = np.zeros((count, LANES))
            self._tile_change_counts, self._tile_rows = np.zeros((2, count), np.int64)
        tiles = np.bincount(rows // LANES).nonzero()[0]
        behind = self._change_count - self._tile_change_counts[tiles]
        self._tile_rows[tiles[behind > _LONGEST_LOG]] = 0
        behind[self._tile_rows[tiles] == 0] = 0
        for lag in set(behind.tolist()) - {0}:
            self._catch_up(tiles[behind == lag], lag)
        self._tile_change_counts[tiles] = self._change_count
        wanted = np.minimum(size - tiles * LANES, LANES)
        unfilled = tiles[self._tile_rows[tiles] < wanted]
        for start in range(0, len(unfilled), 16):
            self._fill(unfilled[start : start + 16])
        self._tile_rows[tiles] = wanted
        return Solved(
            self._products, self._rests, self._inverse.diagonal().copy(), self.places(members)
        )

    def _catch_up(self, tiles: Integers, lag: int) -> None:
        """Applies the last `lag` changes to these tiles."""
        entries = np.arange(self._change_count - lag, self._change_count) % _LONGEST_LOG
        rows = np.minimum(_rows_of(tiles), len(self._objective) - 1).ravel()
        similarities = self._similarities(self._log[0][entries, 0], rows)
        _replay_log(self._products, self._rests, tiles, *self._log, entries, similarities)

    def _fill(self, tiles: Integers) -> None:
        """Computes the rows that these tiles do not hold yet."""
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
def _replay_log(
    products: Floats,
    rests: Floats,
    tiles: Integers,
    changes: Integers,
    weights: Floats,
    vectors: Floats,
    entries: Integers,
    similarities: Floats,
) -> None:
    """Applies these entries of the log to the tiles' `products` and `rests`, in place."""
    lanes = products.shape[2]
    covariances = np.empty(lanes)
    for index in range(len(tiles)):
        tile = products[tiles[index]]
        for step in range(len(entries)):
            entry = entries[step]
            has_left, place, cross = changes[entry, 0] < 0, changes[entry, 1], vectors[entry, 0]
            # This is each row's covariance with the row that joins or leaves, given the others.
            for lane in range(lanes):
                covariances[lane] = (
                    -tile[place, lane] if has_left else similarities[step, index * lanes + lane]
                )
            for other in range(0 if has_left else len(cross)):
                similarity = cross[other]
                for lane in range(lanes):
                    covariances[lane] -= similarity * tile[other, lane]
            for lane in range(lanes):
                rests[tiles[index], lane] -= weights[entry] * covariances[lane] ** 2
                covariances[lane] *= -weights[entry]
            _add_outer(tile, vectors[entry, 1], covariances)
            for lane in range(lanes if has_left else 0):
                tile[place, lane] = 0.0
