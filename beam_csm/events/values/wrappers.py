"""Objects that stand for one value: Avro's unions in JSON, and MongoDB's extended JSON."""

import datetime as dt
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

_AVRO_TYPES = {"string", "bytes", "int", "long", "float", "double", "boolean", "array", "map"}
_AVRO_NAME = re.compile(r"(?:[a-z_]\w*\.)+[A-Z]\w*")  # A record may be named com.acme.User.


def _mongo_date(value: Any) -> Any:
    if isinstance(value := unwrap(value), int):
        return dt.datetime.fromtimestamp(0, dt.UTC) + dt.timedelta(milliseconds=value)
    return value


_MONGO_TYPES: dict[str, Callable[[Any], Any]] = {
    "$oid": str,
    "$uuid": str,
    "$date": _mongo_date,
    "$numberInt": int,
    "$numberLong": int,
    "$numberDouble": float,
    "$numberDecimal": Decimal,
}


def unwrap(value: Any) -> Any:
    """What `{"string": "a"}` or `{"$oid": "65a0"}` stands for. Any other value is itself."""
    if not (isinstance(value, Mapping) and len(value) == 1):
        return value
    (name,) = value
    if name in _MONGO_TYPES:
        with suppress(TypeError, ValueError, ArithmeticError):
            return _MONGO_TYPES[name](value[name])
    is_union = name in _AVRO_TYPES or (isinstance(name, str) and _AVRO_NAME.fullmatch(name))
    return value[name] if is_union else value
