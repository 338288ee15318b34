"""Parses the value of a Kafka message into an event. This module does not import Beam."""

import base64
import copy
import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import fastavro
from fastavro.repository.base import AbstractSchemaRepository
from fastavro.schema import fullname, load_schema

from beam_csm.errors import OptionError, describe
from beam_csm.events.batch import Origin
from beam_csm.io import json_values
from beam_csm.io.errors import ServerError
from beam_csm.io.formats import base
from beam_csm.io.formats.avro.extent import Walker, is_unbounded
from beam_csm.io.formats.base import OverLimitError, Unreadable
from beam_csm.io.formats.json import lines as json_lines
from beam_csm.io.registry import Registry
from beam_csm.limits import MAX_RECORD_BYTES, MAX_RECORD_VALUES

Schema: TypeAlias = Mapping[str, Any] | Mapping[int, Mapping[str, Any]]
"""One Avro schema, or a schema registry's schemas by their ids."""

FORMATS = ("json", "avro")
TIMESTAMP_TYPES = ("CreateTime", "LogAppendTime", "ProcessingTime")

_REGISTRY_MARK = b"\0"
_REGISTRY_HEADER_BYTES = 5


def check_format(format: str) -> None:
    if format not in FORMATS:
        raise OptionError(f"a topic's format must be 'json' or 'avro', not {format!r}")


class Parser:
    """Turns a value into an event or an `Unreadable`. It raises only if a registry is away."""

    def __init__(self, format: str, schema: Schema | None, registry: str | None = None) -> None:
        check_format(format)
        if format == "json" and (schema is not None or registry is not None):
            raise OptionError("a schema goes with the format 'avro', and this topic's is 'json'")
        self._avro = None if format == "json" else _AvroParser(schema, registry)

    def __call__(self, value: bytes | None) -> Any:
        if value is None:
            return Unreadable("null", "the message has no value (it is a tombstone)")
        return (
            (self._avro or _parse_json)(value) if value else Unreadable("", "the message is empty")
        )

    def origins(
        self, events: Sequence[Any], messages: Iterable[tuple[bytes | None, bytes | None]]
    ) -> list[Origin] | None:
        """Takes each event's key and value. They are looked at only among change envelopes."""
        if not any(map(_is_envelope, events)):
            return None
        return [self.origin(key, value) for key, value in messages]

    def origin(self, key: bytes | None, value: bytes | None) -> Origin:
        """A key that is neither Avro of a known schema, nor JSON, nor text, counts as none."""
        schema = self._avro and self._avro.schema_of(value)
        if self._avro and key and key.startswith(_REGISTRY_MARK):
            key_schema = self._avro.schema_of(key) if self._avro.has_ids else None
            parsed = key_schema and self._avro(key)
            return Origin(None if isinstance(parsed, Unreadable) else parsed, key_schema, schema)
        if isinstance(parsed := key and _parse_json(key), Unreadable):
            text = (key or b"").decode(errors="surrogateescape")
            parsed = text if text.isprintable() and not self._avro else None
        return Origin(parsed if key else None, None, schema)


def _is_envelope(event: Any) -> bool:
    inner = dict.get(event, "payload", event) if isinstance(event, dict) else None
    return isinstance(inner, dict) and "op" in inner and ("after" in inner or "before" in inner)


def from_tombstone(to_event: Callable[[bytes | None], Any], key: bytes | None) -> Any:
    """Returns what the user's function makes of the key, or an `Unreadable` that shows the key."""
    try:
        return to_event(key)
    except MemoryError:
        raise
    except Exception as error:
        shown = "null" if key is None else key.decode(errors="backslashreplace")
        return Unreadable(shown, f"on_tombstone raised {describe(error)}")


def _parse_json(value: bytes) -> Any:
    # No JSON starts with a zero byte, and JSON needs no schema, so a registry's header is skipped.
    body = value[_REGISTRY_HEADER_BYTES:] if value.startswith(_REGISTRY_MARK) else value
    if not body.lstrip().startswith(b"{"):
        body = value
    try:
        body.decode()
    except UnicodeDecodeError:  # A file's reason would advise --encoding, which topics lack.
        reason = "not JSON in UTF-8. If the topic holds Avro, give its schema"
        return Unreadable(as_text(value), reason)
    return json_lines.parse_line(body)


class _References(AbstractSchemaRepository):
    """Gives fastavro one schema, under the empty name, and the others that it may refer to."""

    def __init__(self, schema: Any, others: Iterable[Any]) -> None:
        self._schema, self._others = schema, [each for each in others if isinstance(each, dict)]

    def load(self, name: str) -> Any:
        found = [each for each in self._others if "name" in each and fullname(each) == name]
        if not (found := found if name else [self._schema]):
            raise ValueError(f"it refers to {name}, which none of the given schemas defines")
        if any(each != found[0] for each in found):
            raise ValueError(
                f"it refers to {name}, of which several versions are given; write the right one "
                "in place of the name"
            )
        return copy.deepcopy(found[0])  # fastavro writes into it.


class _AvroSchema:
    def __init__(self, schema: Any, others: Iterable[Any]) -> None:
        self._named: dict[str, Any] = {}
        whole = load_schema("", repo=_References(schema, others), _write_hint=False)
        self.parsed = fastavro.parse_schema(whole, self._named)
        self._is_unbounded = any(map(is_unbounded, [self.parsed, *self._named.values()]))

    def read(self, value: bytes, start: int) -> Any:
        # fastavro would build whatever a few bytes claim, and crash the process on deep recursion.
        if needs_limits := self._is_unbounded or len(value) > MAX_RECORD_VALUES:
            Walker(value, start, self._named).skip(self.parsed)
        stream = io.BytesIO(value)
        stream.seek(start)
        event = fastavro.schemaless_reader(stream, self.parsed, None)
        # Avro has no markers, so this is often the only sign that the schema is the wrong one.
        if unread := len(value) - stream.tell():
            raise ValueError(f"{unread} of its {len(value)} bytes are left over")
        if needs_limits and json_values.is_too_deep(event):
            raise OverLimitError(json_values.TOO_DEEP)
        return event


class _AvroParser:
    def __init__(self, schema: Any, registry: str | None) -> None:
        if not schema and registry is None:
            raise OptionError(
                "Avro messages do not carry their schema: give it (--kafka-schema), or the URL of "
                "a schema registry (--schema-registry)"
            )
        self._registry, schema = None if registry is None else Registry(registry), schema or {}
        self.has_ids = isinstance(schema, Mapping) and all(isinstance(key, int) for key in schema)
        if self._registry and not self.has_ids:
            raise OptionError("beside a schema registry, each given schema needs its id")
        given = schema if self.has_ids else {None: schema}
        try:
            self._schemas = {key: _AvroSchema(each, given.values()) for key, each in given.items()}
        except Exception as error:
            raise OptionError(f"the Avro schema is not valid: {describe(error)}") from None

    def __call__(self, value: bytes) -> Any:
        if len(value) > MAX_RECORD_BYTES:
            return base.too_large(as_text(value[:1000]))
        try:
            return self._schema(value).read(value, _REGISTRY_HEADER_BYTES * self.has_ids)
        except ServerError:
            raise  # The message may be good, so the job must fail and read it again.
        except OverLimitError as error:
            return Unreadable(as_text(value), str(error))
        except Exception as error:
            cause = str(error) if type(error) is ValueError else describe(error)
            if value.startswith(_REGISTRY_MARK) and not self.has_ids:
                cause += ". If a schema registry framed it, give the schema with its id"
            return Unreadable(as_text(value), f"not Avro of the given schema: {cause}")

    def schema_of(self, value: bytes | None) -> Any:
        try:
            return self._schema(value or b"").parsed
        except ServerError:
            raise
        except Exception:  # Reading the value tells why.
            return None

    def _schema(self, value: bytes) -> _AvroSchema:
        if not self.has_ids:
            return self._schemas[None]
        header = value[:_REGISTRY_HEADER_BYTES]
        if len(header) < _REGISTRY_HEADER_BYTES or not header.startswith(_REGISTRY_MARK):
            raise ValueError("it does not start with a schema's id")
        if (schema_id := int.from_bytes(header[1:])) not in self._schemas:
            if self._registry is None:
                raise ValueError(f"its schema has the id {schema_id}, which was not given")
            self._schemas[schema_id] = _AvroSchema(*self._registry.schema(schema_id))
        return self._schemas[schema_id]


def as_text(value: bytes) -> str:
    """Returns a message in Base64, for a rejected record."""
    return base64.b64encode(value).decode()
