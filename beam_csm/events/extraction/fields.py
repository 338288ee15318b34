"""Reading one field from many events.

Readers here never raise on a bad event. They note the first reason under the event's index in
`problems` and put a placeholder in its place, so that all columns stay aligned.
"""

import math
import numbers
import reprlib
import unicodedata
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from operator import countOf, itemgetter
from typing import Any, TypeAlias, TypeVar

from beam_csm.errors import describe
from beam_csm.events.tables.base import Table
from beam_csm.events.values import paths
from beam_csm.events.values.serialization import printed
from beam_csm.events.values.unreadable import UnreadableError
from beam_csm.events.values.wrappers import unwrap
from beam_csm.limits import MAX_MAGNITUDE

Field: TypeAlias = str | Callable[[Any], Any]
"""A name, a dotted path, a pattern with `*` in it, or a function of the event."""
Problems: TypeAlias = dict[int, str]
"""The reason for rejecting each bad event, by the event's index in its batch."""
T = TypeVar("T")

_MOST_PATHS_SUGGESTED = 3


class BadValueError(ValueError):
    """A field's value cannot be used. The message completes "field 'name' ..."."""


class Compound:
    """An id or a key that is made of several fields. Its value is the tuple of theirs."""

    def __init__(self, parts: Sequence[Field]) -> None:
        self.parts, self.__name__ = parts, str(list(map(field_name, parts)))

    def __call__(self, event: Any) -> Any:
        return read([event], self, {})[0]


def listed(given: Field | Sequence[Field] | None) -> list[Field]:
    """The fields of an option that may have none, one or several."""
    return [given] if isinstance(given, str) or callable(given) else list(given or ())


def field_name(field: Field) -> str:
    return field if isinstance(field, str) else getattr(field, "__name__", type(field).__name__)


def read(
    events: Sequence[Any], field: Field, problems: Problems, *, required: bool = True
) -> list[Any]:
    """Returns the field's value in each event, or None where it is absent."""
    if isinstance(field, str) and isinstance(events, Table):
        if (column := events.column(field)) is not None:
            return column
        if not required and events.lacks(field):
            return [None] * len(events)
    elif isinstance(field, str) and countOf(map(type, events), dict) == len(events):
        try:
            return list(map(itemgetter(field), events))
        except KeyError:
            if not required and "." not in field:
                return [event.get(field) for event in events]
    elif isinstance(field, Compound):
        columns = [read(events, part, problems, required=required) for part in field.parts]
        return list(zip(*columns, strict=True))
    return _read_each(events, field, paths.lookup, problems, required)


def read_matches(
    events: Sequence[Any], field: Field, problems: Problems, *, required: bool = True
) -> list[Any]:
    """Works like `read`, but a pattern such as `pixel_*` gives each event's `Matches`."""
    if paths.is_pattern(field):
        return _read_each(events, field, paths.lookup_pattern, problems, required)
    return read(events, field, problems, required=required)


def _read_each(
    events: Sequence[Any],
    field: Field,
    lookup: Callable[[Any, str], Any],
    problems: Problems,
    required: bool,
) -> list[Any]:
    rows = (
        events.narrowed(field) if isinstance(events, Table) and isinstance(field, str) else events
    )
    values = []
    for index, event in enumerate(rows):
        try:
            value = lookup(event, field) if isinstance(field, str) else field(event)
            if value is paths.ABSENT and required and index not in problems:
                problems[index] = paths.why_missing(event, field_name(field))
        except Exception as error:
            problems.setdefault(index, _failure(field, error))
            value = None
        values.append(None if value is paths.ABSENT else value)
    return values


def convert_each(
    values: Sequence[Any], convert: Callable[[Any], T], filler: T, field: Field, problems: Problems
) -> list[T]:
    """Applies `convert`, with `filler` in place of each value that it refuses."""
    converted = []
    for index, value in enumerate(values):
        try:
            converted.append(convert(value))
        except BadValueError as error:
            problems.setdefault(
                index, f"field {field_name(field)!r} {error}{_suggested_paths(field, value)}"
            )
            converted.append(filler)
        except Exception as error:  # A value of a user's type can fail in any way.
            problems.setdefault(index, _failure(field, error))
            converted.append(filler)
    return converted


def _failure(field: Field, error: Exception) -> str:
    if isinstance(error, MemoryError):  # That is not the event's fault.
        raise error
    if isinstance(error, UnreadableError):
        return f"field {field_name(field)!r}: {error}"
    return f"field {field_name(field)!r} raised {describe(error)}"


def _suggested_paths(field: Field, value: Any) -> str:
    """Names the fields inside an object that was refused, since one of them may be meant."""
    if not isinstance(field, str) or paths.is_pattern(field):
        return ""
    inner = [f"{field}.{path}" for path in islice(paths.inner_paths(value), _MOST_PATHS_SUGGESTED)]
    return f"; a path can go on to {', '.join(inner)}" if inner else ""


def unexpected(value: Any, expected: str) -> BadValueError:
    """Makes the error for a value that is not of the expected kind."""
    if value is ...:
        return BadValueError(
            "was cut short with '...' when it was printed, so entries are lost; write it in full, "
            "for example with numpy's tolist()"
        )
    return BadValueError(f"is {'null' if value is None else reprlib.repr(value)}, not {expected}")


def as_text(value: Any) -> str:
    """Writes an id, key or item as text. 7, 7.0 and "7" agree, as do equivalent Unicode forms."""
    if isinstance(value, str):
        if value.isascii():
            return str(value)
        try:
            value.encode()
        except UnicodeEncodeError:
            raise unexpected(value, "valid Unicode") from None
        return unicodedata.normalize("NFC", value)
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real | Decimal):
        number = as_number(value)
        return str(int(value)) if number.is_integer() else repr(number)  # type: ignore[arg-type]
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, uuid.UUID):
        return str(value)
    if hasattr(value, "isoformat"):
        return str(value.isoformat())
    if (inner := unwrap(value)) is not value:
        return as_text(inner)
    raise unexpected(value, "text or a number")


def as_number(value: Any) -> float:
    """Reads a finite number, which may be written as text."""
    try:
        if isinstance(value, str) and "_" in value:  # float() reads "1_0" as 10.
            raise ValueError
        number = float(value)
    except (TypeError, ValueError):
        if (inner := unwrap(value)) is not value:
            return as_number(inner)
        raise unexpected(value, "a number") from None
    except OverflowError:
        number = math.inf
    if math.isnan(number):
        raise BadValueError("is NaN, not a number")
    if abs(number) > MAX_MAGNITUDE:
        raise BadValueError(f"is {number}, beyond the limit of ±{MAX_MAGNITUDE}")
    return number


def as_non_negative(value: Any) -> float:
    number = as_number(value)
    if number < 0:
        raise BadValueError(f"is negative ({number})")
    return number


def texts(
    values: list[Any], field: Field, problems: Problems, convert: Callable[[Any], str] = as_text
) -> list[str]:
    """Writes each value as text, quickly if all are ASCII or all are integers."""
    if countOf(map(type, values), str) == len(values) and "".join(values).isascii():
        return values
    if countOf(map(type, values), int) == len(values):
        with suppress(TypeError):
            return printed(values)
    return convert_each(values, convert, "", field, problems)


def read_texts(events: Sequence[Any], field: Field, problems: Problems) -> list[str]:
    """Each event's value of a required field, as text."""
    return texts(read(events, field, problems), field, problems)
