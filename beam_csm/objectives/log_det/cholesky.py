"""The Cholesky factor L of I + a·K.

These kernels stand in for LAPACK so that a result's rounding does not depend on its batch.
"""

import numpy as np

from beam_csm.events.columns import Floats
from beam_csm.jit.kernels import kernel

_PANEL = 64  # This many rows are solved side by side, in vector instructions.


@kernel
def factorise(matrix: Floats, known: int) -> Floats:
    """Turns the rows of a·K from `known` on into rows of L, in place.

    The earlier rows must be those of L already. Returns f of each prefix, from the empty one on.
    """
    prefixes, solved = np.zeros(len(matrix) + 1), 0
    for row in range(len(matrix)):
        if row >= known and (row - known) % _PANEL == 0:
            solved = row if row >= _PANEL and len(matrix) - row >= _PANEL // 8 else 0
            _solve_panel(matrix, solved)
        for column in range(solved, row + 1 if row >= known else 0):
            rest = matrix[row, column]
            for inner in range(column):
                rest -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = rest / matrix[column, column]
            else:
                matrix[row, row] = np.sqrt(1 + max(rest, 0.0))
        prefixes[row + 1] = prefixes[row] + 2 * np.log(matrix[row, row])
    return prefixes


@kernel
def _solve_panel(matrix: Floats, first: int) -> None:
    """Computes the first `first` columns of L for the panel of rows that starts at row `first`.

    The arithmetic is the same as for one row at a time.
    """
    columns = np.empty((first, min(_PANEL, len(matrix) - first)))
    for column in range(first):
        for lane in range(columns.shape[1]):
            columns[column, lane] = matrix[first + lane, column]
    solve(matrix, columns, 0.0, False)
    for column in range(first):
        for lane in range(columns.shape[1]):
            matrix[first + lane, column] = columns[column, lane]


@kernel
def solve(factor: Floats, columns: Floats, scale: float, both_ways: bool) -> Floats:
    """Turns each column c into z = L⁻¹c, or with `both_ways` into (LLᵀ)⁻¹c, in place.

    Returns scale − z·z for each column.
    """
    size, width = columns.shape
    rests = np.full(width, scale)
    for row in range(size):
        _eliminate(columns, row, factor[row], 0, row)
        for lane in range(width):
            rests[lane] -= columns[row, lane] * columns[row, lane]
    weights = np.empty(size)
    for row in range(size - 1 if both_ways else -1, -1, -1):
        for inner in range(row, size):
            weights[inner] = factor[inner, row]
        _eliminate(columns, row, weights, row + 1, size)
    return rests


def inverse_diagonal(factor: Floats) -> Floats:
    """The diagonal of (LLᵀ)⁻¹. It skips the zeros above the diagonal of L⁻¹."""
    size, diagonal = len(factor), np.empty(len(factor))
    for first in range(0, size, 2 * _PANEL):
        units = np.eye(size - first, min(2 * _PANEL, size - first))
        corner = np.ascontiguousarray(factor[first:, first:])
        diagonal[first : first + 2 * _PANEL] = -solve(corner, units, 0.0, False)
    return diagonal


@kernel
def _eliminate(columns: Floats, row: int, weights: Floats, start: int, stop: int) -> None:
    """One step of substitution: subtracts the weighted rows `start` to `stop` from `row`.

    It takes them in order, four in each pass, and then divides `row` by its own weight.
    """
    target, rest = columns[row], stop - (stop - start) % 4
    for at in range(start, rest, 4):
        w0, w1, w2, w3 = weights[at], weights[at + 1], weights[at + 2], weights[at + 3]
        s0, s1, s2, s3 = columns[at], columns[at + 1], columns[at + 2], columns[at + 3]
        for lane in range(len(target)):
            target[lane] = (
                target[lane] - w0 * s0[lane] - w1 * s1[lane] - w2 * s2[lane] - w3 * s3[lane]
            )
    for at in range(rest, stop):
        weight, source = weights[at], columns[at]
        for lane in range(len(target)):
            target[lane] -= weight * source[lane]
    pivot = weights[row]
    for lane in range(len(target)):
        target[lane] /= pivot
