"""Warnings about values that are valid, and probably not what their owner meant.

They change no result. Each is logged once by the oracle or the selection that meets it.
"""

import logging
import re
import reprlib
import unicodedata
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from beam_csm.events.extraction.fields import Field, field_name
from beam_csm.events.values import printed_lists
from beam_csm.events.values.paths import Matches
from beam_csm.events.values.placeholders import PLACEHOLDER, is_placeholder

LOGGER = logging.getLogger(__name__)

_FIRST_VALUES_CHECKED = 2048
_THEN_ONE_IN = 256
_MOST_PARTS_REMEMBERED = 1024
_LONGEST_REMEMBERED = 100
_NULL_MARKERS = {"NULL", "null", "\\N", "<NA>", "#N/A", "N/A", "NaN", "nan"}
_ABOUT_FLAGS = (
    "takes fields of 0 and 1, and a 0 counts as an item just as a 1 does; if they say which items "
    "an event has, use feature-based, or list the items"
)
_LIKELY_SEPARATOR = re.compile(
    r"[^\s|] *(\|) *[^\s|]|\w([;\t\n、，；]) ?\w|\w(,)[^\W\d]|^#\w+( )#\w"
)
_NUMBERS_BY_COMMAS = re.compile(r"(?![0-9]{1,3}(,[0-9]{3})+$)[0-9]+(,[0-9]+){2,}")
# This finds quoted words in brackets, with anything around them, and Scala's collections.
_PRINTED_LIST = re.compile(r"""[\[{]\s*\\?['"]|^(?:List|Vector|Set|Seq)\(""")
# A spreadsheet prints a long number as 1.23457E+18, and pandas a column with a gap as 17.0.
_PRINTED_FLOAT = re.compile(r"-?[0-9]\.[0-9]+[eE]\+?[0-9]{2}|-?[0-9]+\.0")


def warn(field: Field, topic: str, message: str) -> None:
    name = field_name(field)
    log(f"field {name!r} {message}", name, topic)


def log(message: str, *topic: str) -> None:
    """Logs a warning, with the topic by which `each_once` knows its repeats."""
    LOGGER.warning("%s", message, extra={"topic": topic})


@contextmanager
def each_once(*left_out: tuple[str, ...]) -> Iterator[None]:
    """Drops the repeats that the workers of this process give, and the topics in `left_out`."""
    topics = set(left_out)

    def is_new(record: logging.LogRecord) -> bool:
        was_said = (topic := vars(record)["topic"]) in topics
        topics.add(topic)
        return not was_said

    LOGGER.addFilter(is_new)
    try:
        yield
    finally:
        LOGGER.removeFilter(is_new)


class FieldWarnings:
    """Watches one field: all of its first values, and a few of the later ones."""

    def __init__(self, field: Field) -> None:
        self._field, self._seen = field, 0
        self._warned_about: set[str] = set()
        self._places: dict[str, tuple[int, str]] = {}
        self._spellings: dict[str, str] = {}
        self._names: tuple[str, ...] | None = None

    def _sample(self, values: list[Any]) -> list[Any]:
        seen, self._seen = self._seen, self._seen + len(values)
        return (
            values if seen < _FIRST_VALUES_CHECKED else values[-seen % _THEN_ONE_IN :: _THEN_ONE_IN]
        )

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._warned_about:
            self._warned_about.add(topic)
            warn(self._field, topic, message)

    def about_items(self, values: list[Any], known: Container[str], *, may_be_lists: bool) -> None:
        """Warns of texts that look like a null or a list, unless they are in `known`."""
        for value in _flattened(self._sample(values)):
            is_several = type(value) is list and len(value) > 1
            if not (is_several and type(value[0]) is str):
                self._about_shape(value)
            if is_several and not _may_hold_a_null_marker(value):
                continue
            for item in value if isinstance(value, list) else [value]:
                if isinstance(item, str) and item in _NULL_MARKERS and item not in known:
                    self._warn(
                        "null",
                        f"has the text {item}, which counts as an item; if it stands for no "
                        "value, write it as null or as an empty cell, or give it a weight of 0",
                    )
            if may_be_lists and isinstance(value, str) and value not in known:
                self._about_separator(value)
            elif may_be_lists and isinstance(value, list) and len(value) == 1:
                self._about_brackets(value[0])

    def _about_shape(self, value: Any) -> None:
        if is_placeholder(value):
            self._warn("placeholder", f"has Debezium's {PLACEHOLDER}, for a column it did not send")
        elif type(value) is list and value and type(value[0]) is list:
            self._warn("nested", "has nested lists, all of whose entries count as items")
        elif type(value) is list and len(value) > 3 and all(map(_is_bit, value)):
            self._warn("flags", _ABOUT_FLAGS)

    def about_spelling(self, values: list[Any]) -> None:
        """Warns of two of the first texts that differ only in case, spaces or a final dot."""
        if self._seen >= _FIRST_VALUES_CHECKED or len(self._spellings) >= _MOST_PARTS_REMEMBERED:
            return
        for text in dict.fromkeys(v for v in values[:_MOST_PARTS_REMEMBERED] if type(v) is str):
            label = unicodedata.normalize("NFC", text)
            loose = unicodedata.normalize("NFKC", label).casefold().strip().removesuffix(".")
            if len(label) > _LONGEST_REMEMBERED:
                continue
            if (other := self._spellings.setdefault(loose, label)) != label:
                self._warn("case", f"has both {other!r} and {label!r}, which count as different")

    def about_ids(self, values: list[Any]) -> None:
        """Warns of an id that has been through a float, which holds only about 16 digits."""
        may_be_floats = set(map(type, values)) - {str, int}
        for value in values if may_be_floats else self._sample(values)[:_MOST_PARTS_REMEMBERED]:
            if _has_been_a_float(value):
                self._warn(
                    "float",
                    f"has the id {value}, which has been through a floating-point number and may "
                    "have lost digits, so different events may share an id and updates may miss; "
                    "export the ids as integers or as text",
                )
                return

    def _about_brackets(self, item: Any) -> None:
        if isinstance(item, str) and _PRINTED_LIST.search(item):
            shown = reprlib.repr(item)
            self._warn("list", f"has {shown}, which is no whole list, so it counts as one item")

    def _about_separator(self, text: str) -> None:
        if (entries := printed_lists.parse_list(text)) is not None:
            text = printed_lists.single_unquoted_entry(text, entries)
            if ", " not in text:  # Go prints [rain wind], and Spark one item as [high wind].
                self._compare_places(text[:_LONGEST_REMEMBERED], " ")
        elif _PRINTED_LIST.search(text):
            self._about_brackets(text)
            return
        if "split" in self._warned_about:
            return
        if found := _LIKELY_SEPARATOR.search(text):
            self._advise_split(text, "".join(filter(None, found.groups())))
        elif _NUMBERS_BY_COMMAS.fullmatch(text):
            self._advise_split(text, ",")
        else:
            self._compare_places(text[:_LONGEST_REMEMBERED], ", ")

    def _compare_places(self, text: str, separator: str) -> None:
        """Tells lists from names: an entry of a list moves about, and "Texas" is always second."""
        for place, part in enumerate(text.split(separator)):
            earlier_place, earlier_text = self._places.get(separator + part, (place, text))
            if earlier_place != place:
                self._advise_split(text if place else earlier_text, separator[0])
            elif len(self._places) < _MOST_PARTS_REMEMBERED:
                self._places[separator + part] = place, earlier_text

    def _advise_split(self, text: str, separator: str) -> None:
        self._warn(
            "split",
            f"has {reprlib.repr(text)}, which counts as one item; if it is several, give "
            f"{printed_lists.split_advice(separator)}",
        )

    def about_columns(self, columns: list[list[Any]]) -> None:
        """Warns if the fields that a pattern takes as items are really flags of 0 and 1."""
        if len(columns) > 2 and self._seen < _FIRST_VALUES_CHECKED:
            values = [value for column in columns for value in column if value is not None]
            if all(isinstance(v, int | float) for v in values) and set(values) == {0, 1}:
                self._warn("flags", _ABOUT_FLAGS)

    def about_matches(self, values: list[Any]) -> None:
        """A vector's entries line up by position, so every event must have the same fields."""
        for names in (tuple(v) for v in self._sample(values) if isinstance(v, Matches)):
            self._names = self._names or names
            if odd := set(names).symmetric_difference(self._names):
                self._warn(
                    "matches",
                    f"takes {min(odd)!r} in some events and not in others, so their vectors do "
                    "not line up",
                )


def _is_bit(value: Any) -> bool:
    return isinstance(value, int | float) and value in (0, 1)


def _has_been_a_float(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        return bool(abs(np.spacing(value)) > 1)  # From here on, not every integer can be held.
    return isinstance(value, str) and "." in value and bool(_PRINTED_FLOAT.fullmatch(value))


def _may_hold_a_null_marker(items: list[Any]) -> bool:
    try:
        return not _NULL_MARKERS.isdisjoint(items)
    except TypeError:  # An item cannot be hashed.
        return True


def _flattened(values: Iterable[Any]) -> Iterator[Any]:
    for value in values:
        yield from value.values() if isinstance(value, Matches) else [value]
