"""Parquet files, a row group at a time."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_csm.events.batch import EventBatch
from beam_csm.events.tables import arrow
from beam_csm.events.values.unreadable import PartlyReadColumn, UnreadableValue, rows_of
from beam_csm.io.errors import ReadError
from beam_csm.io.formats import base
from beam_csm.io.formats.base import Entry, Source, Split, Unreadable
from beam_csm.io.formats.compression import open_content
from beam_csm.io.formats.parquet import plan as parquet_plan
from beam_csm.limits import MAX_RECORD_BYTES

_ERRORS = (pa.ArrowException, OSError)


@contextmanager
def _open(source: Source) -> Iterator[tuple[BinaryIO, Any]]:
    with open_content(source) as content:
        if content.decompressed:
            raise ReadError(f"{source.name}: Parquet cannot be read while compressed; unpack it")
        try:
            file = pq.ParquetFile(content.stream)
        except (pa.ArrowException, OSError, ValueError) as error:
            _check_memory(error)
            raise ReadError(f"{source.name}: its Parquet footer cannot be read: {error}") from None
        yield content.stream, file


def _check_memory(error: Exception) -> None:
    """Raises `MemoryError` if that is the cause, which pyarrow can report as any of its errors."""
    signs = ("out of memory", "bad_alloc", "allocation error")
    if isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs):
        raise MemoryError(str(error)) from error


def split(source: Source) -> Iterator[Split]:
    with _open(source) as (_, file):
        position = 1
        for group in range(file.num_row_groups):
            yield Split(source, group, group + 1, position)
            position += file.metadata.row_group(group).num_rows


def _batch_boundaries(sizes: Any) -> list[int]:
    """Where batches start and end, given each row's decoded size in bytes.

    A row over the limit gets a batch of its own.
    """
    filled = np.cumsum(sizes) // base.BATCH_BYTES
    starts = (np.diff(filled) > 0) | (sizes[:-1] > MAX_RECORD_BYTES)
    return [0, *(np.flatnonzero(starts) + 1).tolist(), len(sizes)]


def _events(rows: Any, refused: dict[str, UnreadableValue]) -> Iterator[list[Any]]:
    """Arrow's rows as events, in batches of a bounded size. `refused` fills the unread columns."""
    names, columns = rows.schema.names, rows.columns
    sizes = np.array(list(map(arrow.decoded_sizes, columns))).reshape(len(columns), len(rows))
    # Dictionary columns are converted whole, so that all batches share one copy of each entry.
    shared = {
        place: arrow.python_values(column)
        for place, column in enumerate(columns)
        if pa.types.is_dictionary(column.type)
    }
    for start, stop in pairwise(_batch_boundaries(sizes.sum(axis=0))):
        too_large = base.over_the_limit(sizes[:, start].tolist())
        values: dict[str, list[Any]] = {}
        for place, name in enumerate(names):
            if place in too_large:
                values[name] = PartlyReadColumn([base.TOO_LARGE_VALUE])
            elif place in shared:
                values[name] = type(shared[place])(shared[place][start:stop])
            else:
                values[name] = arrow.python_values(columns[place][start:stop])
        for name, value in refused.items():
            values[name] = PartlyReadColumn([value] * (stop - start))
        yield rows_of(values)


def _is_damage(error: Exception) -> bool:
    """Whether the file is at fault, and not the storage or the memory."""
    _check_memory(error)
    # pyarrow reports a damaged page as a bare OSError. Any other is worth a retry.
    return not isinstance(error, OSError) or (type(error) is OSError and not error.errno)


class _RowGroup:
    """A row group. A column that turns out to be damaged is left out from there on."""

    def __init__(self, stream: BinaryIO, file: Any, split: Split) -> None:
        self._index, self._names = split.start, file.schema_arrow.names
        self._plan = parquet_plan.plan(stream, file, split.start)
        self._refused = dict(self._plan.refused)
        self._first = self._position = split.position
        self._last = split.position + file.metadata.row_group(split.start).num_rows - 1
        self._reader = pq.ParquetFile(
            stream,
            metadata=file.metadata,
            read_dictionary=self._plan.shared,
            coerce_int96_timestamp_unit="us",  # In nanoseconds, years after 2262 would wrap round.
        )

    def _arrow_batches(self, names: list[str] | None) -> Any:
        size = self._plan.batch_size
        return self._reader.iter_batches(size, [self._index], names, use_threads=False)

    def _readable_columns(self) -> list[str]:
        return [name for name in self._names if name not in self._refused]

    def _remaining_events(self) -> Iterator[list[Any]]:
        """The events not yet yielded. Arrow starts at the top, so the earlier rows are skipped."""
        done = self._position - self._first
        for rows in self._arrow_batches(self._readable_columns() if self._refused else None):
            if len(rows) > done:
                yield from _events(rows.slice(done), self._refused)
            done = max(0, done - len(rows))

    def _reason(self, error: Exception) -> str:
        return f"Parquet rows {self._position} to {self._last} cannot be read: {error}"

    def _refuse_damaged_columns(self) -> bool:
        """Tries each column alone. Returns whether some are newly refused and some are left."""
        known = len(self._refused)
        for name in self._readable_columns():
            try:
                deque(self._arrow_batches([name]), maxlen=0)
            except _ERRORS as error:
                if not _is_damage(error):
                    raise
                self._refused[name] = UnreadableValue(self._reason(error))
        return len(self._refused) > known and bool(self._readable_columns())

    def batches(self, source: Source) -> Iterator[EventBatch]:
        reason = next((value.reason for value in self._refused.values()), "it has no columns")
        if self._readable_columns():
            try:
                for events in self._remaining_events():
                    yield source.batch(events, range(self._position, self._position + len(events)))
                    self._position += len(events)
                return
            except _ERRORS as error:
                if not _is_damage(error):
                    raise
                reason = self._reason(error)
            if self._refuse_damaged_columns():
                yield from self.batches(source)
                return
        yield from base.in_batches(source, [Entry(Unreadable("", reason), self._position)])


def read(split: Split) -> Iterator[EventBatch]:
    with _open(split.source) as (stream, file):
        yield from _RowGroup(stream, file, split).batches(split.source)
