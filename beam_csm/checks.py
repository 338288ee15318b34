"""One check, and one wording, for each kind of option. Each returns the value in its plain form."""

import datetime as dt
import math
import numbers
import re
from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal
from typing import Any

from beam_csm.errors import OptionError

MICROS_PER_UNIT = {
    "seconds": Decimal(10**6),
    "milliseconds": Decimal(10**3),
    "microseconds": Decimal(1),
    "nanoseconds": Decimal("0.001"),
    "days": Decimal(86_400 * 10**6),
    "excel": Decimal(86_400 * 10**6),
}
"""The units that `time_format` can name."""

MOST_AMOUNT = 1e100
"""For a relevance or a budget. Its product with any value of an oracle is still finite."""

_LEAST_AMOUNT = 1e-9
_LARGEST_INTEGER = 2**63 - 1
_LONGEST_SECONDS = 1e11
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_SPAN_PART = rf"(\d+(?:\.\d+)?) ?({'|'.join(_SECONDS)})"


def whole(name: str, value: Any, least: int = 1, most: int = _LARGEST_INTEGER) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise OptionError(f"{name} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        limit = f"at least {least:,}" if int(value) < least else f"at most {most:,}"
        raise OptionError(f"{name} must be {limit}, not {value}")
    return int(value)


def number(name: str, value: Any, least: float = 0, below: float = math.inf) -> float:
    if not (isinstance(value, numbers.Real) and least <= float(value) < below):
        limit = "finite" if below == math.inf else f"below {below:g}"
        raise OptionError(
            f"{name} must be a number of at least {least:g} and {limit}, not {value!r}"
        )
    return float(value)


def amount(name: str, value: Any) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and _LEAST_AMOUNT <= float(value) <= MOST_AMOUNT
    ):
        raise OptionError(
            f"{name} must be a number from {_LEAST_AMOUNT:g} to {MOST_AMOUNT:g}, not {value!r}"
        )
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def field(name: str, value: Any) -> Any:
    if not (callable(value) or (isinstance(value, str) and value)):
        raise OptionError(f"{name} must be a field's name or a function, not {value!r}")
    return value


def fields(name: str, value: Any) -> Any:
    """Returns one field as it is, also from a list of one, and several as a tuple."""
    if not (isinstance(value, list | tuple) and value):
        return field(name, value)
    distinct = [field(name, each) for at, each in enumerate(value) if each not in value[:at]]
    return distinct[0] if len(distinct) == 1 else tuple(distinct)


def time_format(name: str, value: Any) -> str:
    if isinstance(value, str) and value in MICROS_PER_UNIT:
        return value
    if isinstance(value, str) and "%" in value:
        with suppress(ValueError, re.error):
            dt.datetime.strptime(dt.datetime(1970, 1, 1, tzinfo=dt.UTC).strftime(value), value)
            return value
    raise OptionError(
        f"{name} must be a strptime format such as '%d/%m/%Y %H:%M', or one of "
        f"{', '.join(MICROS_PER_UNIT)}; not {value!r}"
    )


def seconds_in(text: str) -> float | None:
    """Reads 90, 90s, 15m, 1h30m or 7d as seconds. Any other text gives None."""
    spelt = f"{text}s" if text[-1:].isdigit() else text
    if not re.fullmatch(f"(?:{_SPAN_PART})+", spelt):
        return None
    return sum(float(size) * _SECONDS[unit] for size, unit in re.findall(_SPAN_PART, spelt))


def pace(name: str, value: Any) -> str:
    """Reads so many in a span, as in 6/6h or 2/d, and writes it in the largest unit that fits."""
    most, seconds = count_and_seconds(name, value)
    millis = round(seconds * 1000)
    unit = next(unit for unit in ("d", "h", "m", "s", "ms") if not millis % (1000 * _SECONDS[unit]))
    return f"{most}/{millis // round(1000 * _SECONDS[unit])}{unit}"


def count_and_seconds(name: str, value: Any) -> tuple[int, float]:
    """The two parts of a pace."""
    parts = isinstance(value, str) and re.fullmatch(r" *([0-9]{1,18}) */ *(.+?) *", value)
    with suppress(OptionError):
        if parts:
            length = f"1{parts[2]}" if parts[2] in _SECONDS else parts[2]
            return whole(name, int(parts[1])), span(name, length)
    raise OptionError(
        f"{name} must be a number of at least 1 and a duration, such as '6/6h' for six in any six "
        f"hours, not {value!r}"
    )


def span(name: str, value: Any, least: float = 0.001) -> float:
    """Reads seconds from a number, text such as 7d, a `timedelta` or a Beam `Duration`."""
    seconds = None
    if isinstance(value, str):
        seconds = seconds_in(value)
    elif hasattr(value, "total_seconds"):
        seconds = value.total_seconds()
    elif hasattr(value, "micros"):
        seconds = value.micros / 1e6
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        seconds = float(value)
    if seconds is None:
        raise OptionError(f"{name} must be a duration such as 90s, 15m or 7d, not {value!r}")
    if not least <= seconds <= _LONGEST_SECONDS:
        raise OptionError(
            f"{name} must be from {least:g} to {_LONGEST_SECONDS:g} seconds, not {value!r}"
        )
    return float(seconds)
