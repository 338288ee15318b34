"""Small operations on arrays, for jitable code."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from beam_csm.jit.kernels import kernel

_Floats: TypeAlias = NDArray[np.float64]
_Integers: TypeAlias = NDArray[np.int64]
_Mask: TypeAlias = NDArray[np.bool_]


@kernel
def row_range(start: int, stop: int) -> _Integers:
    rows = np.empty(stop - start, np.int64)
    for place in range(len(rows)):
        rows[place] = start + place
    return rows


@kernel
def take(values: NDArray[Any], places: _Integers) -> NDArray[Any]:
    taken = np.empty(len(places), values.dtype)
    for index in range(len(places)):
        taken[index] = values[places[index]]
    return taken


@kernel
def index_of(rows: _Integers, row: int) -> int:
    """Returns −1 if the row is not among them."""
    for place in range(len(rows)):
        if rows[place] == row:
            return place
    return -1


@kernel
def replaced(rows: _Integers, place: int, row: int) -> _Integers:
    """The rows without the one at this place, and with this row at the end. Either may be −1."""
    result, count = np.empty(len(rows) + 1, np.int64), 0
    for index in range(len(rows)):
        result[count] = rows[index]
        count += index != place
    result[count] = row
    return result[: count + (row >= 0)]


@kernel
def union(first: _Integers, second: _Integers) -> _Integers:
    """The rows of `first`, followed by those of `second` that it lacks."""
    rows, highest = np.empty(len(first) + len(second), np.int64), 0
    for place in range(len(first)):
        rows[place], highest = first[place], max(highest, first[place])
    in_first, count = np.zeros(highest + 1, np.bool_), len(first)
    for place in range(len(first)):
        in_first[first[place]] = True
    for place in range(len(second)):
        rows[count] = second[place]
        count += second[place] > highest or not in_first[second[place]]
    return rows[:count]


@kernel
def ascending(rows: _Integers) -> _Integers:
    """A sorted copy. It sorts by insertion, since its rows are few or nearly in order."""
    result = np.empty(len(rows), np.int64)
    for index in range(len(rows)):
        place = index
        while place and result[place - 1] > rows[index]:
            result[place], place = result[place - 1], place - 1
        result[place] = rows[index]
    return result


@kernel
def place_of_largest(values: _Floats, last_wins: bool) -> int:
    """Among equal values it takes the first, or the last. There must be a value."""
    best, largest = 0, values[0]
    for place in range(len(values)):
        if values[place] > largest or (last_wins and values[place] == largest):
            best, largest = place, values[place]
    return best


@kernel
def places_above(values: _Floats, threshold: float) -> _Integers:
    places, count = np.empty(len(values), np.int64), 0
    for place in range(len(values)):
        places[count] = place
        count += values[place] > threshold
    return places[:count]


@kernel
def either_above(
    first: _Floats, first_threshold: float, second: _Floats, second_threshold: float
) -> _Mask:
    above = np.empty(len(first), np.bool_)
    for place in range(len(first)):
        above[place] = first[place] > first_threshold or second[place] > second_threshold
    return above


@kernel
def first_true(mask: _Mask) -> int:
    """Returns the mask's length if no entry is true."""
    place = 0
    while place < len(mask) and not mask[place]:
        place += 1
    return place


@kernel
def are_equal(first: _Integers, second: _Integers) -> bool:
    equal = len(first) == len(second)
    for place in range(len(first) if equal else 0):
        equal &= first[place] == second[place]
    return equal
