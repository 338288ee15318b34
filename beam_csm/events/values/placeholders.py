"""What Debezium sends in place of a large column that an update left unchanged."""

import base64
import hashlib
import uuid
from typing import Any

import numpy as np

PLACEHOLDER = "__debezium_unavailable_value"

_BYTES = PLACEHOLDER.encode()
_NUMBERS = list(_BYTES)
_UUID = uuid.UUID(bytes=hashlib.md5(_BYTES, usedforsecurity=False).digest(), version=3)
_ENCODED = {_BYTES, base64.b64encode(_BYTES).decode(), _BYTES.hex(), _UUID, str(_UUID)}
_AROUND_PRINTED = "[]{}\"' :"
_LONGEST_PRINTED = 3 * len(PLACEHOLDER)


def is_placeholder(value: Any) -> bool:
    """Recognises it as text, as bytes in any encoding, and as an array or a map of any type."""
    if isinstance(value, str):
        if PLACEHOLDER in value and len(value) <= _LONGEST_PRINTED:
            return not value.replace(PLACEHOLDER, "").strip(_AROUND_PRINTED)
        return len(value) <= _LONGEST_PRINTED and value in _ENCODED
    if isinstance(value, bytes | uuid.UUID):
        return value in _ENCODED
    if isinstance(value, dict):  # It is a map, an Avro union, or the matches of a pattern.
        return any(map(is_placeholder, dict.values(value)))
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        if len(value) == len(_NUMBERS) and isinstance(value[0], int | float | np.number):
            return list(value) == _NUMBERS
        return len(value) == 1 and is_placeholder(value[0])
    return False
