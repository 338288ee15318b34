"""Reads vectors from one list field or several number fields."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from beam_csm.events.columns import Column, Floats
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


def as_matrix(values: list[Any]) -> Floats | None:
    """Returns a row for each value if all are plain, valid and of one length, or else None."""
    try:
        matrix = np.array(values)
    except MemoryError:
        raise
    except Exception:  # The values are ragged or odd, so the caller reads them one by one.
        return None
    if matrix.dtype.kind not in "fiu" or matrix.ndim > 2 or not matrix.size:
        return None
    matrix = matrix.astype(np.float64, copy=False).reshape(len(values), -1)
    is_valid = matrix.shape[1] <= MAX_VECTOR_LENGTH and np.abs(matrix).max() <= MAX_MAGNITUDE
    return matrix + 0.0 if is_valid else None  # Adding 0 turns −0 into 0.


def read_vectors(
    events: Sequence[Any],
    names: Sequence[Field],
    problems: Problems,
    read: Callable[[Sequence[Any], Field, Problems], Any] = fields.read,
) -> Column:
    """Joins the fields' numbers. Lengths may differ, and a bad event's row is never empty."""
    columns = [read(events, field, problems) for field in names]
    matrices = [matrix for matrix in map(as_matrix, columns) if matrix is not None]
    if len(matrices) == len(columns):
        return Column.of_matrix(matrices[0] if len(matrices) == 1 else np.hstack(matrices))
    parts = [
        fields.convert_each(values, as_vector, [1.0], field, problems)
        for values, field in zip(columns, names, strict=True)
    ]
    offsets, values = Column.of_lists([list(chain(*row)) for row in zip(*parts, strict=True)])
    return Column(offsets, values + 0.0)
