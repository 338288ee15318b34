"""JSON Lines that are a table: each line has the same fields in the same order, and none is nested.

Most logs are like that, and a selection reads few of their fields. So a kernel checks the text and
finds the values, and only the columns that are asked for become Python's objects.
"""

import re
from operator import itemgetter
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from beam_csm.events.columns import Column, Integers
from beam_csm.events.tables.named_columns import NamedColumns
from beam_csm.jit.kernels import kernel
from beam_csm.limits import MAX_RECORD_BYTES

FEWEST_BYTES = 2**17
"""A smaller text is parsed in less time than it takes to load the kernels."""

_Bytes = NDArray[np.uint8]
_Spans = NDArray[np.int32]
_FIELD = re.compile(rb'([{,] ?"[^"\\]*": ?)(?:"(?:[^"\\]|\\.)*"|[-+.\w]+)')
_QUOTE, _BACKSLASH, _COMMA, _MINUS, _PLUS, _POINT, _ZERO, _NINE, _SPACE, _E, _U = b'"\\,-+.09 eu'
_LOWER_CASE = 0x20
_MOST_DIGITS = 18  # orjson would round a longer integer.
_ESCAPED, _HEXADECIMAL, _SURROGATE = (
    np.isin(np.arange(256), list(each)) for each in (b'"\\/bfnrt', b"0123456789abcdefABCDEF", b"dD")
)
_WORDS = Column.of_bytes([b"true", b"false", b"null"])


class JsonTable(NamedColumns):
    """It means just what the list of its rows means."""

    def __init__(self, text: bytes, names: list[str], spans: _Spans) -> None:
        """`spans[line, field]` has the start and the end of that value in the text."""
        super().__init__(text, names, len(spans))
        self._spans = spans
        self._rows_once_parsed: list[Any] = []  # These two are shared with its ranges.
        self._columns: dict[int, list[Any]] = {}

    def _array_at(self, place: int) -> list[Any]:
        if self._rows_once_parsed:
            return list(map(itemgetter(self._names[place]), self.rows()))
        if place not in self._columns:
            text = _as_array(np.frombuffer(self._data, np.uint8), self._spans, place)
            self._columns[place] = orjson.loads(text.data)
        return self._columns[place][self._start : self._stop]

    def rows(self) -> list[Any]:
        if not self._rows_once_parsed and len(self) == 1:
            (start, _), (_, end) = self._spans[self._start, [0, -1]].tolist()
            return [orjson.loads(self._data[self._data.rfind(b"\n", 0, start) + 1 : end + 1])]
        if not self._rows_once_parsed:
            self._rows_once_parsed += parse_as_array(self._data)
        return self._rows_once_parsed[self._start : self._stop]


def parse_as_array(lines: bytes) -> Any:
    """The line ends stay in the text, so that no string can span two lines."""
    return orjson.loads(b"[%b]" % lines[:-1].replace(b"\n", b",\n"))


def as_table(text: bytes) -> JsonTable | None:
    """Returns None unless every line is valid, and is laid out just as the first is."""
    if not FEWEST_BYTES <= len(text) <= MAX_RECORD_BYTES or not text.endswith(b"\n"):
        return None
    first = text[: text.index(b"\n") + 1]
    if first.count(b"{") > 1 or b"[" in first:
        return None
    try:
        names = list(
            orjson.loads(first if text.isascii() else text.decode()[: len(first.decode())])
        )
    except (TypeError, ValueError):
        return None
    labels = _FIELD.findall(first)
    if not names or len(labels) != len(names):
        return None
    layout = Column.of_bytes([*labels, b"}\r\n" if first.endswith(b"\r\n") else b"}\n"])
    if (lines := text.count(b"\n")) * len(layout.values) > len(text):
        return None
    spans = np.empty((lines, len(names), 2), np.int32)
    is_table = _find_values(np.frombuffer(text, np.uint8), *layout, *_WORDS, spans)
    return JsonTable(text, names, spans) if is_table else None


@kernel
def _find_values(
    text: _Bytes,
    label_offsets: Integers,
    labels: _Bytes,
    word_offsets: Integers,
    words: _Bytes,
    spans: _Spans,
) -> bool:
    """Fills in `spans`. A line end stops every scan, so none runs past the end of the text."""
    at, fields = 0, spans.shape[1]
    for line in range(len(spans)):
        for field in range(fields + 1):
            at = _past(text, at, labels, label_offsets[field], label_offsets[field + 1])
            if at < 0:
                return False
            if field == fields:
                break
            start = at
            at = _past_string(text, at) if text[at] == _QUOTE else _past_number(text, at)
            for word in range(len(word_offsets) - 1 if at < 0 else 0):
                at = max(at, _past(text, start, words, word_offsets[word], word_offsets[word + 1]))
            if at < 0:
                return False
            spans[line, field, 0], spans[line, field, 1] = start, at
    return True


@kernel
def _past(text: _Bytes, at: int, expected: _Bytes, start: int, stop: int) -> int:
    """This and the next functions return where what they expect ends, or −1 if it is not there."""
    for place in range(start, stop):
        if text[at + place - start] != expected[place]:
            return -1
    return at + stop - start


@kernel
def _past_string(text: _Bytes, at: int) -> int:
    at += 1
    while text[at] != _QUOTE:
        if text[at] < _SPACE:
            return -1
        if text[at] == _BACKSLASH:
            at += 1
            if text[at] != _U and not _ESCAPED[text[at]]:
                return -1
            for digit in range(1, 5 if text[at] == _U else 0):
                if not _HEXADECIMAL[text[at + digit]] or _SURROGATE[text[at + 1]]:
                    return -1
        at += 1
    return at + 1


@kernel
def _past_number(text: _Bytes, at: int) -> int:
    at += text[at] == _MINUS
    at = _past_digits(text, at, 1 if text[at] == _ZERO else _MOST_DIGITS)
    if at >= 0 and text[at] == _POINT:
        at = _past_digits(text, at + 1, 2 * _MOST_DIGITS)
    if at >= 0 and text[at] | _LOWER_CASE == _E:  # A longer exponent could overflow.
        at = _past_digits(text, at + 1 + (text[at + 1] == _MINUS or text[at + 1] == _PLUS), 2)
    return at


@kernel
def _past_digits(text: _Bytes, at: int, most: int) -> int:
    end = at
    while _ZERO <= text[end] <= _NINE:
        end += 1
    return end if 0 < end - at <= most else -1


@kernel
def _as_array(text: _Bytes, spans: _Spans, field: int) -> _Bytes:
    """One field's values as the text of a JSON array."""
    array, size = np.empty(len(text), np.uint8), 0
    for line in range(len(spans)):
        array[size] = _COMMA
        start, end = spans[line, field, 0], spans[line, field, 1]
        for place in range(start, end):
            array[size + 1 + place - start] = text[place]
        size += 1 + end - start
    array[0], array[size] = ord("["), ord("]")
    return array[: size + 1]
