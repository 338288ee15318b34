"""Tables whose columns have names and types: Arrow, polars, pandas and structured arrays."""

from typing import Any

import numpy as np

from beam_csm.events.tables.named_columns import NamedColumns


def _one_array(column: Any) -> Any:
    if not hasattr(column, "chunks"):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


class ArrowTable(NamedColumns):
    def _array_at(self, place: int) -> Any:
        return _one_array(self._data.column(place).slice(self._start, len(self)))


class PolarsFrame(NamedColumns):
    def _array_at(self, place: int) -> Any:
        series = self._data.to_series(place).slice(self._start, len(self))
        return series.to_list() if series.dtype.is_object() else series.to_arrow()


class PandasFrame(NamedColumns):
    """An index with a name is a column too, though no pattern takes it."""

    def __init__(self, frame: Any) -> None:
        labels = (label if isinstance(label, tuple) else (label,) for label in frame.columns)
        super().__init__(frame, (".".join(filter(None, map(str, label))) for label in labels))
        for level, name in enumerate(frame.index.names):
            if name is not None:
                self._places.setdefault(str(name), len(self._names) + level)

    def _array_at(self, place: int) -> Any:
        span, level = slice(self._start, self._stop), place - len(self._names)
        if level < 0:
            series = self._data.iloc[span, place]
        else:
            series = self._data.index[span].get_level_values(level)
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


class StructuredArray(NamedColumns):
    def _array_at(self, place: int) -> Any:
        return self._data[self._names[place]][self._start : self._stop]

    def rows(self) -> list[Any]:
        return list(self._data[self._start : self._stop])
