"""Which values are true and which are false, as databases and their exports write them."""

import numbers
import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from beam_csm.events.extraction.fields import BadValueError
from beam_csm.events.extraction.times import as_micros
from beam_csm.events.values import time_text

_WORDS = {
    **dict.fromkeys(("true", "t", "yes", "y", "on"), True),
    **dict.fromkeys(("false", "f", "no", "n", "off"), False),
}
_NULL_MARKERS = frozenset(
    ("", "null", "none", "nil", "undefined", "nan", "nat", "na", "n/a", "#n/a", "<na>", "\\n")
)
# A column of one bit is exported raw, in hexadecimal, as a literal of SQL or Python, or in base64.
_BIT = re.compile(r"(?:0x0|\\x0|\\|b'(?:\\x0)?)?([01])(?:'|\.0+)?")
_ENCODED_BITS = {"\0": False, "\1": True, "AA==": False, "AQ==": True}

_ZERO_DATE = re.compile(r"0000-?00-?00([ T]?[0:.]*Z?)?")
_DAY_MICROS = 86_400 * 10**6
# Go and .NET, MySQL, Windows, SQL Server, spreadsheets and Unix write these days for "never".
_ZERO_DAYS = "0001-01-01 1000-01-01 1601-01-01 1753-01-01 1899-12-30 1900-01-01 1970-01-01"
_ZERO_MICROS = [as_micros(day) for day in _ZERO_DAYS.split()]
_END_OF_TIME_MICROS = as_micros("9999-01-01")  # It may stand for "never" or for "for ever".
_LEAST_NUMERIC_TIME = 10**7  # A smaller number is more likely a code or a count.


def is_null(value: Any) -> bool:
    """Whether the value is None, NaN, or one of pandas' marks for a missing value."""
    if value is None or type(value).__name__ == "NAType":
        return True
    return not isinstance(value, np.ndarray) and bool(value != value)


def of_flag(value: Any) -> bool | None:
    """Reads a boolean, 0 or 1, a bit, or a word such as "yes". Anything else gives None."""
    if isinstance(value, bytes | bytearray):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        text = value.strip()
        if bit := _BIT.fullmatch(text):
            return bit[1] == "1"
        return _ENCODED_BITS.get(text, _WORDS.get(text.lower()))
    if isinstance(value, numbers.Real | Decimal | np.bool_) and value in (0, 1):
        return bool(value)
    return None


def of(value: Any, time_format: str | None = None) -> bool | None:
    """Reads a flag, a null marker (false) or a time (true, unless it is a zero date).

    Anything else gives None.
    """
    if (flag := of_flag(value)) is not None:
        return flag
    if isinstance(value, str):
        value = value.strip()
        if value.lower() in _NULL_MARKERS or _ZERO_DATE.fullmatch(value):
            return False
    elif isinstance(value, bytes | list | tuple | dict) and not value:
        return False
    micros = _as_time(value, time_format)
    if micros is None or micros >= _END_OF_TIME_MICROS:
        return None
    return all(abs(micros - zero) > _DAY_MICROS for zero in _ZERO_MICROS)  # It may be in any zone.


def _as_time(value: Any, time_format: str | None) -> int | None:
    with suppress(TypeError, ValueError, OverflowError):
        if float(value) < _LEAST_NUMERIC_TIME and not isinstance(value, np.datetime64):
            return None
    # It does not matter here whether 01/02/2024 is in January or in February.
    guesses = time_text.likely_formats(value) if isinstance(value, str) else []
    for guess in (None, time_format, *guesses):
        with suppress(BadValueError):
            return as_micros(value, guess)
    return None
