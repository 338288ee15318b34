"""What the top of a CSV file shows: its separator, its header and its true/false columns."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from beam_csm.io.errors import ReadError

_SEPARATORS = ",\t;|"
_ROWS_EXAMINED = 200
_EXCEL_HINT = re.compile(r"sep=(.)\s*\n")  # Excel reads a first line such as `sep=;`.
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


class Layout(NamedTuple):
    """How to read the rows.

    Attributes:
        header_line: where the column names end. Titles and notes may come before them.
        names: each column's name; "" for one that has none.
        boolean_columns: those that hold nothing but true and false.
    """

    separator: str
    header_line: int
    names: list[str]
    boolean_columns: set[int]


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _rows(head: str, separator: str) -> list[_Row]:
    """The first rows that have anything in them."""
    reader = csv.reader(io.StringIO(head), delimiter=separator, skipinitialspace=True)
    rows = []
    with suppress(csv.Error):
        for cells in islice(reader, _ROWS_EXAMINED):
            if "".join(cells).strip() and not _EXCEL_HINT.match(separator.join(cells) + "\n"):
                rows.append(_Row(reader.line_num, [cell.strip() for cell in cells]))
    return rows


def _usual_width(rows: list[_Row]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it."""
    return Counter(len(row.cells) for row in rows).most_common(1)[0] if rows else (0, 0)


def _separator(head: str, preferred: str) -> str:
    """The separator that Excel's hint names, or else the one that makes the most regular table."""
    if hint := _EXCEL_HINT.match(head):
        return hint[1]

    def fit(separator: str) -> tuple[bool, bool, int, bool, int]:
        rows = _rows(head, separator)
        width, count = _usual_width(rows)
        splits_first_row = bool(rows) and len(rows[0].cells) > 1
        # Below a title, a table's rows all agree. A single column's stray commas do not.
        is_table = width > 1 and separator != "|" and 2 * count > len(rows)
        return splits_first_row and width > 1, is_table, count, separator == preferred, width

    best = max(_SEPARATORS, key=fit)
    return best if any(fit(best)[:2]) else preferred


def _header(rows: list[_Row]) -> _Row:
    """The first row that names the columns in use. A data frame's index has no name."""
    width, _ = _usual_width(rows)
    typical = [row.cells for row in rows if len(row.cells) == width]
    in_use = sum(map(any, zip(*typical, strict=True)))
    for row in rows:
        if sum(map(bool, row.cells[1:])) >= in_use - 1:
            # Numbers mark a row of data, which is then wider than the header above it.
            return rows[0] if any(map(_NUMBER.fullmatch, row.cells)) else row
    return rows[0]


def detect_layout(head: str, file_name: str, preferred_separator: str) -> Layout | None:
    """The layout that the start of the file shows, or None for a file with no rows."""
    separator = _separator(head, preferred_separator)
    if not (rows := _rows(head, separator)):
        return None
    header = _header(rows)
    for name, count in Counter(filter(None, header.cells)).items():
        if count > 1:
            raise ReadError(
                f"{file_name}, line {header.line}: {count} columns are named {name!r}; "
                "the first row of the table must give each column a name of its own"
            )
    body = [row.cells for row in rows if row.line > header.line]
    boolean_columns = {
        column
        for column in range(len(header.cells))
        if (seen := {cells[column].lower() for cells in body if column < len(cells)} - {""})
        and seen <= {"true", "false"}
    }
    return Layout(separator, header.line, header.cells, boolean_columns)
