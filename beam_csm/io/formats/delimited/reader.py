"""CSV and TSV.

The standard library parses them, not pyarrow, which guesses a type for each column (so the id 007
becomes 7) and cannot give a bad row's line once a cell has held a line break.
"""

import csv
import logging
import re
from collections import deque
from collections.abc import Callable, Iterator
from typing import IO, Any

from beam_csm.events.batch import EventBatch
from beam_csm.events.values.printed_lists import parse_literal
from beam_csm.events.values.unreadable import PartlyRead, UnreadableValue
from beam_csm.io.formats import base, text
from beam_csm.io.formats.base import Entry, Source, Split, Unreadable
from beam_csm.io.formats.delimited import quotes
from beam_csm.io.formats.delimited.layout import Layout, detect_layout
from beam_csm.io.formats.json import lines as json_lines
from beam_csm.limits import MAX_RECORD_BYTES

_HEAD_CHARACTERS = 2**20  # The layout and the style of quoting are judged from this much text.
_NUMBER = re.compile(r"-?[0-9]{1,100}+((?:\.[0-9]++)?(?:e[-+][0-9]++)?)")
_BOOLEANS = {"true": True, "false": False}
_POINT_FOR_THOUSANDS = re.compile(r"[;\t](-?[1-9]\d{0,2}\.\d{3})(?![^;\t\r\n])")
_DECIMAL_COMMA = re.compile(r"[;\t]-?\d[\d.]*,\d+(?![^;\t\r\n])")
_LOGGER = logging.getLogger(__name__)


def _python_list(cell: str) -> Any:
    """Reads a list of strings as Python prints it, and so pandas writes it. Other text stays."""
    entries = parse_literal(cell) if cell.startswith(("['", '["')) else None
    is_texts = isinstance(entries, list) and all(isinstance(entry, str) for entry in entries)
    return entries if is_texts else cell


def cell_value(cell: str) -> Any:
    """A cell as None, a number, a list, an object or text.

    It becomes a number only if that loses nothing, so 007 and 1.10 stay text.
    """
    if not cell:
        return None
    if found := _NUMBER.fullmatch(cell):
        number = float(cell) if found[1] else int(cell)
        return number if repr(number) == cell else cell
    if cell[0] in "[{" and cell[-1] in "]}":
        value = json_lines.parse_line(cell.encode())
        return _python_list(cell) if isinstance(value, Unreadable | PartlyRead) else value
    return cell


def _boolean(cell: str) -> Any:
    return _BOOLEANS[cell.lower()] if cell.lower() in _BOOLEANS else cell_value(cell)


class _Rows:
    """Parses rows. After a quote that never closes, it starts again on the next line."""

    def __init__(
        self, stream: IO[str], name: str, layout: Layout, backslashes: bool | None
    ) -> None:
        """`backslashes` is whether they escape quotes, or None until one stands before a quote."""
        self._stream, self._separator, self._backslashes = stream, layout.separator, backslashes
        self._name, self._width, self._has_warned = name, len(layout.names), False
        self._lookahead: deque[str] = deque()
        self._row_lines: list[str] = []
        self._row_size = 0
        self.line = 1

    def _lines(self) -> Iterator[str]:
        """Feeds lines to the csv module, and keeps those of the current row in `_row_lines`."""
        while self._row_size <= MAX_RECORD_BYTES and (
            line := self._lookahead.popleft() if self._lookahead else text.read_line(self._stream)
        ):
            self._row_lines.append(line)
            self._row_size += len(line)
            if self._backslashes is None and quotes.ESCAPED in line:
                self._detect_escaping()
            yield quotes.doubled(line, len(self._row_lines) > 1) if self._backslashes else line

    def _detect_escaping(self) -> None:
        """Reads ahead to decide whether backslashes escape quotes in this file."""
        size = 0
        while size < _HEAD_CHARACTERS and (line := text.read_line(self._stream)):
            self._lookahead.append(line)
            size += len(line)
        self._backslashes = quotes.are_escaped("".join([*self._row_lines, *self._lookahead]))

    def _finish_row(self) -> tuple[int, str]:
        """Returns the current row's first line number and its text, and starts the next row."""
        first, raw = self.line, "".join(self._row_lines)
        self.line += len(self._row_lines)
        self._row_lines, self._row_size = [], 0
        return first, raw.removesuffix("\n")

    def __iter__(self) -> Iterator[tuple[int, str, list[str] | Unreadable]]:
        """Each row's first line, its text and its cells."""
        while True:
            try:
                for cells in csv.reader(
                    self._lines(), delimiter=self._separator, skipinitialspace=True, strict=True
                ):
                    is_usual = len(cells) == self._width and len(self._row_lines) == 1
                    if not is_usual and self._has_stray_quote():
                        break
                    yield *self._finish_row(), cells
                else:
                    return
            except csv.Error:
                pass
            self._lookahead.extendleft(reversed(self._row_lines[1:]))
            del self._row_lines[1:]
            line, raw = self._finish_row()
            yield line, raw, self._without_quoting(raw)

    def _has_stray_quote(self) -> bool:
        """Whether the current row is really plain TSV, with a quote that is just a character.

        That shows in lines that are whole rows as they stand. In CSV they only get a warning,
        since a quoted text may well have a comma in each of its lines.
        """
        lines, is_tsv = [line for line in self._row_lines if line.strip()], self._separator == "\t"
        whole = [line.count(self._separator) == self._width - 1 for line in lines]
        if not (lines and '"' in lines[0] and whole[0] and whole[-1]):
            return False
        is_stray = is_tsv and all(whole) and self._width > 1
        is_doubtful = is_tsv or (all(whole) and self._width > 1 and self._width + len(lines) > 4)
        if len(lines) > 1 and is_doubtful and not self._has_warned:
            self._has_warned = True
            _LOGGER.warning(
                "%s, line %d: a quote opens a cell that ends on line %d, though these lines look "
                "like rows of their own; they are read as %s",
                *(self._name, self.line, self.line + len(self._row_lines) - 1),
                "such" if is_stray else "one row, so remove the quote if it is a stray one",
            )
        return is_stray

    def _without_quoting(self, raw: str) -> list[str] | Unreadable:
        if self._separator == "\t":  # Plain TSV has no quoting: a quote is just a character.
            return raw.split("\t")
        return Unreadable(raw, "not valid CSV: a quote is not closed, or text follows it")


class _Table:
    """Turns rows of cells into events, by the names in the header."""

    def __init__(self, layout: Layout) -> None:
        self._header_line, self._names = layout.header_line, layout.names
        self._columns: list[tuple[int, str, Callable[[str], Any]]] = [
            (index, name, _boolean if index in layout.boolean_columns else cell_value)
            for index, name in enumerate(layout.names)
            if name
        ]
        self._least_width = self._columns[-1][0] + 1

    def _event(self, raw: str, cells: list[str]) -> Any:
        width = len(self._names)
        if len(cells) < self._least_width or "".join(cells[width:]).strip():
            expected = "the header has" if self._header_line else "the table's rows have"
            return Unreadable(raw, f"{expected} {width} cells and this row has {len(cells)}")
        return {name: convert(cells[index].strip()) for index, name, convert in self._columns}

    def _partly_read(self, raw: str, cells: list[str], rejection: Unreadable) -> Any:
        """The event with its undecodable cells marked, or `rejection` if the row is bad anyway."""
        event = self._event(raw, ["?" if text.undecodable(cell) else cell for cell in cells])
        if isinstance(event, Unreadable):
            return rejection
        faults = {
            name: UnreadableValue(undecodable.reason)
            for index, name, _ in self._columns
            if (undecodable := text.undecodable(cells[index]))
        }
        return PartlyRead(event | faults, rejection.text) if faults else event

    def entries(self, rows: _Rows) -> Iterator[Entry]:
        for line, raw, cells in rows:
            if len(raw) > MAX_RECORD_BYTES:
                content = base.too_large(raw)
            elif undecodable := text.undecodable(raw):
                content = undecodable._replace(records=int(line > self._header_line))
                if content.records and not isinstance(cells, Unreadable):
                    content = self._partly_read(raw, cells, content)
            elif isinstance(cells, Unreadable):
                content = cells
            elif not "".join(cells).strip():
                continue
            elif line > self._header_line:
                content = self._event(raw, cells)
            elif line + raw.count("\n") == self._header_line or raw.startswith("sep="):
                continue
            else:
                reason = f"above the header, which is on line {self._header_line}"
                content = Unreadable(raw, reason, records=0)
            yield Entry(content, line, len(raw))


def split(source: Source) -> Iterator[Split]:
    """The file is one split, since a line break in the middle may be inside a quoted cell."""
    yield Split(source)


def read(split: Split) -> Iterator[EventBatch]:
    source = split.source
    csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_RECORD_BYTES))
    with text.open_text(source) as (stream, _):
        head = stream.read(_HEAD_CHARACTERS)
    backslashes = quotes.are_escaped(head) if quotes.ESCAPED in head else None
    if backslashes:
        head = quotes.doubled(head)
    layout = detect_layout(
        head, source.name, "\t" if source.format == "tsv" else ",", source.column_names
    )
    if (grouped := _POINT_FOR_THOUSANDS.search(head)) and _DECIMAL_COMMA.search(head):
        _LOGGER.warning(
            "%s has decimal commas, so the point in %s may mark thousands; it is read as a decimal "
            "point. Save the file with decimal points and no marks for thousands",
            *(source.name, grouped[1]),
        )
    with text.open_text(source) as (stream, content):
        rows = _Rows(stream, source.name, layout or Layout(",", 0, [], set()), backslashes)
        if layout:
            yield from base.in_batches(source, _Table(layout).entries(rows))
        else:
            stream.read(_HEAD_CHARACTERS)
        yield from base.in_batches(source, content.damage(rows.line))
