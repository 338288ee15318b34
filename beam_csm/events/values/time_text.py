"""Times that are not written in ISO 8601, and can still mean only one moment.

dateutil is not used, because it guesses: it fills in a missing year, picks an order for 01/02/03,
drops a zone that it does not know, and turns the sign of JavaScript's GMT+0100 round.
"""

import datetime as dt
import re
import zoneinfo
from functools import lru_cache

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, None)
}
# Names that several zones share, such as IST and BST, are left out.
_ZONES_BY_HOURS = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "MDT",
    -5: "EST CDT",
    -4: "EDT",
    0: "Z UT UTC GMT WET",
    1: "CET WEST",
    2: "CEST EET",
    3: "EEST MSK",
    8: "HKT SGT AWST",
    9: "JST KST",
    10: "AEST",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_HOURS = {name: hours for hours, names in _ZONES_BY_HOURS.items() for name in names.split()}
_LONGEST = 200

_CLOCK = re.compile(
    r"""(?:(?<=\d)T|\bat\ |(?<!\d))
    (?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?)?(?![\d:])
    (?:\ ?(?P<half>[ap])\.?m\b\.?)?
    (?:\ ?(?:GMT|UTC)?(?P<offset>[+-]\d\d?(?::?[0-5]\d)?)(?!\d)(?:\ [+-]\d+)?)?
    (?:\ ?\[?(?P<zone>[a-z][\w/+-]*)\]?)?
    (?:\ \([^()]*\)|\ m=[+-][\d.]+)?  # JavaScript's comment, or Go's monotonic clock
    """,
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)(s|rs?|(s|nes|rs|ur)?day)?\b")
_DATE_PARTS = re.compile(r"(\d+)(?:st|nd|rd|th)?|([^\s,./:\-\d年月日]+)", re.ASCII)
_RFC_2822 = re.compile(r"(\w{3}, )?\d\d? \w{3} \d{4} ")
_YEAR_LAST = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)\b(.*)")
# RFC 822 and RFC 850 fix the order, and RFC 2822 the century.
_SHORT_YEAR = re.compile(r"^((?:[A-Za-z]+, )?\d\d?[ -][A-Za-z]{3}[ -])(\d\d)(?= \d\d:[\d:]+ \S)")
# Photographs, file names and Db2 put other characters between the parts of a time.
_ODD_SEPARATORS = re.compile(
    r"^(\d{4})[-:](\d\d)[-:](\d\d)(?:[ _T]|-(?=\d\d\.))(\d\d)([-.:])(\d\d)\5(\d\d)"
)
_ZONE_NAME = re.compile(rf"\b({'|'.join(_HOURS)})\b")
_NANOSECONDS = re.compile(r"([.,]\d{6})\d+")


class UnclearZoneError(ValueError):
    """The message is the zone's name."""


def parse(text: str) -> dt.datetime:
    """Reads a time whose four-digit year comes first or has an English month. Raises ValueError."""
    if len(text) > _LONGEST:
        raise ValueError("too long for a time")
    text = " ".join(text.split()).replace("Z[", "+00[")  # Java names the region after the offset.
    if text.startswith("[") and text.endswith("]"):  # A web server's log has brackets.
        text = text[1:-1]
    text = _SHORT_YEAR.sub(
        lambda found: f"{found[1]}{20 if found[2] < '50' else 19}{found[2]}", text
    )
    text = _ODD_SEPARATORS.sub(r"\1-\2-\3 \4:\6:\7", text)
    if not (clock := _CLOCK.search(text)):
        return _date(text)
    day = _date(f"{text[: clock.start()]} {text[clock.end() :]}")
    hour, minute, second, fraction, half, offset, zone = clock.groups("")
    is_midnight = (hour, minute) == ("24", "00") and not int(second + fraction or 0)
    if int(hour) > (12 if half else 23 + is_midnight):
        raise ValueError("no such hour")
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    seconds = 3600 * hours + 60 * int(minute) + int(second or 0)
    moment = day + dt.timedelta(0, seconds, int(fraction[:6].ljust(6, "0")))
    if zone == "CST" and not offset and _RFC_2822.match(text):  # Elsewhere it may be China's.
        offset = "-06"
    return moment.replace(tzinfo=_zone(offset, zone))


@lru_cache(maxsize=1024)
def _date(text: str) -> dt.datetime:
    parts = [number or word for number, word in _DATE_PARTS.findall(_WEEKDAY.sub("", text.lower()))]
    numbers = [part for part in parts if part.isdecimal()]
    words = [part for part in parts if not part.isdecimal() and part != "of"]
    match numbers, words:
        case [year, month, day], [] if len(year) == 4:
            return dt.datetime(int(year), int(month), int(day))
        case [compact], [] if len(compact) == 8 and compact.startswith(("19", "20")):
            return dt.datetime.fromisoformat(compact)
        case [_, _], [month] if month in _MONTH_NUMBERS:
            day, year = sorted(numbers, key=len)
            if len(year) == 4 and len(day) <= 2:
                return dt.datetime(int(year), _MONTH_NUMBERS[month], int(day))
    raise ValueError("not one certain date")


@lru_cache(maxsize=256)
def _zone(offset: str, name: str) -> dt.tzinfo:
    if offset:
        digits = offset[1:].replace(":", "")
        hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "0")
        size = dt.timedelta(hours=int(hours), minutes=int(minutes))
        return dt.timezone(-size if offset[0] == "-" else size)
    if not name or name.upper() in _HOURS:
        return dt.timezone(dt.timedelta(hours=_HOURS.get(name.upper(), 0)))
    if "/" in name and name in _regions():
        return zoneinfo.ZoneInfo(name)
    raise UnclearZoneError(name)


@lru_cache(maxsize=1)
def _regions() -> set[str]:
    return zoneinfo.available_timezones()


def parse_as(text: str, time_format: str) -> dt.datetime:
    """Works like `strptime`, but takes nanoseconds, and reads %Z alike on every machine."""
    if "%f" in time_format:
        text = _NANOSECONDS.sub(r"\1", text)
    if "%Z" in time_format and "%z" not in time_format:
        text = _ZONE_NAME.sub(lambda name: f"{_HOURS[name[0]]:+03}00", text)
        time_format = time_format.replace("%Z", "%z")
    return dt.datetime.strptime(text, time_format)


def likely_formats(text: str) -> list[str]:
    """For a date such as 01/02/2024, the formats that read it, day first and month first."""
    if len(text) > _LONGEST or not (found := _YEAR_LAST.fullmatch(text)):
        return []
    first, mark, second, year, clock = found.groups()
    hour = "%I" if re.search("[AP]M", clock, re.IGNORECASE) else "%H"
    for spelling, code in (
        (r"[+-]\d\d:?\d\d$", "%z"),
        (r"\d\d?:\d\d", f"{hour}:%M"),
        (r":\d\d", ":%S"),
        (r"(?<=%S[.,])\d+", "%f"),
        (r"[AaPp][Mm]", "%p"),
    ):
        clock = re.sub(spelling, code, clock, count=1)
    orders = [("%d", "%m")] * (int(second) <= 12) + [("%m", "%d")] * (int(first) <= 12)
    return [mark.join([*order, "%Y" if len(year) == 4 else "%y"]) + clock for order in orders]
