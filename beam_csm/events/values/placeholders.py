"""What Debezium sends in place of a large column that an update left unchanged."""

import base64
import hashlib
import uuid
from collections.abc import Iterable, Sequence
from operator import countOf
from typing import Any

import numpy as np

from beam_csm.events.values.unreadable import PartlyRead, UnsentValue, row_of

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


def placeholders_among(values: list[Any]) -> list[int]:
    """Returns their indexes. Among lists, only those of two lengths need a look."""
    suspects: Iterable[int] = range(len(values))
    if countOf(map(type, values), list) == len(values):
        lengths = np.fromiter(map(len, values), np.int64, len(values))
        suspects = ((lengths == 1) | (lengths == len(_NUMBERS))).nonzero()[0].tolist()
    return [index for index in suspects if is_placeholder(values[index])]


def is_unsent(row: Any, field: object) -> bool:
    """Whether a field is a column that `ReadChanges` found left out, or a path into one."""
    if not (isinstance(row, PartlyRead) and isinstance(field, str)):
        return False
    column = field if field in row else field.partition(".")[0]
    return isinstance(dict.get(row, column), UnsentValue)


def with_placeholders(row: Any, kept: Sequence[Any]) -> Any:
    """Returns a row in which each kept field that was not sent reads as `PLACEHOLDER`.

    A function could make anything of that text, so with one among them the row stays unreadable.
    """
    if not isinstance(row, PartlyRead) or any(map(callable, kept)):
        return row
    return row_of({**row, **{name: PLACEHOLDER for name in (*row, *kept) if is_unsent(row, name)}})
