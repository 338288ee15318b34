"""The records of an Avro block. A bad value, such as a date in the year 0, spoils its field."""

import io
import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, cast

import fastavro

from beam_csm.errors import describe
from beam_csm.events.values.serialization import to_json
from beam_csm.events.values.unreadable import UnreadableValue, row_of
from beam_csm.io import json_values
from beam_csm.io.formats import base
from beam_csm.io.formats.avro.extent import Walker, is_unbounded
from beam_csm.io.formats.base import Unreadable
from beam_csm.limits import MAX_RECORD_BYTES

# fastavro sees this much at a time, which bounds what it can build before a record is measured.
_WINDOW_BYTES = 2**20


def _without(attribute: str, schema: Any) -> Any:
    if isinstance(schema, dict):
        return {k: _without(attribute, v) for k, v in schema.items() if k != attribute}
    return [_without(attribute, inner) for inner in schema] if isinstance(schema, list) else schema


class _Schema:
    """A schema, parsed as a whole and as one record for each of its fields."""

    def __init__(self, schema: Any) -> None:
        self.named: dict[str, Any] = {}
        self.whole = fastavro.parse_schema(schema, self.named)
        record = self.whole if isinstance(self.whole, dict) else {}
        self.fields = [record | {"fields": [field]} for field in record.get("fields", ())]


class Decoder:
    """Decodes blocks in the quickest way that is safe: whole, by windows, or field by field."""

    def __init__(self, schema_json: str) -> None:
        # Some writers give defaults of the wrong type, and a reader has no use for them.
        schema = _without("default", json.loads(schema_json))
        # Without logical types, a value such as a bad date can still be read as its number.
        self._schema, self._raw_schema = _Schema(schema), _Schema(_without("logicalType", schema))
        self._window_bytes = 0 if is_unbounded(self._raw_schema.whole) else _WINDOW_BYTES
        records = {"name": "records", "type": {"type": "array", "items": schema}}
        self._block = _Schema(
            {"type": "record", "name": "beam_csm.Block", "fields": [records]}
        ).whole

    def records(self, content: bytes, count: int) -> Iterator[tuple[list[Any], int]]:
        """Yields lists of events or `Unreadable`s, each with its size in bytes.

        It raises at damage after which the rest of the block cannot be found.
        """
        if len(content) <= self._window_bytes and (events := self._whole_block(content, count)):
            yield events, len(content)
            return
        at = 0
        while count:
            events, end = self._next_window(content, at, min(count, base.BATCH_EVENTS))
            if not events:
                event, end = self._next_record_by_field(content, at)
                events = [event]
            yield events, end - at
            at, count = end, count - len(events)

    def _whole_block(self, content: bytes, count: int) -> Any:
        """Decodes all records in one call, as an Avro array. Returns None if anything is wrong."""
        array = io.BytesIO()
        fastavro.schemaless_writer(array, "long", count)
        array.write(content + b"\0")
        array.seek(0)
        with suppress(Exception):  # The slower ways will find the cause.
            (events,) = cast(Any, fastavro.schemaless_reader(array, self._block, None)).values()
            return None if array.read(1) else events

    def _next_window(self, content: bytes, at: int, most: int) -> tuple[list[Any], int]:
        """The good records that lie wholly in the next window, and where they end."""
        events: list[Any] = []
        window, end = io.BytesIO(content[at : at + self._window_bytes]), 0
        read, schema = fastavro.schemaless_reader, self._schema.whole
        try:
            for _ in range(most if self._window_bytes else 0):
                events.append(read(window, schema, None))
                end = window.tell()
        except Exception:  # Even a MemoryError can come of a damaged length. Measuring will tell.
            pass
        return events, at + end

    def _next_record_by_field(self, content: bytes, at: int) -> tuple[Any, int]:
        """Measures one record, and decodes each field alone. Returns the event and its end."""
        walker = Walker(content, at, self._raw_schema.named)
        if not self._schema.fields:
            walker.skip(self._raw_schema.whole)
            value = _decode_value(self._schema.whole, content, at, walker.at)
            is_bad = isinstance(value, UnreadableValue)
            return Unreadable("", value.reason) if is_bad else value, walker.at
        spans = []
        for raw_field in self._raw_schema.fields:
            start = walker.at
            walker.skip(raw_field)
            spans.append((start, walker.at))
        too_large = base.over_the_limit([stop - start for start, stop in spans])
        event: dict[str, Any] = {}
        shown: dict[str, Any] = {}
        for place, span in enumerate(spans):
            schema = self._schema.fields[place]
            name = schema["fields"][0]["name"]
            value = (
                base.TOO_LARGE_VALUE
                if place in too_large
                else _decode_value(schema, content, *span)
            )
            if isinstance(value, UnreadableValue):
                event[name] = value
                if place not in too_large:
                    data = io.BytesIO(content[slice(*span)])
                    shown |= _as_stored(self._raw_schema.fields[place], data)
            else:
                event |= value
        return row_of(event, to_json(event | shown) if shown else None), walker.at


def _decode_value(schema: Any, content: bytes, start: int, stop: int) -> Any:
    """The value in this range of bytes, or an `UnreadableValue` that says what is wrong with it."""
    if stop - start > MAX_RECORD_BYTES:
        return base.TOO_LARGE_VALUE
    try:
        value = fastavro.schemaless_reader(io.BytesIO(content[start:stop]), schema, None)
    except MemoryError:
        raise
    except Exception as error:
        return UnreadableValue(f"a value cannot be read: {describe(error)}")
    return UnreadableValue(json_values.TOO_DEEP) if json_values.is_too_deep(value) else value


def _as_stored(raw_schema: Any, data: io.BytesIO) -> Any:
    """A bad field as its raw number or bytes, to be shown in the rejected record."""
    try:
        return fastavro.schemaless_reader(data, raw_schema, None, handle_unicode_errors="replace")
    except IndexError:  # The number is not that of any of an enum's symbols.
        return {}
