"""Encodes deltas, snapshots and rejected records as JSON or Avro, each with a format version."""

import io
import json
import math
from collections.abc import Iterable
from functools import lru_cache
from importlib import resources
from typing import Any, TypeAlias, TypeVar

import fastavro
import orjson

from beam_csm import checks
from beam_csm.errors import describe
from beam_csm.io import json_values
from beam_csm.io.errors import ReadError
from beam_csm.records import Delta, Rejected, Snapshot

FORMAT_VERSION = 1

Record: TypeAlias = Delta | Snapshot | Rejected
R = TypeVar("R", Delta, Snapshot, Rejected)

_AS_LINE = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
_NOTHING_KEPT = orjson.Fragment("{}")
_JSON_TYPES: dict[str, tuple[type, ...]] = {
    "null": (type(None),),
    "boolean": (bool,),
    "long": (int,),
    "double": (float, int),
    "string": (str,),
    "array": (list,),
}


def avro_schema(record_type: type[Record]) -> dict[str, Any]:
    """The published Avro schema of `Delta`, `Snapshot` or `Rejected`."""
    file = resources.files("beam_csm.io") / "schemas" / f"{record_type.__name__.lower()}.avsc"
    return dict(json.loads(file.read_bytes()))


def _field_types(record_type: type[Record]) -> dict[str, set[type]]:
    types = {}
    for field in avro_schema(record_type)["fields"][1:]:
        declared = field["type"]["type"] if isinstance(field["type"], dict) else field["type"]
        names = declared if isinstance(declared, list) else [declared]
        types[field["name"]] = {kind for name in names for kind in _JSON_TYPES[name]}
    return {name: types[name] for name in record_type._fields}


_RECORD_TYPES: tuple[type[Record], ...] = (Delta, Snapshot, Rejected)
_KINDS = {kind: kind.__name__.lower() for kind in _RECORD_TYPES}
_FIELD_TYPES = {name: _field_types(kind) for kind, name in _KINDS.items()}
PARSED_SCHEMAS = {kind: fastavro.parse_schema(avro_schema(kind)) for kind in _RECORD_TYPES}


def _is_avro(format: str) -> bool:
    return checks.one_of("format", format, ("json", "jsonl", "avro")) == "avro"


def to_fields(record: Record) -> dict[str, Any]:
    """Returns the record in the shape of its Avro schema."""
    fields: dict[str, Any] = {"format_version": FORMAT_VERSION}
    fields.update(zip(record._fields, record, strict=True))
    if isinstance(record, Rejected):  # It quotes bad input, which need not be valid Unicode.
        for name in ("record", "reason", "file"):
            if isinstance(text := fields[name], str):
                fields[name] = text.encode(errors="backslashreplace").decode()
    return fields


def from_fields(fields: Any, record_type: type[R]) -> R:
    """Returns the record that a JSON object or an Avro record holds, ignoring unknown fields."""
    kind = _KINDS[record_type]
    if not isinstance(fields, dict) or "format_version" not in fields:
        raise ReadError(f"not a beam-csm {kind}: it has no format_version")
    check_version(fields["format_version"], kind)
    if isinstance(kept := fields.get("kept"), dict):
        fields["kept_json"] = dump_json(kept) if kept else "{}"
    if fields.get("upper_bound", 0) is None:  # JSON has no infinity.
        fields["upper_bound"] = math.inf
    record = record_type._make(map(fields.get, record_type._fields))
    if name := _mistyped(kind, tuple(map(type, record))):
        raise ReadError(f"not a beam-csm {kind}: {name} is missing or has the wrong type")
    return record


@lru_cache(maxsize=256)
def _mistyped(kind: str, found: tuple[type, ...]) -> str | None:
    """Returns the name of the first field whose type the schema does not allow, if any."""
    pairs = zip(_FIELD_TYPES[kind].items(), found, strict=True)
    return next((name for (name, allowed), each in pairs if each not in allowed), None)


def dump_json(value: Any) -> str:
    """Returns compact JSON for a value that was read from JSON, however large its integers."""
    try:
        return orjson.dumps(value).decode()
    except orjson.JSONEncodeError:
        return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def check_version(version: Any, kind: str) -> None:
    if version != FORMAT_VERSION:
        raise ReadError(
            f"the {kind} has format version {version!r} and this release reads version "
            f"{FORMAT_VERSION}: it is damaged, or comes from a newer beam-csm"
        )


def _delta_fields(delta: Delta) -> dict[str, Any]:
    """Returns the JSON object of a `Delta`, in a third of the time that `to_fields` takes."""
    key, window, seq, event_id, event_time, added, removed, value, version, kept_json = delta
    return {
        "format_version": FORMAT_VERSION,
        "key": key,
        "window": window,
        "seq": seq,
        "event_id": event_id,
        "event_time": event_time,
        "added": added,
        "removed": removed,
        "value": value,
        "version": version,
        "kept": _NOTHING_KEPT if kept_json == "{}" else orjson.Fragment(kept_json),
    }


def _json_fields(record: Record) -> dict[str, Any]:
    if isinstance(record, Delta):
        return _delta_fields(record)
    fields = to_fields(record)
    if isinstance(record, Snapshot):
        fields["kept"] = orjson.Fragment(fields.pop("kept_json"))
    return fields


def json_lines(records: Iterable[Record]) -> bytes:
    """Returns a line of JSON for each record."""
    return b"".join(orjson.dumps(_json_fields(record), None, _AS_LINE) for record in records)


def delta_lines(key: str | None, window: str | None, rows: Iterable[tuple[Any, ...]]) -> bytes:
    """Returns the `json_lines` of one key's deltas, without making a record of each.

    Args:
        rows: the fields of each delta that follow its key and window.
    """
    # One dict serves all rows. It has its keys in order already, and only its values change.
    lines, fields = bytearray(), _delta_fields(Delta(key, window, 0, "", None, (), (), 0.0, 0))
    for seq, event_id, event_time, added, removed, value, version, kept_json in rows:
        fields["seq"], fields["event_id"], fields["event_time"] = seq, event_id, event_time
        fields["added"], fields["removed"], fields["value"] = added, removed, value
        fields["version"] = version
        fields["kept"] = _NOTHING_KEPT if kept_json == "{}" else orjson.Fragment(kept_json)
        lines += orjson.dumps(fields, None, _AS_LINE)
    return bytes(lines)


def encode(record: Record, format: str = "json") -> bytes:
    """Returns one line of JSON with no line end, or one Avro datum with no header."""
    if format != "json" and _is_avro(format):
        buffer = io.BytesIO()
        fastavro.schemaless_writer(buffer, PARSED_SCHEMAS[type(record)], to_fields(record))
        return buffer.getvalue()
    # orjson's result holds on to a buffer of kilobytes, and a writer holds many results.
    return bytes(memoryview(orjson.dumps(_json_fields(record), option=orjson.OPT_SERIALIZE_NUMPY)))


def decode(data: bytes, record_type: type[R], format: str = "json") -> R:
    """Undoes `encode`. Raises `ReadError` if the bytes are not such a record."""
    is_avro, kind = format != "json" and _is_avro(format), _KINDS[record_type]
    try:
        if is_avro:
            check_version(fastavro.schemaless_reader(io.BytesIO(data), "int", None), kind)
            fields = fastavro.schemaless_reader(io.BytesIO(data), PARSED_SCHEMAS[record_type], None)
        else:
            fields = json_values.loads(data)
    except (ReadError, MemoryError):
        raise
    except Exception as error:
        raise ReadError(f"the {kind} is damaged: {describe(error)}") from None
    return from_fields(fields, record_type)


def decode_delta(message: bytes | bytearray | memoryview | str, format: str | None = None) -> Delta:
    """The delta in one message, such as a Kafka record's value or a line of `deltas.jsonl`.

    Args:
        format: "json" or "avro". By default the message's first byte tells.

    Raises:
        ReadError: the message is damaged, is no delta, or comes from a newer release.
    """
    if isinstance(message, str):
        message = message.encode(errors="surrogatepass")
    if not isinstance(message, bytes | bytearray | memoryview):
        raise ReadError(f"a message is bytes or text, not {type(message).__name__}")
    data = bytes(message)
    if format is None:
        # An Avro datum starts with its small format version, and JSON with no control character.
        format = "avro" if b"\0" < data[:1] < b"\t" else "json"
    return decode(data, Delta, format)
