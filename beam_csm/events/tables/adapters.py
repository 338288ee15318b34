"""Wraps whatever table a user gives as a `Table`, and hands rows back in the same kind."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from beam_csm.errors import OptionError
from beam_csm.events.columns import Integers
from beam_csm.events.tables.base import BATCH_SIZE, Table
from beam_csm.events.tables.frames import ArrowTable, PandasFrame, PolarsFrame, StructuredArray
from beam_csm.events.tables.libraries import arrow_module, is_instance
from beam_csm.events.tables.matrices import DenseMatrix, SparseMatrix


def _is_sparse(value: Any) -> bool:
    return is_instance(value, "scipy.sparse", "spmatrix", "sparray")


def read_arrow_stream(data: Any) -> Any:
    """Reads what offers only Arrow's C stream into an Arrow table, and leaves other data alone."""
    has_own_adapter = (
        is_instance(data, "pandas", "DataFrame", "Series")
        or is_instance(data, "polars", "DataFrame", "Series")
        or is_instance(data, "pyarrow", "Table", "RecordBatch", "ChunkedArray")
    )
    if has_own_adapter or not hasattr(type(data), "__arrow_c_stream__"):
        return data
    return arrow_module().read_stream(data)


def as_table(data: Any) -> Table | None:
    """Returns None for anything that is not a table, such as a list of events."""
    if isinstance(data := read_arrow_stream(data), Table):
        return data
    if is_instance(data, "pandas", "DataFrame"):
        return PandasFrame(data)
    if is_instance(data, "polars", "LazyFrame"):
        raise OptionError("a LazyFrame has no rows yet: call its collect() first")
    if is_instance(data, "polars", "DataFrame"):
        return PolarsFrame(data, data.columns)
    if is_instance(data, "pyarrow", "Table", "RecordBatch"):
        return ArrowTable(data, data.schema.names)
    if isinstance(data, np.ndarray) and data.ndim == 1 and data.dtype.names:
        return StructuredArray(data, data.dtype.names)
    if isinstance(data, np.ndarray) and data.ndim > 1:
        return DenseMatrix(data)
    return SparseMatrix(data) if _is_sparse(data) and data.ndim == 2 else None


def batches(events: Iterable[Any]) -> Iterator[Sequence[Any]]:
    """Cuts a table into smaller tables, and any other events into lists."""
    if (table := as_table(events := read_arrow_stream(events))) is not None:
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
    """Returns these rows as a table of the same kind, or as a list if `data` is no table."""
    if is_instance(data, "pandas", "DataFrame", "Series"):
        return data.iloc[positions]
    if is_instance(data, "pyarrow", "Table", "RecordBatch"):
        return arrow_module().take(data, positions)
    if is_instance(data, "pyarrow", "Array", "ChunkedArray"):
        return data.take(positions)
    if _is_sparse(data):
        return data.tocsr()[positions].asformat(data.format)
    if isinstance(data, np.ndarray) or is_instance(data, "polars", "DataFrame", "Series"):
        return data[positions]
    return [data[position] for position in positions.tolist()]
