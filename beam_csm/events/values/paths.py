"""Finds a field in one event by its name, dotted path or pattern, or explains why it is missing."""

import difflib
import re
import reprlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from beam_csm.events.values import printed_lists
from beam_csm.events.values.serialization import fields_of
from beam_csm.events.values.wrappers import unwrap

ABSENT: Any = object()
"""The result for a field that an event does not have, as opposed to one that is null."""

_MOST_FIELDS_LISTED = 30
_MOST_PATHS_COMPARED = 1000
_DIGITS = re.compile(r"([0-9]{1,100})")


class Matches(dict[str, Any]):
    """The values that a pattern finds in one event, by name and in the event's own order."""

    def in_name_order(self) -> list[Any]:
        """The values, with their names sorted as `matching` sorts them."""
        return list(map(self.__getitem__, _sorted(tuple(self))))


def _child(parent: Any, name: str) -> Any:
    if isinstance(parent, Mapping):
        return parent[name] if name in parent else ABSENT  # noqa: SIM401 (a field may be `get`)
    if isinstance(parent, list | tuple | np.ndarray) and name.isdecimal():
        return parent[int(name)] if int(name) < len(parent) else ABSENT
    found = getattr(parent, name, ABSENT)
    return ABSENT if callable(found) else found


def _is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list) or type(value) is tuple


def _contents(value: Any) -> Any:
    """What a text or a wrapper holds, for a path that goes on into it."""
    if isinstance(value, str) and (parsed := printed_lists.parse(value)) is not None:
        return parsed
    return unwrap(value)


def lookup(event: Any, path: str) -> Any:
    """The value at the path, or `ABSENT`. A name may itself hold dots."""
    found, dot = _child(event, path), -1
    while found is ABSENT and (dot := path.find(".", dot + 1)) >= 0:
        if (parent := _child(event, path[:dot])) is not ABSENT:
            found = _inside(parent, path[dot + 1 :])
    return found


def _inside(parent: Any, path: str) -> Any:
    """Follows the rest of a path. In a null it finds null, and in a list it tries each entry."""
    if parent is None or parent is ...:
        return parent
    if _is_list(parent) and not path.partition(".")[0].isdecimal():
        return _gathered([_inside(entry, path) for entry in parent])
    found = lookup(parent, path)
    if found is ABSENT and (opened := _contents(parent)) is not parent:
        return _inside(opened, path)
    return found


def _gathered(found: list[Any]) -> Any:
    """Joins what a path found in the entries of a list into one flat list."""
    if found and all(value is ABSENT for value in found):
        return ABSENT
    flat: list[Any] = []
    for value in found:
        flat.extend(value if _is_list(value) else [None if value is ABSENT else value])
    return flat


def is_pattern(field: object) -> bool:
    return isinstance(field, str) and "*" in field


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """The names that a pattern matches, sorted as people count: pixel_2 comes before pixel_10.

    The order of an event's own fields would not do, since it can differ between events.
    """
    return list(_sorted(_matching(pattern, tuple(names)))) if is_pattern(pattern) else []


@lru_cache(maxsize=64)
def _matching(pattern: str, names: tuple[str, ...]) -> tuple[str, ...]:
    if pattern in names:  # A name may have a star in it, as count(*) does.
        return (pattern,)
    glob = re.sub(r"([?\[])", r"[\1]", pattern)  # Only the star is special.
    return tuple(name for name in names if fnmatchcase(str(name), glob))


@lru_cache(maxsize=64)
def _sorted(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(sorted(names, key=_natural_sort_key))


def _natural_sort_key(name: str) -> tuple[list[Any], str]:
    parts = _DIGITS.split(str(name))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(name)


def lookup_pattern(event: Any, pattern: str) -> Any:
    """Returns the `Matches` of a pattern or `ABSENT`, or the value of a field with this very name.

    `a.b_*` looks inside `a`. In an event that is a bare list, array, text or number, `*` is the
    event itself.
    """
    if (found := lookup(event, pattern)) is not ABSENT:
        return found
    if pattern == "*" and (_is_list(event) or isinstance(event, str | int | float | np.number)):
        return event
    fields = fields_of(event) or {}
    if names := _matching(pattern, tuple(fields)):
        return Matches(zip(map(str, names), map(fields.__getitem__, names), strict=True))
    head, _, last = pattern.rpartition(".")
    fields = (fields_of(_contents(lookup(event, head))) if head else None) or {}
    names = _matching(last, tuple(fields))
    return Matches({f"{head}.{name}": fields[name] for name in names}) or ABSENT


def inner_paths(value: Any) -> Iterator[str]:
    """The paths into a value, shortest first. A list's first entry stands for all."""
    pending = deque([("", value)])
    while pending:
        prefix, value = pending.popleft()
        for name, inner in (fields_of(_first_entry(value)) or {}).items():
            yield f"{prefix}{name}"
            if isinstance(inner, dict | list | tuple):
                pending.append((f"{prefix}{name}.", inner))


def _first_entry(value: Any) -> Any:
    return value[0] if _is_list(value) and len(value) else value


def why_missing(event: Any, path: str) -> str:
    """Names the step of the path that fails, and what is there."""
    if event is None:
        return f"the record is null, like the tombstone after a delete, so it has no {path!r}"
    if fields_of(event) is None:
        kind = type(event).__name__
        return f"missing field {path!r}: the event is of type {kind}, with no fields"
    steps = path.split(".")
    for count in reversed(range(len(steps))):
        reached = ".".join(steps[:count])
        if (value := lookup(event, reached) if count else event) is not ABSENT:
            break
    hint = _hint(path, tuple(islice(inner_paths(event), _MOST_PATHS_COMPARED)))
    if not reached:
        return f"missing field {path!r}{hint}; the event has: {_names(event)}"
    step, opened = steps[count], value if isinstance(value, Mapping) else _contents(value)
    if fields_of(_first_entry(opened)) is None or (step.isdecimal() and _is_list(opened)):
        there = f"it is {reprlib.repr(value)}"
    else:
        there = f"it has: {_names(_first_entry(opened))}"
    return f"missing field {path!r}{hint}; the event has no {step!r} in {reached!r}, where {there}"


def _names(value: Any) -> str:
    names = list(map(str, islice(fields_of(value) or (), _MOST_FIELDS_LISTED + 1)))
    names[_MOST_FIELDS_LISTED:] = ["..."] * (len(names) > _MOST_FIELDS_LISTED)
    return ", ".join(names) or "no fields"


@lru_cache(maxsize=64)  # A misspelt name is missing from every event.
def _hint(path: str, known: tuple[str, ...]) -> str:
    last = path.rpartition(".")[2]
    elsewhere = [other for other in known if other.rpartition(".")[2] == last]
    close = difflib.get_close_matches(path, elsewhere, n=1, cutoff=0)
    close = close or difflib.get_close_matches(path, known, n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""
