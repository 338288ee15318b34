"""Reads vectors from one list field or several number fields."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_csm.events.columns import LONG_VECTOR, Column
from beam_csm.events.extraction import fields
from beam_csm.events.extraction.fields import BadValueError, Field, Problems
from beam_csm.limits import MAX_MAGNITUDE, MAX_VECTOR_LENGTH


def _as_plain(value: Any) -> Any:
    """Makes a list of whatever numpy takes for a row, so that `as_vector` and `as_matrix` agree."""
    if value is None or isinstance(value, list | tuple | str | bytes | float | int | Mapping):
        return value
    if hasattr(value, "__array__") or hasattr(value, "__len__"):
        return np.asarray(value).tolist()
    return value


def as_vector(value: Any) -> list[float]:
    """Reads a list of numbers, or one number as a list. Raises BadValueError."""
    value = _as_plain(value)
    if not isinstance(value, list | tuple):
        return [fields.as_number(value)]
    if not 1 <= len(value) <= MAX_VECTOR_LENGTH:
        raise BadValueError(f"has {len(value):,} numbers; a vector has 1 to {MAX_VECTOR_LENGTH:,}")
    numbers = []
    for index, entry in enumerate(value):
        try:
            numbers.append(fields.as_number(entry))
        except BadValueError as error:
            is_nested = isinstance(entry, list | tuple | np.ndarray)
            advice = f"; the list is nested, and a path that ends in .{index} takes that entry"
            raise BadValueError(f"at index {index} {error}{advice * is_nested}") from None
    return numbers


def as_matrix(values: Any, keeps_float32: bool = False) -> NDArray[Any] | None:
    """Returns a row for each value if all are plain, valid and of one length, or else None.

    It is in float64, except that `keeps_float32` leaves long vectors of smaller floats in float32.
    Those may share their memory with `values`.
    """
    try:
        matrix = np.asarray(values)
    except MemoryError:
        raise
    except Exception:  # The values are ragged or odd, so the caller reads them one by one.
        return None
    if matrix.dtype.kind not in "fiu" or matrix.ndim > 2 or not matrix.size:
        return None
    matrix = matrix.reshape(len(values), -1)
    is_small = keeps_float32 and matrix.dtype.char in "ef" and matrix.shape[1] >= LONG_VECTOR
    matrix = np.ascontiguousarray(matrix, np.float32 if is_small else np.float64)
    # Adding 0 turns −0 into 0. For embeddings it is quicker to look for its bits first.
    if not is_small or matrix.view(np.int32).min() == -(2**31):
        matrix = matrix + 0.0
    is_in_range = -MAX_MAGNITUDE <= float(matrix.min()) <= float(matrix.max()) <= MAX_MAGNITUDE
    return matrix if is_in_range and matrix.shape[1] <= MAX_VECTOR_LENGTH else None


def read_vectors(
    events: Sequence[Any],
    names: Sequence[Field],
    problems: Problems,
    read: Callable[[Sequence[Any], Field, Problems], Any] = fields.read,
) -> Column:
    """Joins the fields' numbers. Lengths may differ, and a bad event's row is never empty."""
    columns = [read(events, field, problems) for field in names]
    matrices = [matrix for each in columns if (matrix := as_matrix(each, True)) is not None]
    if len(matrices) == len(columns):
        return Column.of_matrix(matrices[0] if len(matrices) == 1 else np.hstack(matrices))
    parts = [
        fields.convert_each(values, as_vector, [1.0], field, problems)
        for values, field in zip(columns, names, strict=True)
    ]
    offsets, values = Column.of_lists([list(chain(*row)) for row in zip(*parts, strict=True)])
    return Column(offsets, values + 0.0)
