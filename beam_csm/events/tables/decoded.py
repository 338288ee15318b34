"""A file's rows with long vectors still in matrices, since Python's lists of floats are slow.

These tables mean just what the list of their rows means, for a reader may give either.
"""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from beam_csm.events.columns import LONG_VECTOR
from beam_csm.events.tables.named_columns import NamedColumns


def holds_long_vectors(array: NDArray[Any] | None) -> bool:
    if array is None or array.dtype.kind != "f" or array.itemsize > 8:
        return False
    return array.ndim == 2 and array.shape[1] >= LONG_VECTOR


class DecodedColumns(NamedColumns):
    """Each row is a dict. Each column is a list of values, or a matrix of vectors."""

    def __init__(self, columns: dict[str, Any], size: int) -> None:
        super().__init__(list(columns.values()), columns, size)

    def _array_at(self, place: int) -> Any:
        return self._data[place][self._start : self._stop]

    @classmethod
    def of(cls, table: NamedColumns, defaults: dict[str, Any]) -> NamedColumns:
        """Gives every row of a table those of these fields that are not columns already."""
        if not table._names:  # Its rows are not records.
            return table
        columns = {name: table._array_named(name) for name in table._names}
        for name, value in defaults.items():
            columns.setdefault(name, [value] * len(table))
        return cls(columns, len(table))

    def numbers(self, field: object) -> NDArray[Any] | None:
        return super().numbers(field) if field in self._names else None


class BareVectors(NamedColumns):
    """Each row is a list of numbers, with no name."""

    def __init__(self, matrix: NDArray[Any]) -> None:
        super().__init__(matrix, ())

    def _array_at(self, place: int) -> Any:
        raise IndexError("bare vectors have no columns")

    def rows(self) -> list[Any]:
        return list(self._data[self._start : self._stop].tolist())

    def lacks(self, field: str) -> bool:
        return field.isidentifier()

    def narrowed(self, field: str) -> Sequence[Any]:
        return self.rows()

    def numbers(self, field: object) -> NDArray[Any] | None:
        return self._data[self._start : self._stop] if field == "*" and len(self) else None
