"""Parquet files, a row group at a time."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from beam_csm.events.batch import EventBatch
from beam_csm.events.values.unreadable import UnreadableValue
from beam_csm.io.errors import ReadError
from beam_csm.io.formats import base
from beam_csm.io.formats.arrow_rows import ERRORS, check_memory, events_of, is_damage
from beam_csm.io.formats.base import Entry, Source, Split, Unreadable
from beam_csm.io.formats.compression import open_content
from beam_csm.io.formats.parquet import plan as parquet_plan


@contextmanager
def _open(source: Source) -> Iterator[tuple[BinaryIO, Any]]:
    with open_content(source) as content:
        if content.decompressed:
            raise ReadError(f"{source.name}: Parquet cannot be read while compressed; unpack it")
        try:
            file = pq.ParquetFile(content.stream)
        except (pa.ArrowException, OSError, ValueError) as error:
            check_memory(error)
            raise ReadError(f"{source.name}: its Parquet footer cannot be read: {error}") from None
        yield content.stream, file


def split(source: Source) -> Iterator[Split]:
    with _open(source) as (_, file):
        position = 1
        for group in range(file.num_row_groups):
            yield Split(source, group, group + 1, position)
            position += file.metadata.row_group(group).num_rows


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

    def _remaining_events(self) -> Iterator[Sequence[Any]]:
        """The events not yet yielded. Arrow starts at the top, so the earlier rows are skipped."""
        done = self._position - self._first
        for rows in self._arrow_batches(self._readable_columns() if self._refused else None):
            if len(rows) > done:
                yield from events_of(rows.slice(done), self._refused)
            done = max(0, done - len(rows))

    def _reason(self, error: Exception) -> str:
        return f"Parquet rows {self._position} to {self._last} cannot be read: {error}"

    def _refuse_damaged_columns(self) -> bool:
        """Tries each column alone. Returns whether some are newly refused and some are left."""
        known = len(self._refused)
        for name in self._readable_columns():
            try:
                deque(self._arrow_batches([name]), maxlen=0)
            except ERRORS as error:
                if not is_damage(error):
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
            except ERRORS as error:
                if not is_damage(error):
                    raise
                reason = self._reason(error)
            if self._refuse_damaged_columns():
                yield from self.batches(source)
                return
        yield from base.in_batches(source, [Entry(Unreadable("", reason), self._position)])


def read(split: Split) -> Iterator[EventBatch]:
    with _open(split.source) as (stream, file):
        yield from _RowGroup(stream, file, split).batches(split.source)
