"""What all kinds of table share, once each can give a column by its position."""

import copy
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from beam_csm.errors import OptionError
from beam_csm.events.columns import Integers
from beam_csm.events.tables.base import Amounts, Table
from beam_csm.events.tables.libraries import arrow_module, is_instance
from beam_csm.events.values import paths
from beam_csm.events.values.unreadable import PartlyReadColumn, rows_of
from beam_csm.limits import MAX_VECTOR_LENGTH

_MOST_ROWS_IN_A_BATCH, _MOST_VALUES_IN_A_BATCH = 16_384, 2**22


class NamedColumns(Table):
    """A range of a table's rows. A column is converted only when it is asked for."""

    def __init__(self, data: Any, names: Iterable[str], size: int | None = None) -> None:
        self._data, self._start, self._stop = data, 0, data.shape[0] if size is None else size
        self._names = list(names)
        self._places = {name: place for place, name in enumerate(self._names)}
        self._repeated = {name for name, count in Counter(self._names).items() if count > 1}
        # A table that is wider than any vector is never read whole, so its width costs nothing.
        width = len(self._names) if len(self._names) <= MAX_VECTOR_LENGTH else 1
        self.batch_size = min(_MOST_ROWS_IN_A_BATCH, _MOST_VALUES_IN_A_BATCH // max(width, 1))

    @abstractmethod
    def _array_at(self, place: int) -> Any:
        """Returns these rows of one column, as a numpy array, an Arrow array or a list."""

    def __len__(self) -> int:
        return int(self._stop - self._start)

    def between(self, start: int, stop: int) -> Self:
        part = copy.copy(self)
        part._start, part._stop = self._start + start, self._start + stop
        return part

    def _array_named(self, name: str) -> Any:
        if name in self._repeated:
            raise OptionError(f"the table has several columns named {name!r}")
        return self._array_at(self._places[name])

    def _rows(self, columns: dict[str, Any]) -> list[Any]:
        values = {name: as_list(array) for name, array in columns.items()}
        return rows_of(values) if values else [{} for _ in range(len(self))]

    def rows(self) -> list[Any]:
        return self._rows({name: self._array_at(place) for name, place in self._places.items()})

    def column(self, field: str) -> list[Any] | None:
        values = as_list(self._array_named(field)) if field in self._places else None
        return None if isinstance(values, PartlyReadColumn) else values

    def matching(self, field: object) -> list[str]:
        is_pattern = isinstance(field, str) and field not in self._places
        return paths.matching(str(field), self._names) if is_pattern else []

    def _names_for(self, field: str) -> list[str]:
        """The columns that a name or a pattern takes, in the order of a vector."""
        return [field] if field in self._places else self.matching(field)

    def _leading_to(self, field: str) -> list[str]:
        """The columns in which a path can begin: for `a.b`, these are `a` and `a.b`."""
        steps = field.split(".")
        heads = (".".join(steps[: count + 1]) for count in range(len(steps)))
        return sorted(chain(*map(self._names_for, heads)), key=self._places.__getitem__)

    def lacks(self, field: str) -> bool:
        return not self._leading_to(field)

    def narrowed(self, field: str) -> Sequence[Any]:
        if self.lacks(field):  # The message about a missing field needs only the names.
            return [dict.fromkeys(self._names)] * len(self)
        return self._rows({name: self._array_named(name) for name in self._leading_to(field)})

    def numbers(self, field: object) -> NDArray[Any] | None:
        names = self._names_for(field) if isinstance(field, str) else []
        parts = [
            part for name in names if (part := as_numbers(self._array_named(name))) is not None
        ]
        if not parts or len(parts) < len(names):
            return None
        return parts[0].reshape(len(self), -1) if len(parts) == 1 else np.column_stack(parts)

    def amounts(self, field: object) -> Amounts | None:
        names = self.matching(field)
        matrix = self.numbers(field) if names else None
        if matrix is None or matrix.shape[1] != len(names):
            return None
        rows, places = matrix.nonzero()
        return Amounts(names, rows, places, matrix[rows, places].astype(np.float64))

    def joined_items(self, field: object) -> tuple[Integers, str] | None:
        if field in self._places and is_instance(
            array := self._array_named(str(field)), "pyarrow", "Array"
        ):
            return arrow_module().joined_items(array)  # type: ignore[no-any-return]
        return None


def as_list(array: Any) -> list[Any]:
    if isinstance(array, np.ndarray):
        if array.dtype.kind in "mM":  # As nanoseconds, they would become integers.
            array = array.astype(f"{array.dtype.kind}8[us]")
        array = array.tolist()
    values: list[Any] = array if isinstance(array, list) else arrow_module().python_values(array)
    return values


def as_numbers(array: Any) -> NDArray[Any] | None:
    """Returns a column as a numpy array of numbers, or None if it holds anything else."""
    if isinstance(array, np.ndarray):
        is_plain = array.dtype.kind in "biuf" and not np.ma.is_masked(array)
        if not is_plain or not array.size:
            return None
        return np.asarray(array, "f4" if array.dtype == "f4" else "f8").reshape(len(array), -1)
    return None if isinstance(array, list) else arrow_module().numbers(array)
