"""Vectors scaled to length 1, so that their cosine is their dot product."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_csm.events.columns import LONG_VECTOR, Column, Floats, Integers
from beam_csm.events.extraction.fields import Problems
from beam_csm.jit.kernels import kernel

_ZERO = "the vector is zero, so it has no cosine with any other"
_PARTIAL_SUMS = 32
_UNIT_TOLERANCE = 1e-6


def of_length_one(vectors: Column, problems: Problems, rounds_long_ones: bool) -> Column:
    """With `rounds_long_ones`, long vectors are rounded to float32, whichever type they came in."""
    is_rounded = (vectors.lengths >= LONG_VECTOR) & rounds_long_ones
    if is_rounded.all():
        values, norms = _rounded(*vectors)
    else:
        values = vectors.values.astype(np.float64, copy=False)
        norms = np.sqrt(np.add.reduceat(values**2, vectors.offsets[:-1]))
        values = values / np.repeat(np.where(norms == 0, 1, norms), vectors.lengths)
        if is_rounded.any():
            long_ones = vectors.take(is_rounded.nonzero()[0])
            values[is_rounded.repeat(vectors.lengths)] = _rounded(*long_ones)[0]
    for index in (norms == 0).nonzero()[0].tolist():
        problems.setdefault(index, _ZERO)
    return Column(vectors.offsets, values)


def comparable_bytes(row: NDArray[Any]) -> bytes:
    """A row's bytes, which are the same whether or not it was rounded as a long unit vector.

    State from earlier releases has such vectors unrounded, and must still know their repeats.
    """
    if len(row) < LONG_VECTOR or row.dtype.kind != "f":
        return row.tobytes()
    row = row.astype(np.float64)
    is_unit = abs(np.square(row).sum() - 1) < _UNIT_TOLERANCE
    return (row.astype(np.float32) if is_unit else row).tobytes()


@kernel
def _rounded(offsets: Integers, values: NDArray[Any]) -> tuple[NDArray[Any], Floats]:
    """Returns the scaled values in float32, and the lengths that the vectors had."""
    scaled, norms = np.empty(len(values), np.float32), np.empty(len(offsets) - 1)
    sums = np.empty(_PARTIAL_SUMS)  # Several sums side by side make vector instructions.
    for row in range(len(norms)):
        vector, total = values[offsets[row] : offsets[row + 1]], 0.0
        sums[:] = 0.0
        whole = len(vector) - len(vector) % _PARTIAL_SUMS
        for start in range(0, whole, _PARTIAL_SUMS):
            for lane in range(_PARTIAL_SUMS):
                sums[lane] += np.float64(vector[np.uint64(start + lane)]) ** 2
        for axis in range(whole, len(vector)):
            total += np.float64(vector[axis]) ** 2
        for lane in range(_PARTIAL_SUMS):
            total += sums[lane]
        norms[row] = np.sqrt(total)
        target, factor = scaled[offsets[row] :], 1 / norms[row] if total else 1.0
        for axis in range(len(vector)):
            target[axis] = vector[axis] * factor
    return scaled, norms
