"""Users' data frames, Arrow tables, arrays and sparse matrices, each as a `Table`.

No library is imported for this: whoever holds one of its tables has loaded it already.
"""

import copy
import math
import sys
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import chain, islice
from typing import Any, Self

import numpy as np
import orjson
from numpy.typing import NDArray

from beam_csm.errors import OptionError
from beam_csm.events.columns import Integers
from beam_csm.events.tables.base import BATCH_SIZE, Amounts, Table
from beam_csm.events.values import paths
from beam_csm.events.values.unreadable import PartlyReadColumn, rows_of
from beam_csm.limits import MAX_VECTOR_LENGTH

_EVERY_COLUMN = "*"
_MOST_ROWS, _MOST_CELLS = 16_384, 2**22  # of a batch


def _is_a(value: Any, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def _is_sparse(value: Any) -> bool:
    return _is_a(value, "scipy.sparse", "spmatrix", "sparray")


def as_table(data: Any) -> Table | None:
    """None for what is not a table, such as a list of events."""
    if isinstance(data, Table):
        return data
    if _is_a(data, "pandas", "DataFrame"):
        return _Pandas(data)
    if _is_a(data, "polars", "LazyFrame"):
        raise OptionError("a LazyFrame has no rows yet: call its collect() first")
    if _is_a(data, "polars", "DataFrame"):
        return _Polars(data, data.columns)
    if _is_a(data, "pyarrow", "Table", "RecordBatch"):
        return _Arrow(data, data.schema.names)
    if isinstance(data, np.ndarray) and data.ndim == 1 and data.dtype.names:
        return _Structured(data, data.dtype.names)
    if isinstance(data, np.ndarray) and data.ndim > 1:
        return _Dense(data)
    return _Sparse(data) if _is_sparse(data) and data.ndim == 2 else None


def batches(events: Iterable[Any]) -> Iterator[Sequence[Any]]:
    """Stretches of a table, or lists of any other events."""
    if (table := as_table(events)) is not None:
        for start in range(0, len(table), table.batch_size):
            yield table[start : start + table.batch_size]
        return
    if type(events) is list:  # A slice is copied much faster than an iterator is read.
        yield from (
            events[start : start + BATCH_SIZE] for start in range(0, len(events), BATCH_SIZE)
        )
        return
    remaining = iter(events)
    while batch := list(islice(remaining, BATCH_SIZE)):
        yield batch


def take_rows(data: Any, positions: Integers) -> Any:
    """These rows, as a table of the same kind. Other sequences give a list."""
    if _is_a(data, "pandas", "DataFrame", "Series"):
        return data.iloc[positions]
    if _is_a(data, "pyarrow", "Table", "RecordBatch"):
        return _arrow().take(data, positions)
    if _is_a(data, "pyarrow", "Array", "ChunkedArray"):
        return data.take(positions)
    if _is_sparse(data):
        return data.tocsr()[positions].asformat(data.format)
    if isinstance(data, np.ndarray) or _is_a(data, "polars", "DataFrame", "Series"):
        return data[positions]
    return [data[position] for position in positions.tolist()]


class _Named(Table):
    """A stretch of rows of a table with named columns, which are converted when asked for."""

    def __init__(self, data: Any, names: Iterable[str]) -> None:
        self._data, self._start, self._stop = data, 0, data.shape[0]
        self._names = list(names)
        self._places = {name: place for place, name in enumerate(self._names)}
        self._repeated = {name for name, count in Counter(self._names).items() if count > 1}
        # Wider than a vector can be, a table is read as sparse or a few columns at a time.
        width = len(self._names) if len(self._names) <= MAX_VECTOR_LENGTH else 1
        self.batch_size = min(_MOST_ROWS, _MOST_CELLS // max(width, 1))

    @abstractmethod
    def _cells(self, place: int) -> Any:
        """One column of this stretch, as a numpy array, an Arrow array or a list."""

    def __len__(self) -> int:
        return int(self._stop - self._start)

    def between(self, start: int, stop: int) -> Self:
        part = copy.copy(self)
        part._start, part._stop = self._start + start, self._start + stop
        return part

    def _named(self, name: str) -> Any:
        if name in self._repeated:
            raise OptionError(f"the table has several columns named {name!r}")
        return self._cells(self._places[name])

    def _rows(self, columns: dict[str, Any]) -> list[Any]:
        values = {name: _values(cells) for name, cells in columns.items()}
        return rows_of(values) if values else [{} for _ in range(len(self))]

    def rows(self) -> list[Any]:
        return self._rows({name: self._cells(place) for name, place in self._places.items()})

    def column(self, field: str) -> list[Any] | None:
        values = _values(self._named(field)) if field in self._places else None
        return None if isinstance(values, PartlyReadColumn) else values

    def matching(self, field: object) -> list[str]:
        is_pattern = isinstance(field, str) and field not in self._places
        return paths.matching(str(field), self._names) if is_pattern else []

    def _taken(self, field: str) -> list[str]:
        """The columns that a name or a pattern takes, in the order of a vector."""
        return [field] if field in self._places else self.matching(field)

    def _leading_to(self, field: str) -> list[str]:
        steps = field.split(".")
        heads = (".".join(steps[: count + 1]) for count in range(len(steps)))
        return sorted(chain(*map(self._taken, heads)), key=self._places.__getitem__)

    def lacks(self, field: str) -> bool:
        return not self._leading_to(field)

    def narrowed(self, field: str) -> Sequence[Any]:
        if self.lacks(field):  # The names alone will do for the message.
            return [dict.fromkeys(self._names)] * len(self)
        return self._rows({name: self._named(name) for name in self._leading_to(field)})

    def numbers(self, field: object) -> NDArray[Any] | None:
        names = self._taken(field) if isinstance(field, str) else []
        parts = [part for name in names if (part := _numbers(self._named(name))) is not None]
        return np.column_stack(parts) if parts and len(parts) == len(names) else None

    def amounts(self, field: object) -> Amounts | None:
        names = self.matching(field)
        matrix = self.numbers(field) if names else None
        if matrix is None or matrix.shape[1] != len(names):
            return None
        rows, places = matrix.nonzero()
        return Amounts(names, rows, places, matrix[rows, places].astype(np.float64))

    def joined_items(self, field: object) -> tuple[Integers, str] | None:
        if field in self._places and _is_a(cells := self._named(str(field)), "pyarrow", "Array"):
            return _arrow().joined_items(cells)  # type: ignore[no-any-return]
        return None


def _arrow() -> Any:
    from beam_csm.events.tables import arrow  # On demand, since pyarrow is slow to import.

    return arrow


def _values(cells: Any) -> list[Any]:
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind in "mM":  # As nanoseconds, they would become integers.
            cells = cells.astype(f"{cells.dtype.kind}8[us]")
        cells = cells.tolist()
    values: list[Any] = cells if isinstance(cells, list) else _arrow().python_values(cells)
    return values


def _numbers(cells: Any) -> NDArray[Any] | None:
    if isinstance(cells, np.ndarray):
        is_plain = cells.dtype.kind in "biuf" and not np.ma.is_masked(cells)
        return (
            np.asarray(cells, np.float64).reshape(len(cells), -1)
            if is_plain and cells.size
            else None
        )
    return None if isinstance(cells, list) else _arrow().numbers(cells)


def _joined(items: NDArray[Any]) -> str:
    return orjson.dumps(items.tolist())[1:-1].decode().replace(",", "\0")


def _one_array(column: Any) -> Any:
    if not hasattr(column, "chunks"):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


class _Arrow(_Named):
    def _cells(self, place: int) -> Any:
        return _one_array(self._data.column(place).slice(self._start, len(self)))


class _Polars(_Named):
    def _cells(self, place: int) -> Any:
        series = self._data.to_series(place).slice(self._start, len(self))
        return series.to_list() if series.dtype.is_object() else series.to_arrow()


class _Pandas(_Named):
    """An index with a name is a column too, though no pattern takes it."""

    def __init__(self, frame: Any) -> None:
        labels = (label if isinstance(label, tuple) else (label,) for label in frame.columns)
        super().__init__(frame, (".".join(filter(None, map(str, label))) for label in labels))
        for level, name in enumerate(frame.index.names):
            if name is not None:
                self._places.setdefault(str(name), len(self._names) + level)

    def _cells(self, place: int) -> Any:
        stretch, level = slice(self._start, self._stop), place - len(self._names)
        if level < 0:
            series = self._data.iloc[stretch, place]
        else:
            series = self._data.index[stretch].get_level_values(level)
        if hasattr(series.dtype, "pyarrow_dtype"):
            return _one_array(series.array.__arrow_array__())
        missing = np.asarray(series.isna())
        if isinstance(series.dtype, np.dtype) and series.dtype != object and not missing.any():
            return series.to_numpy()
        # pandas has several marks for a missing value, NaN among them.
        values = series.tolist()
        for row in np.flatnonzero(missing).tolist():
            values[row] = None
        return values


class _Structured(_Named):
    def _cells(self, place: int) -> Any:
        return self._data[self._names[place]][self._start : self._stop]

    def rows(self) -> list[Any]:
        return list(self._data[self._start : self._stop])


class _Matrix(_Named):
    """Its columns are named 0, 1 and so on, a row is an array, and `*` is all of it."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix, map(str, range(math.prod(matrix.shape[1:]))))

    def matching(self, field: object) -> list[str]:
        return self._names if field == _EVERY_COLUMN else super().matching(field)

    def narrowed(self, field: str) -> Sequence[Any]:
        is_whole = field == _EVERY_COLUMN or self._data.ndim > 2
        return self.rows() if is_whole else super().narrowed(field)


class _Dense(_Matrix):
    """If it holds only 0 and 1, a row's items are the columns in which it has a 1."""

    def __init__(self, array: NDArray[Any]) -> None:
        array = np.asarray(array) if isinstance(array, np.matrix) else array
        super().__init__(array)
        self._is_binary = cache(lambda: np.all((array == 0) | (array == 1)))
        if array.ndim > 2:  # Of an image, the field 0 is the first line and not the first pixel.
            self._places = {}

    def _matrix(self) -> Any:
        return self._data[self._start : self._stop].reshape(len(self), len(self._names))

    def _cells(self, place: int) -> Any:
        return self._matrix()[:, place]

    def rows(self) -> list[Any]:
        return list(self._data[self._start : self._stop])

    def lacks(self, field: str) -> bool:
        return not field[:1].isdecimal() and super().lacks(field)

    def matching(self, field: object) -> list[str]:
        return super().matching(field) if self._places or field == _EVERY_COLUMN else []

    def numbers(self, field: object) -> NDArray[Any] | None:
        return _numbers(self._matrix()) if field == _EVERY_COLUMN else super().numbers(field)

    def joined_items(self, field: object) -> tuple[Integers, str] | None:
        if field != _EVERY_COLUMN:
            return None
        if self._data.dtype.kind not in "biuf" or not self._is_binary():
            raise OptionError(
                "Coverage('*') takes an array of 0 and 1, whose columns are the items. For counts, "
                "pass `array != 0`; if its entries are the items, use Coverage(lambda row: row)"
            )
        matrix = self._matrix()
        return np.count_nonzero(matrix, axis=1), _joined(matrix.nonzero()[1])


class _Sparse(_Matrix):
    """A row's items are the columns in which it is not 0."""

    def __init__(self, matrix: Any) -> None:
        rows = matrix.tocsr(copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        super().__init__(rows)

    def _matrix(self) -> Any:
        return self._data[self._start : self._stop]

    def _cells(self, place: int) -> Any:
        return self._matrix()[:, [place]].toarray().ravel()

    def rows(self) -> list[Any]:
        return list(self._dense())

    def _dense(self) -> Any:
        if len(self) > 1 and len(self._names) > MAX_VECTOR_LENGTH:
            raise OptionError(
                f"the matrix has {len(self._names):,} columns, and a vector has at most "
                f"{MAX_VECTOR_LENGTH:,}; Coverage('*') and FeatureBased('*') take any number"
            )
        return self._matrix().toarray()

    def numbers(self, field: object) -> NDArray[Any] | None:
        return _numbers(self._dense()) if field == _EVERY_COLUMN else super().numbers(field)

    def amounts(self, field: object) -> Amounts | None:
        if field != _EVERY_COLUMN:
            return super().amounts(field)
        found = self._matrix().tocoo()
        used, places = np.unique(found.col, return_inverse=True)
        names = list(map(str, used.tolist()))
        return Amounts(names, found.row.astype(np.int64), places, found.data.astype(np.float64))

    def joined_items(self, field: object) -> tuple[Integers, str] | None:
        if field != _EVERY_COLUMN:
            return None
        rows = self._matrix()
        return np.diff(rows.indptr).astype(np.int64), _joined(rows.indices)
