"""Reads and prints event times, which are held as microseconds since 1970 in UTC."""

import datetime as dt
import math
import numbers
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any

import numpy as np
import orjson

from beam_csm.checks import MICROS_PER_UNIT
from beam_csm.events.columns import Integers
from beam_csm.events.extraction import fields
from beam_csm.events.extraction.fields import BadValueError, Field, Problems, as_number, unexpected
from beam_csm.events.values import time_text
from beam_csm.events.values.wrappers import unwrap

NO_TIME = -(2**63)

_EPOCH = dt.datetime(1970, 1, 1)
_EPOCH_UTC = _EPOCH.replace(tzinfo=dt.UTC)
_MICROSECOND = dt.timedelta(microseconds=1)
_CALENDAR_MICROS = range(
    (dt.datetime.min - _EPOCH) // _MICROSECOND, (dt.datetime.max - _EPOCH) // _MICROSECOND
)
_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
# 20240131093000 is read as a date, since as a count since 1970 it would lie in the 27th century.
_COMPACT = re.compile(r"((?:19|20)\d{6})(\d{6})\.?(\d{3}|(?<=\.)\d+)?")
_LEAST_COMPACT = 19 * 10**12
_FEWEST_PARSED_TOGETHER, _FEWEST_PRINTED_TOGETHER = 64, 16
_OPTION = "--time-format (time_format=)"

_EXCEL_DAYS_TO_1970 = 25_569


def _from_number(value: Any, unit: str | None) -> int:
    size = abs(as_number(value))
    exact = int(value) if isinstance(value, numbers.Integral) else Decimal(str(value))
    if unit == "excel":  # Its fractions of a day are good to about a millisecond.
        return round((exact - _EXCEL_DAYS_TO_1970) * MICROS_PER_UNIT[unit] / 1000) * 1000
    if unit is not None:
        return math.floor(exact * MICROS_PER_UNIT[unit])
    if size >= _LEAST_COMPACT and (found := _COMPACT.fullmatch(str(value))):
        with suppress(ValueError):
            return _from_datetime(dt.datetime.fromisoformat("{}T{}.{}".format(*found.groups("0"))))
    # 1e11 seconds is the year 5138 and 1e11 milliseconds is 1973, so size tells the unit.
    for limit, microseconds in ((1e11, 10**6), (1e14, 10**3), (1e17, 1)):
        if size < limit:
            return round(exact * microseconds)
    return int(exact) // 1000


def _from_datetime(moment: dt.datetime) -> int:
    return (moment - (_EPOCH if moment.tzinfo is None else _EPOCH_UTC)) // _MICROSECOND


def _from_text(text: str, unit: str | None) -> int:
    if _NUMBER.fullmatch(text):
        return _from_number(text, unit)
    with suppress(ValueError):
        return _from_datetime(dt.datetime.fromisoformat(text.upper().replace(" UTC", "Z")))
    try:
        return _from_datetime(time_text.parse(text))
    except time_text.UnclearZoneError as zone:
        advice = (
            f"{zone} does not name one zone; write its offset, or take the time as UTC with "
            f"a {_OPTION} that has {zone} in it"
        )
    except (ValueError, OverflowError):
        formats = " or ".join(map(repr, time_text.likely_formats(text)))
        advice = f"write it as 2024-01-31T09:30:00Z, or give {_OPTION} {formats}".rstrip()
    raise unexpected(text, f"a time that has only one reading: {advice}")


def _from_format(text: str, time_format: str) -> int:
    with suppress(ValueError):
        return _from_datetime(time_text.parse_as(text, time_format))
    # ISO 8601 stays readable, unless the format says that such a text has its day in the middle.
    if _ISO_DATE.match(text) and not time_format.startswith("%Y-%d"):
        with suppress(BadValueError):
            return _from_text(text, None)
    raise unexpected(text, f"a time in the format {time_format!r} of {_OPTION}")


def as_micros(value: Any, time_format: str | None = None) -> int:
    """Reads a text (UTC if it has no zone), a date or datetime, a Beam Timestamp, or a number.

    Args:
        time_format: a `strptime` format, or one of `MICROS_PER_UNIT` for numbers.
    """
    if time_format is not None and time_format not in MICROS_PER_UNIT and _is_text_or_number(value):
        micros = _from_format(fields.as_text(value).strip(), time_format)
    elif isinstance(value, str):
        micros = _from_text(value.strip(), time_format)
    elif isinstance(value, dt.datetime):
        micros = _from_datetime(value)
    elif isinstance(value, dt.date):
        micros = _from_datetime(dt.datetime.combine(value, dt.time()))
    elif isinstance(value, np.datetime64):
        micros = int(value.astype("datetime64[us]").astype(np.int64))
    elif _is_text_or_number(value):
        micros = _from_number(value, time_format)
    elif isinstance(getattr(value, "micros", None), int):
        micros = value.micros
    elif (inner := unwrap(value)) is not value:
        return as_micros(inner, time_format)
    else:
        raise unexpected(value, "a time such as 2024-01-31T09:30:00Z, or seconds since 1970")
    if not isinstance(micros, int) or micros not in _CALENDAR_MICROS:
        raise BadValueError(f"is {value}, outside the years 1 to 9999")
    return micros


def _is_text_or_number(value: Any) -> bool:
    return isinstance(value, str | numbers.Real | Decimal) and not isinstance(value, bool)


def read_times(
    events: Sequence[Any], field: Field, problems: Problems, time_format: str | None = None
) -> Integers:
    """Applies `as_micros` to each event's field. A bad event gets `NO_TIME`."""
    values = fields.read(events, field, problems)
    micros = (
        _parse_together(values, time_format) if len(values) >= _FEWEST_PARSED_TOGETHER else None
    )
    if micros is None or not (
        int(micros.min()) in _CALENDAR_MICROS and int(micros.max()) in _CALENDAR_MICROS
    ):
        convert = partial(as_micros, time_format=time_format)
        micros = np.array(fields.convert_each(values, convert, NO_TIME, field, problems), np.int64)
    return micros


def _parse_together(values: list[Any], time_format: str | None) -> Integers | None:
    """Reads a whole column of integer seconds, milliseconds or ISO 8601, or else returns None."""
    kinds = set(map(type, values))
    if kinds == {int}:
        least, most = min(values), max(values)
        if time_format in (None, "seconds") and 0 <= least <= most < 10**11:
            return np.array(values, np.int64) * 10**6
        if time_format in (None, "milliseconds") and 10**11 <= least <= most < _LEAST_COMPACT:
            return np.array(values, np.int64) * 10**3
    elif kinds == {str} and time_format is None:
        import pyarrow as pa  # It is imported late, so that `plan` and `--help` start quickly.

        # Arrow wants an offset on all values or on none, and is slow to refuse a whole column.
        for kind in (pa.timestamp("us", "UTC"), pa.timestamp("us")):
            with suppress(ValueError):
                pa.array(values[:1]).cast(kind)
                return np.array(pa.array(values).cast(kind).cast(pa.int64()))
    return None


@lru_cache(maxsize=256)  # Events that come together often share their time.
def format_time(micros: int) -> str | None:
    """Prints ISO 8601 in UTC. `NO_TIME` and Beam's timestamp of an untimed element give None."""
    if int(micros) not in _CALENDAR_MICROS:
        return None
    return (_EPOCH + int(micros) * _MICROSECOND).isoformat() + "Z"


def format_times(micros: Sequence[int] | Integers) -> list[str | None]:
    """Gives `format_time` of each time, and for many times is several times faster."""
    if isinstance(micros, list) and micros.count(NO_TIME) == len(micros):
        return [None] * len(micros)
    if len(micros) < _FEWEST_PRINTED_TOGETHER:
        return list(map(format_time, micros))
    column = np.array(micros, np.int64)
    is_real = (column >= _CALENDAR_MICROS.start) & (column < _CALENDAR_MICROS.stop)
    if not is_real.any():
        return [None] * len(column)
    style = orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_NAIVE_UTC | orjson.OPT_UTC_Z
    try:
        printed = orjson.dumps(np.where(is_real, column, 0).view("datetime64[us]"), option=style)
    except TypeError:  # orjson's calendar ends a little before Python's.
        return list(map(format_time, micros))
    texts: list[str | None] = orjson.loads(printed)
    for index in (~is_real).nonzero()[0].tolist():
        texts[index] = None
    return texts
