"""Writes any event or value as JSON for people, or as bytes for state, without using pickle."""

import base64
import dataclasses
import datetime as dt
import decimal
import enum
import json
import math
import uuid
from collections.abc import Callable, Mapping
from itertools import repeat
from types import NoneType
from typing import Any

import msgpack
import numpy as np
import orjson
from numpy.typing import NDArray

from beam_csm.limits import MAX_NESTING


class Record(dict[str, Any]):
    """A stored NamedTuple, dataclass or Row. Its fields read as items and as attributes."""

    def __getattribute__(self, name: str) -> Any:
        # A field called `items` or `values` must win over the dict's method.
        return self[name] if name in self else super().__getattribute__(name)


def fields_of(event: Any) -> Mapping[Any, Any] | None:
    """The fields of a dict, NamedTuple, dataclass or beam.Row, or None for anything else."""
    if isinstance(event, Record):
        return dict(dict.items(event))
    if isinstance(event, Mapping):
        return event
    if dataclasses.is_dataclass(event):
        return {field.name: getattr(event, field.name) for field in dataclasses.fields(event)}
    as_dict = getattr(event, "_asdict", None) or getattr(event, "as_dict", None)
    return dict(as_dict()) if callable(as_dict) else None


def _plain(value: Any, depth: int = 0) -> Any:
    """Converts a value to types that JSON has. What cannot be converted is described."""
    try:
        return _converted(value, depth)
    except MemoryError:
        raise
    except Exception:  # An integer may be too long to print, or a time outside the calendar.
        return f"({type(value).__name__} that cannot be shown)"


def _converted(value: Any, depth: int) -> Any:
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, int):
        return int(int.__repr__(value))
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if depth > MAX_NESTING:
        return "(nested too deeply)"
    if isinstance(value, bytes | bytearray | memoryview):
        return base64.b64encode(value).decode()
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist(), depth + 1)
    if isinstance(value, enum.Enum):
        return _plain(value.value, depth + 1)
    if (fields := fields_of(value)) is not None:
        return {_plain(str(name)): _plain(inner, depth + 1) for name, inner in fields.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner, depth + 1) for inner in value]
    if isinstance(value, set | frozenset):
        return sorted((_plain(inner, depth + 1) for inner in value), key=repr)
    return value.to_rfc3339() if hasattr(value, "to_rfc3339") else str(value)


def to_json(value: Any) -> str:
    """Writes any value as strict JSON, with bytes in base64 and times, decimals and NaN as text."""
    try:
        text = orjson.dumps(value, option=orjson.OPT_PASSTHROUGH_DATACLASS)
        if b"null" not in text:  # orjson writes NaN as null, which would hide the cause of a fault.
            return text.decode()
    except TypeError:
        pass
    return json.dumps(_plain(value), ensure_ascii=False, separators=(",", ":"))


def printed(integers: list[int] | NDArray[np.int64]) -> list[str]:
    """Several times as quick as `str`. It raises TypeError for a number beyond 64 bits."""
    digits = orjson.dumps(integers, option=orjson.OPT_SERIALIZE_NUMPY)
    return digits[1:-1].decode().split(",") if len(integers) else []


def columns_to_json(names: list[str], columns: list[list[Any]]) -> list[str]:
    """Gives `to_json` of each row, several times faster, since it builds no dict for a row."""

    def row_to_json(index: int) -> str:
        return to_json({name: column[index] for name, column in zip(names, columns, strict=True)})

    try:
        entries = (orjson.dumps(name).replace(b"%", b"%%") + b":%b" for name in names)
        template, nones = b"{%b}" % b",".join(entries), repeat(None)
        options = repeat(orjson.OPT_PASSTHROUGH_DATACLASS)
        printed = zip(
            *(map(orjson.dumps, column, nones, options) for column in columns), strict=True
        )
        texts = [(template % row).decode() for row in printed]
    except TypeError:
        return list(map(row_to_json, range(len(columns[0]))))
    if all(set(map(type, column)) <= {str, int, bool, NoneType} for column in columns):
        return texts  # No null here stands for a NaN.
    return [row_to_json(index) if "null" in text else text for index, text in enumerate(texts)]


# The codes are part of the state format. A datetime is a date, so it is tested first.
_TEXT_TYPES: dict[int, tuple[type, Callable[[str], Any]]] = {
    1: (dt.datetime, dt.datetime.fromisoformat),
    2: (dt.date, dt.date.fromisoformat),
    3: (dt.time, dt.time.fromisoformat),
    4: (decimal.Decimal, decimal.Decimal),
    5: (uuid.UUID, uuid.UUID),
}
_BIG_INTEGER, _TUPLE, _SET, _RECORD, _ARRAY = range(6, 11)


def _encode_other(value: Any) -> Any:
    for code, (kind, _) in _TEXT_TYPES.items():
        if isinstance(value, kind):
            return msgpack.ExtType(code, str(value).encode())
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return msgpack.ExtType(_ARRAY, to_bytes(value.tolist()))
    if isinstance(value, int):
        return msgpack.ExtType(_BIG_INTEGER, str(int(value)).encode())
    if isinstance(value, Mapping) and not isinstance(value, Record):
        return dict(value)
    if (fields := fields_of(value)) is not None:
        return msgpack.ExtType(_RECORD, to_bytes(dict(fields)))
    if isinstance(value, tuple):
        return msgpack.ExtType(_TUPLE, to_bytes(list(value)))
    if isinstance(value, set | frozenset):
        return msgpack.ExtType(_SET, to_bytes(sorted(value, key=repr)))
    raise TypeError(f"a value of type {type(value).__name__} cannot be stored")


def _decode_other(code: int, data: bytes) -> Any:
    if code in _TEXT_TYPES:
        return _TEXT_TYPES[code][1](data.decode())
    if code == _BIG_INTEGER:
        return int(data)
    builders: dict[int, Callable[[Any], Any]] = {
        _TUPLE: tuple,
        _SET: frozenset,
        _RECORD: Record,
        _ARRAY: np.array,
    }
    return builders[code](from_bytes(data))


def to_bytes(value: Any) -> bytes:
    return bytes(msgpack.packb(value, default=_encode_other, strict_types=True))


def from_bytes(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_decode_other, strict_map_key=False)
