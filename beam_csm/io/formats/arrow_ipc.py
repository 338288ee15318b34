"""Arrow files (also known as Feather) and Arrow streams, a record batch at a time."""

from collections.abc import Iterator
from typing import Any, cast

import pyarrow as pa

from beam_csm.events.batch import EventBatch
from beam_csm.events.values.unreadable import UnreadableValue
from beam_csm.io.errors import ReadError
from beam_csm.io.formats import base, text
from beam_csm.io.formats.arrow_rows import ERRORS, events_of, is_damage
from beam_csm.io.formats.base import Entry, Source, Split, Unreadable
from beam_csm.io.formats.compression import Content, open_content


def split(source: Source) -> Iterator[Split]:
    """The file is one split, since a stream has no index of its batches."""
    yield Split(source)


def _record_batches(source: Source, content: Content) -> Iterator[Any]:
    is_file = text.read_head(source).startswith(b"ARROW1")
    if is_file and content.decompressed:
        raise ReadError(f"{source.name}: an Arrow file cannot be read while compressed; unpack it")
    try:
        if not is_file:
            return cast(Iterator[Any], iter(pa.ipc.open_stream(content.stream)))
        file = pa.ipc.open_file(content.stream)
    except ERRORS as error:
        if not is_damage(error):
            raise
        raise ReadError(f"{source.name}: its Arrow schema cannot be read: {error}") from None
    return map(file.get_batch, range(file.num_record_batches))


def _damaged_columns(rows: Any) -> dict[str, UnreadableValue]:
    """Arrow trusts the offsets in a file, and would read beyond its buffers if they were wrong."""
    damaged = {}
    for name, column in zip(rows.schema.names, rows.columns, strict=True):
        try:
            column.validate(full=True)
        except (pa.ArrowInvalid, pa.ArrowIndexError) as error:
            damaged[name] = UnreadableValue(f"its Arrow batch is damaged: {error}")
    return damaged


def read(split: Split) -> Iterator[EventBatch]:
    source, position = split.source, 1
    with open_content(source) as content:
        try:
            for rows in _record_batches(source, content):
                damaged = _damaged_columns(rows)
                sound = rows.select([n for n, f in enumerate(rows.schema) if f.name not in damaged])
                for start in range(0, len(rows) if rows.num_columns else 0, base.BATCH_EVENTS):
                    for events in events_of(sound.slice(start, base.BATCH_EVENTS), damaged):
                        yield source.batch(events, range(position, position + len(events)))
                        position += len(events)
            damage = content.damage(position)
        except ERRORS as error:
            if not is_damage(error):
                raise
            reason = f"the Arrow rows from {position} on cannot be read: {error}"
            damage = [Entry(Unreadable("", reason), position)]
        yield from base.in_batches(source, damage)
