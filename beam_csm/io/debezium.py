"""Reads Debezium's change envelopes, as docs/changes.md describes. It does not import Beam."""

import logging
from dataclasses import replace
from typing import Any

from beam_csm import checks
from beam_csm.errors import describe
from beam_csm.events.batch import Change, ChangeBatch, EventBatch, Origin
from beam_csm.events.extraction import fields, identifiers
from beam_csm.events.extraction.fields import BadValueError, Problems
from beam_csm.events.extraction.times import NO_TIME, as_micros
from beam_csm.events.values.placeholders import is_placeholder
from beam_csm.events.values.unreadable import UnreadableValue, UnsentValue, row_of
from beam_csm.events.values.wrappers import unwrap
from beam_csm.io.connect_types import field_schemas, typed

_OPERATIONS = {"r": "insert", "c": "insert", "u": "update", "d": "delete", "t": "truncate"}
_NOTE = "m"  # An application can write notes of its own into PostgreSQL's log.
_LOGGER = logging.getLogger(__name__)


class DebeziumReader:
    def __init__(self, time: str | None = None) -> None:
        self._time = None if time is None else checks.field("time", time)
        self._tables: set[str] = set()

    def changes_in(self, batch: EventBatch) -> ChangeBatch:
        batch = _with_tombstones(batch)
        rows, changes, reasons = {}, [], {}
        origins = batch.origins or [Origin()] * len(batch.events)
        for index, (record, origin) in enumerate(zip(batch.events, origins, strict=True)):
            try:
                if found := self._read(record, origin):
                    rows[index] = found[0]
                    changes.append(found[1])
            except MemoryError:
                raise
            except Exception as error:
                cause = str(error) if isinstance(error, ValueError) else describe(error)
                reasons[index] = f"not a usable change from Debezium: {cause}"
        return ChangeBatch(**vars(batch.narrowed(rows, reasons)), changes=changes)

    def _read(self, record: Any, origin: Origin) -> tuple[Any, Change] | None:
        envelope, schema = _payload(record, origin.schema)
        key, key_schema = _payload(origin.key, origin.key_schema)
        key_row = _row(key, field_schemas(key_schema)) if isinstance(key, dict) else {}
        if envelope is None:
            if key is None:
                return None  # A file has no keys, and the delete stands before its tombstone.
            # The message's time would make an insert that soon followed the delete look stale.
            return key_row, Change("delete", NO_TIME, _id(key, key_row, {}), tuple(key_row))
        if not isinstance(envelope, dict) or "op" not in envelope:
            raise ValueError("it has no 'op'. If the row was unwrapped already, leave out changes")
        if (code := envelope["op"]) == _NOTE:
            return None
        if (operation := _OPERATIONS.get(code)) is None:
            raise ValueError(f"its 'op' is {code!r:.40}, and not one of {', '.join(_OPERATIONS)}")
        micros = self._micros(envelope)
        self._note_table(envelope)
        if operation == "truncate":
            return {}, Change(operation, micros, "*")
        parts = field_schemas(schema)  # Avro spells out the first, and only names the second.
        columns = field_schemas(parts.get("before")) or field_schemas(parts.get("after"))
        before, after = (unwrap(envelope.get(name)) for name in ("before", "after"))
        before = _row(before, columns) if isinstance(before, dict) else None
        if operation == "delete":
            row, before = row_of({**(before or {}), **key_row}), None
        elif isinstance(after, dict):
            row = _row(after, columns)
        else:
            raise ValueError("its 'after' is not a row")
        return row, Change(operation, micros, _id(key, key_row, row), tuple(key_row), before)

    def _micros(self, envelope: dict[str, Any]) -> int:
        if self._time is not None:
            problems = Problems()
            [value] = fields.read([envelope], self._time, problems)
            if problems:
                raise ValueError(f"time names a field of the envelope, and {problems[0]}")
            return as_micros(value)
        # Some connectors date the rows of a snapshot 0.
        millis = unwrap(_source(envelope).get("ts_ms")) or unwrap(envelope.get("ts_ms"))
        try:
            return as_micros(millis, "milliseconds")
        except BadValueError as error:
            raise ValueError(f"its 'source.ts_ms' {error}") from None

    def _note_table(self, envelope: dict[str, Any]) -> None:
        table = unwrap(_source(envelope).get("table"))
        if isinstance(table, str) and len(self._tables) < 2 and table not in self._tables:
            self._tables.add(table)
            if len(self._tables) == 2:
                _LOGGER.warning(
                    "the changes of the tables %r and %r are taken as those of one: rows with the "
                    "same id replace each other, and a truncate of either removes all",
                    *sorted(self._tables),
                )


def _with_tombstones(batch: EventBatch) -> EventBatch:
    """Takes them back from the rejected messages, as events that are None."""
    if not batch.tombstones:
        return batch
    origins = batch.origins or [Origin()] * len(batch.events)
    places = batch.positions or (), batch.timestamps or ()
    entries = [*zip(*places, origins, batch.events, strict=True)]
    keyed = {at: each for at, each in batch.tombstones.items() if each[1].key is not None}
    entries += [(at, *each, None) for at, each in keyed.items()]
    entries.sort(key=lambda entry: entry[0])
    names = "positions", "timestamps", "origins", "events"
    columns: dict[str, Any] = {name: [e[n] for e in entries] for n, name in enumerate(names)}
    rejected = [each for each in batch.rejected if each.line not in keyed]
    return replace(batch, **columns, rejected=rejected, tombstones={})


def _payload(record: Any, schema: Any) -> tuple[Any, Any]:
    """Kafka Connect puts a schema beside each key and value in JSON, unless it is told not to."""
    if isinstance(record, dict) and "payload" in record and record.keys() <= {"schema", "payload"}:
        return record["payload"], record.get("schema")
    return record, schema


def _source(envelope: dict[str, Any]) -> dict[str, Any]:
    return source if isinstance(source := unwrap(envelope.get("source")), dict) else {}


def _row(values: dict[str, Any], schemas: dict[str, Any]) -> dict[str, Any]:
    """A column that was not sent, or cannot be decoded, spoils the row only for who uses it."""
    row: dict[str, Any] = {}
    for name, value in values.items():
        if is_placeholder(value):
            row[name] = UnsentValue()
            continue
        try:
            row[name] = typed(value, schemas.get(name))
        except (ValueError, TypeError, KeyError, OverflowError) as error:
            row[name] = UnreadableValue(f"{value!r:.60} does not fit its type: {describe(error)}")
    return row_of(row)


def _id(key: Any, key_row: dict[str, Any], row: dict[str, Any]) -> str | None:
    values = [key_row[name] for name in key_row] or (row.get("id") if key is None else key)
    return None if values is None else identifiers.given_id(values)
