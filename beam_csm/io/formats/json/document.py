"""JSON whose records are not one a line: arrays of them, objects one after another, or both.

The file is never held whole, and a damaged record is skipped by matching its brackets.
"""

import json
import re
from collections.abc import Generator, Iterator
from typing import IO

from beam_csm.events.batch import EventBatch
from beam_csm.io.formats import base, text
from beam_csm.io.formats.base import Entry, Source, Split, Unreadable
from beam_csm.io.formats.json.record import parse_record
from beam_csm.limits import MAX_RECORD_BYTES

_SEPARATORS = re.compile(r"[\s,\ufeff]*")
# A string ends at the end of its line at the latest, so a lost quote spoils one record.
_STRING = r'"(?:[^"\\\n]++|\\.)*+"?'
_TOKEN = re.compile(_STRING + r"|[\[\]{}]")
_SCALAR_IN_ARRAY = re.compile(_STRING + r"|.[^,\]\n]*")
_SCALAR_IN_OBJECT = re.compile(_STRING + r"|.[^,}\n]*")
_REST_OF_LINE = re.compile(r".*")
_DECODER = json.JSONDecoder()


class _UnendingRecordError(Exception):
    """Holds the entry of a record that is over the limit, and whose end was not found."""


class _UnclosedError(Exception):
    """The file ends inside an array or an object of records."""


class _Scanner:
    """Finds records in a stream of text, of which it holds only a buffer."""

    def __init__(self, stream: IO[str]) -> None:
        self._stream, self._text, self._at = stream, "", 0
        self._scalar = _REST_OF_LINE
        self.line = 1

    def _refill(self) -> bool:
        unread = self._text[self._at :]
        more = self._stream.read(max(base.BATCH_BYTES, len(unread)))
        self._text, self._at = unread + more, 0
        return bool(more)

    def _advance(self, end: int) -> None:
        self.line += self._text.count("\n", self._at, end)
        self._at = end

    def _end_of(self, pattern: re.Pattern[str]) -> int:
        found = pattern.match(self._text, self._at)
        return found.end() if found else self._at

    def _next_character(self) -> str:
        """Skips spaces and commas, and returns the next character without taking it, or ""."""
        while True:
            self._advance(self._end_of(_SEPARATORS))
            if self._at < len(self._text) or not self._refill():
                return self._text[self._at : self._at + 1]

    def _end_by_brackets(self) -> int:
        """Where the value at hand ends, or the end of the buffer if it does not end there."""
        if self._text[self._at] not in "[{":
            return self._end_of(self._scalar)
        depth = 0
        for token in _TOKEN.finditer(self._text, self._at):
            depth += (token[0] in "[{") - (token[0] in "]}")
            if depth == 0:
                return token.end()
        return len(self._text)

    def _record_end(self) -> int:
        """Reads on until the text holds the whole record, or more than a record may have."""
        while (end := self._end_by_brackets()) == len(self._text):
            if end - self._at > MAX_RECORD_BYTES or not self._refill():
                return len(self._text)
        return end

    def _take_record(self) -> Entry:
        line, content = self.line, None
        try:
            if self._text[self._at] in "[{":
                content, end = _DECODER.raw_decode(self._text, self._at)
        except (ValueError, RecursionError):
            pass
        if content is None:
            end = self._record_end()
        record = self._text[self._at : end]
        self._advance(end)
        return Entry(parse_record(record, content), line, len(record))

    def _whole_record(self, scalar: re.Pattern[str]) -> Entry:
        """Takes the next value. `scalar` matches it if it is neither an array nor an object."""
        self._scalar = scalar
        entry = self._take_record()
        if entry.size > MAX_RECORD_BYTES and self._at == len(self._text):
            raise _UnendingRecordError(entry)
        return entry

    def _elements(self, closing: str) -> Iterator[None]:
        """Enters an array or an object, and stops at the start of each of its elements."""
        self._advance(self._at + 1)
        while (character := self._next_character()) != closing:
            if not character:
                raise _UnclosedError("array" if closing == "]" else "object")
            yield
        self._advance(self._at + 1)

    def _array(self) -> Iterator[Entry]:
        return (self._whole_record(_SCALAR_IN_ARRAY) for _ in self._elements("]"))

    def _records_at(self, path: str) -> Generator[Entry, None, list[str] | None]:
        """Yields the elements of the array at `path` in the object at hand.

        Returns None if there is such an array, and otherwise the names of the object's fields.
        """
        names: list[str] = []
        is_found = False
        for _ in self._elements("}"):
            names.append(name := str(self._whole_record(_SCALAR_IN_OBJECT).content))
            if self._next_character() == ":":
                self._advance(self._at + 1)
            if not (opening := self._next_character()):
                continue
            if opening == "[" and name == path:
                yield from self._array()
                is_found = True
            elif opening == "{" and path.startswith(f"{name}."):
                is_found |= (yield from self._records_at(path.removeprefix(f"{name}."))) is None
            else:
                self._whole_record(_SCALAR_IN_OBJECT)
        return None if is_found else names

    def _records_in_object(self, path: str) -> Iterator[Entry]:
        line = self.line
        if (names := (yield from self._records_at(path))) is not None:
            reason = f"the object has no list at {path!r}; it has: {', '.join(names[:30])[:1000]}"
            yield Entry(Unreadable("", reason, records=0), line)

    def entries(self, path: str | None) -> Iterator[Entry]:
        """All records of the file. With `path`, those of the array at that path in each object."""
        try:
            while character := self._next_character():
                if character == "[":
                    yield from self._array()
                elif character == "{" and path:
                    yield from self._records_in_object(path)
                else:
                    yield self._whole_record(_REST_OF_LINE)
        except _UnendingRecordError as error:
            yield error.args[0]
            reason = "the rest of the file was not read: the record before it has no end"
            yield Entry(Unreadable("", reason, records=0), self.line)
        except _UnclosedError as error:
            reason = f"the {error} has no closing bracket, so the file may be cut short"
            yield Entry(Unreadable("", reason, records=0), self.line)


def split(source: Source) -> Iterator[Split]:
    """The file is one split, since a record's start cannot be told from the middle."""
    yield Split(source)


def read(split: Split) -> Iterator[EventBatch]:
    with text.open_text(split.source) as (stream, content):
        scanner = _Scanner(stream)
        yield from base.in_batches(split.source, scanner.entries(split.source.records))
        yield from base.in_batches(split.source, content.damage(scanner.line))
