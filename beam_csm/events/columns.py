"""The features of many events as flat arrays, laid out like the rows of a CSR matrix."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

LONG_VECTOR = 64
"""From this many numbers, as in an embedding, a vector may be held in float32."""

_LONG_ROW = 16  # Rows of one such length are quicker to copy as a matrix.
_STORED_TYPES = ("<f8", "<f4", "<i8", "<u8", "|u1")


def offsets_of(lengths: Sequence[int] | NDArray[Any]) -> Integers:
    """Returns where each row of these lengths starts, and last of all where they end."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(lengths, out=offsets[1:], dtype=np.int64)
    return offsets


class Column(NamedTuple):
    """One array per event, of any length: event i has `values[offsets[i]:offsets[i + 1]]`.

    float32 is only a smaller way to hold numbers that it can hold exactly. Which of the two types
    of float a column has depends on its batch, so no result may depend on that.
    """

    offsets: Integers
    values: NDArray[Any]

    @classmethod
    def of_lists(cls, rows: Sequence[Sequence[Any]], dtype: type = np.float64) -> Self:
        offsets = offsets_of(list(map(len, rows)))
        return cls(offsets, np.fromiter(chain.from_iterable(rows), dtype, offsets[-1]))

    @classmethod
    def of_matrix(cls, matrix: NDArray[Any]) -> Self:
        return cls(np.arange(len(matrix) + 1, dtype=np.int64) * matrix.shape[1], matrix.ravel())

    @classmethod
    def of_bytes(cls, rows: Sequence[bytes]) -> Self:
        values = np.frombuffer(bytearray().join(rows), np.uint8)
        return cls(offsets_of(list(map(len, rows))), values)

    @classmethod
    def concat(cls, parts: Sequence["Column"]) -> Self:
        lengths = np.concatenate([part.lengths for part in parts])
        return cls(offsets_of(lengths), np.concatenate([part.values for part in parts]))

    @property
    def size(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> Integers:
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def bytes_per_value(self) -> int:
        """The size that limits count, which is the same for both types of float."""
        return 8 if self.values.dtype == np.float32 else self.values.itemsize

    def row(self, index: int) -> NDArray[Any]:
        return self.values[self.offsets[index] : self.offsets[index + 1]]

    def slice(self, start: int, stop: int) -> "Column":
        offsets = self.offsets[start : stop + 1]
        first = offsets.item(0)
        return Column(offsets - first, self.values[first : offsets.item(-1)])

    def take(self, rows: Integers) -> "Column":
        starts = self.offsets[rows]
        lengths = self.offsets[rows + 1] - starts
        offsets = offsets_of(lengths)
        if len(rows) and (width := lengths.item(0)) >= _LONG_ROW and (self.lengths == width).all():
            return Column(
                offsets, self.values[: self.size * width].reshape(-1, width)[rows].ravel()
            )
        sources = np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])
        return Column(offsets, self.values[sources])

    def to_wire(self) -> list[Any]:
        """Returns the type, the lengths (one number if all are equal) and little-endian values."""
        lengths = self.lengths
        uniform = len(lengths) > 0 and lengths[0] > 0 and not np.count_nonzero(lengths - lengths[0])
        stored = self.values.dtype.newbyteorder("<")
        return [
            stored.str,
            int(lengths[0]) if uniform else lengths.astype("<u4").tobytes(),
            self.values.astype(stored, copy=False).tobytes(),
        ]

    @classmethod
    def from_wire(cls, wire: Sequence[Any]) -> Self:
        dtype, lengths, data = wire
        if dtype not in _STORED_TYPES:
            raise ValueError("a column has an unknown type")
        values = np.frombuffer(data, dtype).copy()
        if isinstance(lengths, int):
            return cls.of_matrix(values.reshape(-1, lengths))
        offsets = offsets_of(np.frombuffer(lengths, "<u4"))
        if offsets[-1] != len(values):
            raise ValueError("a column's lengths do not match its values")
        return cls(offsets, values)


Features: TypeAlias = tuple[Column, ...]
"""All that an objective knows about some events: columns of equal size."""


def take(features: Features, rows: Integers) -> Features:
    return tuple(column.take(rows) for column in features)


def between(features: Features, start: int, stop: int) -> Features:
    return tuple([column.slice(start, stop) for column in features])


def concat(parts: Iterable[Features]) -> Features:
    return tuple(Column.concat(columns) for columns in zip(*parts, strict=True))


def spread(features: Features, rows: Integers, size: int) -> Features:
    """Puts the events at these ascending rows of `size` rows, and leaves the others empty."""
    ends = rows.searchsorted(np.arange(size + 1))
    return tuple(Column(column.offsets[ends], column.values) for column in features)


def row_bytes(features: Features, index: int) -> tuple[bytes, ...]:
    """Returns bytes that two events share exactly if they have the same features."""
    rows = (column.row(index) for column in features)
    return tuple((row.astype("f8") if row.dtype == "f4" else row).tobytes() for row in rows)


def sizes(features: Features) -> Integers:
    """The size of each event's features in bytes."""
    first, *others = (column.lengths * column.bytes_per_value for column in features)
    return sum(others, first)


def unpacked(bits: bytes, count: int) -> Mask:
    """Undoes `np.packbits`."""
    if len(bits) != -(-count // 8):
        raise ValueError("a mask does not match its events")
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=count).astype(np.bool_)


class GrowingArray:
    """An array with cheap appends. `view` is its content."""

    def __init__(self, first: NDArray[Any]) -> None:
        self.view = self._buffer = first.copy()

    def extend(self, values: NDArray[Any]) -> None:
        size = len(self.view)
        end = size + len(values)
        if end > len(self._buffer):
            self._buffer = np.empty(max(end, 2 * size), self._buffer.dtype)
            self._buffer[:size] = self.view
        self._buffer[size:end] = values
        self.view = self._buffer[:end]


class GrowingColumn:
    """A `Column` with cheap appends."""

    def __init__(self, first: Column) -> None:
        self._offsets = GrowingArray(first.offsets)
        self._values = GrowingArray(first.values)

    def extend(self, column: Column) -> None:
        self._offsets.extend(column.offsets[1:] + len(self._values.view))
        if column.values.itemsize > self._values.view.itemsize and len(column.values):
            self._values = GrowingArray(self._values.view.astype(column.values.dtype))
        self._values.extend(column.values)

    @property
    def view(self) -> Column:
        return Column(self._offsets.view, self._values.view)
