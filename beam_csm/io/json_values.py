"""JSON text to values: orjson where it is exact, and the standard library where it is not."""

import json
from typing import Any

import numpy as np
import orjson

from beam_csm.limits import MAX_NESTING

TOO_DEEP = f"nested deeper than the limit of {MAX_NESTING} levels"

# This table turns digits and minus signs into 0, keeps points, and blanks the rest. Searching the
# translated text is far quicker than a regular expression.
_NUMBER_SHAPES = bytes(
    ord("0") if byte in b"-0123456789" else byte if byte == ord(".") else ord(" ")
    for byte in range(256)
)
_HUGE_INTEGER = b" " + b"0" * 20
_FEWEST_BYTES_FOR_NUMPY = 4096


def may_hold_huge_integer(data: bytes) -> bool:
    """Whether the text may hold an integer beyond 64 bits.

    orjson would round it to a float, which could merge distinct ids.
    """
    if len(data) > _FEWEST_BYTES_FOR_NUMPY:
        # However they are aligned, 19 digits fill four words of four bytes.
        is_digit = np.frombuffer(data, np.uint8, len(data) // 4 * 4) - np.uint8(ord("0")) < 10
        full = is_digit.view(np.uint32) == 0x01010101
        if not (full[:-3] & full[1:-2] & full[2:-1] & full[3:]).any():
            return False
    return _HUGE_INTEGER in b" " + data.translate(_NUMBER_SHAPES)


def loads(data: bytes) -> Any:
    """Parses JSON, and also NaN, Infinity and integers of any size. Raises `ValueError`."""
    if not may_hold_huge_integer(data):
        try:
            return orjson.loads(data)
        except orjson.JSONDecodeError:
            pass
    try:
        # Files that were joined with `cat` have byte-order marks in the middle.
        return json.loads(data.decode().removeprefix("\ufeff"))
    except RecursionError:
        raise ValueError(TOO_DEEP) from None


def is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(MAX_NESTING + 1):
        containers = [inner for inner in level if isinstance(inner, dict | list)]
        if not containers:
            return False
        level = [x for c in containers for x in (c.values() if isinstance(c, dict) else c)]
    return True


def explain(error: ValueError) -> str:
    """Why `loads` failed, as a reason for rejection."""
    if not isinstance(error, json.JSONDecodeError):
        return str(error)
    if error.pos >= len(error.doc.rstrip()) or error.msg.startswith("Unterminated"):
        return "not valid JSON: the record is cut short"
    return f"not valid JSON: {error.msg.removesuffix(' at')} at character {error.pos + 1}"
