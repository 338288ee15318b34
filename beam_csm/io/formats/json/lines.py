"""JSON Lines. A line that cannot be read is rejected alone."""

import codecs
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
import orjson

from beam_csm.events.batch import EventBatch
from beam_csm.io import files, json_values
from beam_csm.io.formats import base, text
from beam_csm.io.formats.base import Entry, Source, Split
from beam_csm.io.formats.json.record import parse_record, too_large
from beam_csm.io.formats.json.table import as_table, parse_as_array
from beam_csm.limits import MAX_NESTING, MAX_RECORD_BYTES

_OBJECT_BOUNDARY = re.compile(rb"\}[ \t]*(\xef\xbb\xbf)?\{")
_NEXT_OBJECT = re.compile(r"[\s\ufeff]*(?=\{)")
_SURE_OBJECT_BOUNDARY = re.compile(r'\}(?=\{"\w)')
_DECODER = json.JSONDecoder()


def records_in(line: bytes) -> list[bytes]:
    """Splits a line into its records, of which there is usually one.

    Kinesis Firehose, and `cat` of files with no last line end, put several objects on a line.
    """
    # A line over the limit was cut short, so it is not split.
    if len(line) > MAX_RECORD_BYTES or not _OBJECT_BOUNDARY.search(line):
        return [line]
    whole, records, end = line.decode(errors="surrogateescape"), [], 0
    while gap := _NEXT_OBJECT.match(whole, end):
        try:
            end = _DECODER.raw_decode(whole, gap.end())[1]
        except (ValueError, RecursionError):  # A torn object ends where two others meet.
            boundary = _SURE_OBJECT_BOUNDARY.search(whole, gap.end())
            end = boundary.end() if boundary else len(whole)
        records.append(whole[gap.end() : end])
    parts = filter(None, (*records, whole[end:].strip()))
    return [part.encode(errors="surrogateescape") for part in parts]


def _count_flat_lines(chunk: bytes) -> int:
    """The number of lines if all are *flat*, and otherwise 0.

    A flat line is within the limits and has braces only at its two ends. It is therefore exactly
    one record, good or bad, whatever its neighbours are.
    """
    if not chunk.endswith(b"\n") or b"\r" in chunk or len(chunk) > MAX_RECORD_BYTES:
        return 0
    data = np.frombuffer(chunk, np.uint8)
    ends = np.flatnonzero(data == ord("\n"))
    for brace, places in (("{", np.append(0, ends[:-1] + 1)), ("}", ends - 1)):
        is_brace = data == ord(brace)
        if np.count_nonzero(is_brace) != len(ends) or not is_brace[places].all():
            return 0
    lists = np.flatnonzero(data == ord("[")).searchsorted(ends)
    return len(ends) if np.diff(lists, prepend=0).max() < MAX_NESTING else 0


def _count_records_and_lines(chunk: bytes) -> tuple[int, int]:
    if flat := _count_flat_lines(chunk):
        return flat, flat
    lines = parts = chunk.splitlines()
    if _OBJECT_BOUNDARY.search(chunk):
        parts = [part for line in lines for part in records_in(line)]
    return len(parts) - parts.count(b"") - sum(map(bytes.isspace, parts)), len(lines)


def _seek(file: BinaryIO, offset: int) -> None:
    """Moves a newly opened file to `offset`, or for 0 to just after any byte-order mark."""
    if offset or file.read(len(codecs.BOM_UTF8)) != codecs.BOM_UTF8:
        file.seek(offset)


def split(source: Source) -> Iterator[Split]:
    """Counts the lines of a large file, so that each split knows its first line's number."""
    start, position, line = 0, 1, 1
    size = files.size_of(source.path)
    if size > base.SPLIT_BYTES and text.is_plain(source):
        with files.open_binary(source.path) as file:
            _seek(file, 0)
            records = line_count = 0
            for chunk in text.chunks(file):
                more_records, more_lines = _count_records_and_lines(chunk)
                records, line_count = records + more_records, line_count + more_lines
                if file.tell() - start >= base.SPLIT_BYTES:
                    yield Split(source, start, file.tell(), position, line)
                    start, position, line = file.tell(), records + 1, line_count + 1
                    if size - start <= base.SPLIT_BYTES:
                        break
    yield Split(source, start, None, position, line)


def _may_break_a_limit(line: bytes) -> bool:
    return len(line) > MAX_RECORD_BYTES or line.count(b"[") + line.count(b"{") > MAX_NESTING


def parse_line(line: bytes) -> Any:
    """The event, or an `Unreadable`."""
    if len(line) > MAX_RECORD_BYTES:
        return too_large(line[:4000].decode(errors="backslashreplace"))
    return parse_record(line.decode(errors="surrogateescape"))


def _parse_all(lines: list[bytes]) -> list[Any] | None:
    """Parses each line with orjson. Returns None if any line is invalid or may break a limit."""
    if max(map(len, lines)) > 2 * MAX_NESTING and any(map(_may_break_a_limit, lines)):
        return None
    try:
        return list(map(orjson.loads, lines))
    except orjson.JSONDecodeError:
        return None


def _parse_flat(chunk: bytes) -> list[Any] | None:
    """Parses a chunk of flat lines as one array, which is quickest. Returns None if it cannot."""
    try:
        return parse_as_array(chunk) if _count_flat_lines(chunk) else None
    except orjson.JSONDecodeError:
        return None


class _Reader:
    """Parses chunks in turn, and keeps count of lines and records."""

    def __init__(self, split: Split) -> None:
        self._source, self._position, self.line = split.source, split.position, split.line

    def batches(self, chunks: Iterable[bytes]) -> Iterator[EventBatch]:
        for chunk in chunks:
            events: Sequence[Any] | None = as_table(chunk)
            orjson_is_exact = bool(events) or not json_values.may_hold_huge_integer(chunk)
            events = events or (_parse_flat(chunk) if orjson_is_exact else None)
            rows = events or chunk.splitlines()
            for start in range(0, len(rows), base.BATCH_EVENTS):
                part: Any = rows[start : start + base.BATCH_EVENTS]
                if parsed := part if events else orjson_is_exact and _parse_all(part):
                    yield self._one_a_line(parsed)
                else:
                    yield from self._line_by_line(part)
                self.line += len(part)

    def _one_a_line(self, events: Sequence[Any]) -> EventBatch:
        first, self._position = self._position, self._position + len(events)
        lines = range(self.line, self.line + len(events))
        return self._source.batch(events, range(first, self._position), lines)

    def _line_by_line(self, lines: list[bytes]) -> Iterator[EventBatch]:
        entries = [
            Entry(parse_line(part), number)
            for number, line in enumerate(lines, self.line)
            if line and not line.isspace()
            for part in records_in(line)
        ]
        yield from base.in_batches(self._source, entries, self._position)
        self._position += len(entries)


def read(split: Split) -> Iterator[EventBatch]:
    reader = _Reader(split)
    if text.is_plain(split.source):
        with files.open_binary(split.source.path) as file:
            _seek(file, split.start)
            yield from reader.batches(text.chunks(file, split.stop))
    else:
        with text.open_text(split.source) as (stream, content):
            yield from reader.batches(text.chunks(stream))
            yield from base.in_batches(split.source, content.damage(reader.line))
