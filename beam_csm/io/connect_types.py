"""The decimals, dates and bytes of Kafka Connect, which only a schema tells from numbers and text.

A schema may be Connect's own, as it stands beside a JSON payload, or Avro's.
"""

import base64
import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from beam_csm.events.values.wrappers import unwrap

_EPOCH = dt.datetime(1970, 1, 1)
_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_MOST_DIGITS = 20_000  # PostgreSQL allows 16,383 after the point.


def _date(days: int) -> dt.date:
    return _EPOCH.date() + dt.timedelta(days)


def _moment(units_per_second: int) -> Callable[[int], dt.datetime]:
    return lambda count: _EPOCH + dt.timedelta(microseconds=count * 10**6 // units_per_second)


_FROM_INTEGER: dict[Any, Callable[[int], Any]] = {
    "io.debezium.time.Date": _date,
    "io.debezium.time.Timestamp": _moment(10**3),
    "io.debezium.time.MicroTimestamp": _moment(10**6),
    "io.debezium.time.NanoTimestamp": _moment(10**9),
    "org.apache.kafka.connect.data.Date": _date,
    "org.apache.kafka.connect.data.Timestamp": _moment(10**3),
}


def _described(schema: Any) -> dict[str, Any]:
    """Avro makes a type optional by a union with null. A type that is only a name tells nothing."""
    branches = schema if isinstance(schema, list) else [schema]
    return next((branch for branch in branches if isinstance(branch, dict)), {})


def field_schemas(schema: Any) -> dict[str, Any]:
    """Returns the schema of each field of a record, by its name."""
    return {
        field.get("field") or field["name"]: field if "field" in field else field["type"]
        for field in _described(schema).get("fields", ())
    }


def _bytes(value: str | bytes) -> bytes:
    return value if isinstance(value, bytes) else base64.b64decode(value, validate=True)


def _decimal(unscaled: str | bytes, scale: Any) -> Decimal:
    if max(len(unscaled), abs(int(scale))) > _MOST_DIGITS:
        raise ValueError("the decimal has too many digits")
    sign, digits, _ = Decimal(int.from_bytes(_bytes(unscaled), signed=True)).as_tuple()
    return Decimal((sign, digits, -int(scale)))


def typed(value: Any, schema: Any) -> Any:
    """Returns the value that a column's JSON or Avro stands for, or raises if it is damaged."""
    if isinstance(value, dict) and isinstance(value := unwrap(value), dict):
        has_own_scale = value.keys() == {"scale", "value"}  # It is a NUMERIC of no fixed scale.
        return _decimal(value["value"], value["scale"]) if has_own_scale else value
    if value is None or not (schema := _described(schema)):
        return value
    name = schema.get("connect.name") or schema.get("name")
    if isinstance(value, int) and name in _FROM_INTEGER:
        return _FROM_INTEGER[name](value)
    if isinstance(value, str | bytes) and name == _DECIMAL:
        return _decimal(value, (schema.get("parameters") or schema["connect.parameters"])["scale"])
    if isinstance(value, str) and schema.get("type") == "bytes":
        return _bytes(value)
    if isinstance(value, list) and not (value and isinstance(value[0], float)):  # Vectors are long.
        return [typed(item, schema.get("items")) for item in value]
    return value
