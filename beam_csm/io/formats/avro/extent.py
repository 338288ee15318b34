"""Where an Avro value ends, found without building it.

fastavro builds whatever a few bytes claim, such as a list of a billion nulls, and its compiled
reader crashes the process on deep recursion. So a doubtful record is measured here first.
"""

from collections.abc import Mapping
from typing import Any

from beam_csm.io import json_values
from beam_csm.io.formats.base import OverLimitError
from beam_csm.limits import MAX_NESTING, MAX_RECORD_VALUES

_FIXED_WIDTHS = {"null": 0, "boolean": 1, "float": 4, "double": 8}
_MAX_VARINT_BYTES = 10


def is_unbounded(schema: Any, enclosing: tuple[str, ...] = ()) -> bool:
    """Whether a few bytes can decode to any amount, by recursion or by values that take no bytes.

    `enclosing` names the records around this schema, and is empty at the top level.
    """
    if isinstance(schema, list):  # A union's branch takes a byte.
        return any(is_unbounded(branch, enclosing) for branch in schema if branch != "null")
    if not isinstance(schema, dict):
        return schema == "null" or schema in enclosing
    if "fields" in schema:
        kinds = [field["type"] for field in schema["fields"]]
        if not enclosing:  # An empty column occurs once in a row.
            kinds = [kind for kind in kinds if kind != "null"]
        return not kinds or any(is_unbounded(k, (*enclosing, schema["name"])) for k in kinds)
    inner = [schema[part] for part in ("type", "items", "values") if part in schema]
    return schema.get("size") == 0 or any(is_unbounded(k, enclosing or ("",)) for k in inner)


class Walker:
    """Steps over the encoded values of one record. `at` is the offset that it has reached."""

    def __init__(self, content: bytes, at: int, named_schemas: Mapping[str, Any]) -> None:
        self._content, self.at, self._named = content, at, named_schemas
        self._values = 0

    def number(self) -> int:
        """Reads a zigzag varint, which is how Avro writes integers, lengths and counts."""
        bits = 0
        for place, byte in enumerate(self._content[self.at : self.at + _MAX_VARINT_BYTES]):
            bits |= (byte & 0x7F) << (7 * place)
            if byte < 0x80:
                self.at += place + 1
                return (bits >> 1) ^ -(bits & 1)
        raise EOFError("a number has no end")

    def _advance(self, size: int) -> None:
        if not 0 <= size <= len(self._content) - self.at:
            raise EOFError("a value goes past the end of its block")
        self.at += size

    def _count(self, values: int) -> None:
        self._values += values
        if self._values > MAX_RECORD_VALUES:
            raise OverLimitError(
                f"a record has more than the limit of {MAX_RECORD_VALUES:,} values"
            )

    def skip(self, schema: Any, depth: int = 0) -> None:
        """Steps over one value. Raises `OverLimitError`, or another error for damage."""
        if isinstance(schema, list):
            schema = schema[self.number()]
        kind = schema["type"] if isinstance(schema, dict) else schema
        if depth > 2 * MAX_NESTING:  # Short of this, the record's end is still worth finding.
            raise OverLimitError(json_values.TOO_DEEP)
        if kind in _FIXED_WIDTHS:
            self._advance(_FIXED_WIDTHS[kind])
        elif kind in ("int", "long", "enum"):
            self.number()
        elif kind in ("string", "bytes", "fixed"):
            self._advance(schema["size"] if kind == "fixed" else self.number())
        elif kind in ("record", "error"):
            self._count(len(schema["fields"]))
            for field in schema["fields"]:
                self.skip(field["type"], depth + 1)
        elif kind in ("array", "map"):
            self._skip_entries(schema, depth + 1)
        else:
            self.skip(self._named[kind], depth)

    def _skip_entries(self, schema: Any, depth: int) -> None:
        parts = [schema["items"]] if schema["type"] == "array" else ["string", schema["values"]]
        while count := self.number():
            if count < 0:  # Their size in bytes follows.
                self.number()
            self._count(abs(count))
            for _ in range(abs(count)):
                for part in parts:
                    self.skip(part, depth)
