"""Numpy arrays and scipy's sparse matrices as tables, with an event in each row."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from beam_csm.errors import OptionError
from beam_csm.events.columns import Integers
from beam_csm.events.tables.base import Amounts
from beam_csm.events.tables.named_columns import NamedColumns, as_numbers
from beam_csm.limits import MAX_VECTOR_LENGTH

_EVERY_COLUMN = "*"


class _Matrix(NamedColumns):
    """A table whose columns are named 0, 1 and so on, a row is an array, and `*` is all of it."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix, map(str, range(math.prod(matrix.shape[1:]))))

    def matching(self, field: object) -> list[str]:
        return self._names if field == _EVERY_COLUMN else super().matching(field)

    def narrowed(self, field: str) -> Sequence[Any]:
        is_whole = field == _EVERY_COLUMN or self._data.ndim > 2
        return self.rows() if is_whole else super().narrowed(field)


class DenseMatrix(_Matrix):
    """If it holds only 0 and 1, a row's items are the columns in which it has a 1."""

    def __init__(self, array: NDArray[Any]) -> None:
        array = np.asarray(array) if isinstance(array, np.matrix) else array
        super().__init__(array)
        self._is_binary = cache(lambda: np.all((array == 0) | (array == 1)))
        if array.ndim > 2:  # In an image, the field 0 is the first line, not the first pixel.
            self._places = {}

    def _matrix(self) -> Any:
        return self._data[self._start : self._stop].reshape(len(self), len(self._names))

    def _array_at(self, place: int) -> Any:
        return self._matrix()[:, place]

    def rows(self) -> list[Any]:
        return list(self._data[self._start : self._stop])

    def lacks(self, field: str) -> bool:
        return not field[:1].isdecimal() and super().lacks(field)

    def matching(self, field: object) -> list[str]:
        return super().matching(field) if self._places or field == _EVERY_COLUMN else []

    def numbers(self, field: object) -> NDArray[Any] | None:
        return as_numbers(self._matrix()) if field == _EVERY_COLUMN else super().numbers(field)

    def joined_items(self, field: object) -> tuple[Integers, str] | None:
        if field != _EVERY_COLUMN:
            return None
        if self._data.dtype.kind not in "biuf" or not self._is_binary():
            raise OptionError(
                "Coverage('*') takes an array of 0 and 1, whose columns are the items. For counts, "
                "pass `array != 0`; if its entries are the items, use Coverage(lambda row: row)"
            )
        matrix = self._matrix()
        return np.count_nonzero(matrix, axis=1), _joined_by_nuls(matrix.nonzero()[1])


class SparseMatrix(_Matrix):
    """A row's items are the columns in which it is not 0."""

    def __init__(self, matrix: Any) -> None:
        rows = matrix.tocsr(copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        super().__init__(rows)

    def _matrix(self) -> Any:
        return self._data[self._start : self._stop]

    def _array_at(self, place: int) -> Any:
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
        return as_numbers(self._dense()) if field == _EVERY_COLUMN else super().numbers(field)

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
        return np.diff(rows.indptr).astype(np.int64), _joined_by_nuls(rows.indices)


def _joined_by_nuls(items: NDArray[Any]) -> str:
    return orjson.dumps(items.tolist())[1:-1].decode().replace(",", "\0")
