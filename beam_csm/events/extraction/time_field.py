"""Reads a field of times, and warns if its numbers look like dates of another kind."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from beam_csm.events.columns import Integers
from beam_csm.events.extraction import field_warnings, fields
from beam_csm.events.extraction.fields import BadValueError, Field, Problems
from beam_csm.events.extraction.times import NO_TIME, read_times
from beam_csm.events.values.wrappers import unwrap

_YEAR, _MONTH, _DAY = r"(19|20)\d\d", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"
_HOUR, _FRACTION = r"([01]\d|2[0-3])", r"(\.\d+)?"
_DATE_LAYOUTS = [
    (re.compile(pattern), layout, time_format)
    for pattern, layout, time_format in (
        (rf"{_YEAR}\.{_MONTH}", "YYYY.MM", "%Y.%m"),
        (rf"(18|19|20)\d\d{_FRACTION}", "years", "%Y"),
        (rf"[12]\d{{4}}{_FRACTION}", "days since 1970", "days"),
        (rf"[345]\d{{4}}{_FRACTION}", "spreadsheet dates", "excel"),
        (_YEAR + _MONTH, "YYYYMM", "%Y%m"),
        (rf"\d\d{_MONTH}{_DAY}", "YYMMDD", "%y%m%d"),
        (rf"{_YEAR}[0-3]\d\d", "years and their days", "%Y%j"),
        (_YEAR + _MONTH + _DAY, "YYYYMMDD", "%Y%m%d"),
        (_DAY + _MONTH + _YEAR, "DDMMYYYY", "%d%m%Y"),
        (_MONTH + _DAY + _YEAR, "MMDDYYYY", "%m%d%Y"),
        (_YEAR + _MONTH + _DAY + _HOUR, "YYYYMMDDhh", "%Y%m%d%H"),
        (rf"{_YEAR}{_MONTH}{_DAY}{_HOUR}[0-5]\d", "YYYYMMDDhhmm", "%Y%m%d%H%M"),
        (rf"([1-9]|[12]\d|3[01])\.{_MONTH}", "days and months", "%d.%m"),
    )
]
_MOST_VALUES_CHECKED = 256
MARCH_1973_MICROS = 10**14  # A number of up to 8 digits, read as seconds, gives an earlier time.


class TimeField:
    """Reads times, and checks the first ones and the first that fall before March 1973.

    A date that was written as a number, such as 20240131, is read as such an early time.
    """

    def __init__(self, field: Field, time_format: str | None) -> None:
        self._field, self._time_format = field, time_format
        self._is_first, self._is_settled = True, time_format is not None

    def read(self, events: Sequence[Any], problems: Problems) -> Integers:
        times = read_times(events, self._field, problems, self._time_format)
        if not self._is_settled:
            self._check(events, times)
        return times

    def _check(self, events: Sequence[Any], times: Integers) -> None:
        if not self._is_first and len(times) == 1 and times.item() >= MARCH_1973_MICROS:
            return  # This spares `Selector.add` the work on arrays below.
        has_time = times != NO_TIME
        is_early = has_time & (np.abs(times) < MARCH_1973_MICROS)
        if is_early.any():
            self._is_settled = self._warn_if_dates(events, is_early.nonzero()[0])
        elif self._is_first and has_time.any():
            self._is_first = False
            self._warn_if_dates(events, has_time.nonzero()[0])

    def _warn_if_dates(self, events: Sequence[Any], rows: Integers) -> bool:
        """Warns if most numbers look like dates. Returns whether the rows held any numbers."""
        values, numbers = fields.read(events, self._field, {}), []
        for value in (
            values[row] for row in rows[:: len(rows) // _MOST_VALUES_CHECKED + 1].tolist()
        ):
            with suppress(BadValueError):
                if fields.as_number(value):  # 0 often stands for no time.
                    numbers.append(fields.as_text(unwrap(value)).strip())
        alike = [list(filter(pattern.fullmatch, numbers)) for pattern, _, _ in _DATE_LAYOUTS]
        most = max(alike, key=len)
        if 2 * len(most) > len(numbers):
            _, layout, time_format = _DATE_LAYOUTS[alike.index(most)]
            field_warnings.warn(
                self._field,
                "time",
                f"is read as time since 1970, though numbers such as {most[0]} look like {layout}. "
                f"Say which they are with --time-format (time_format=): {time_format!r}, or "
                f"{'milliseconds' if float(most[0]) >= 1e11 else 'seconds'!r}",
            )
        return bool(numbers)
