"""What the top of a CSV file shows: its separator, its header and its true/false columns."""

import csv
import io
import logging
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, pairwise
from typing import NamedTuple

from beam_csm.errors import OptionError
from beam_csm.io.errors import ReadError

_SEPARATORS = ",\t;|"
_ROWS_EXAMINED = 200
_EXCEL_HINT = re.compile(r"sep=(.)\s*\n")  # Excel reads a first line such as `sep=;`.
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")
_ANY_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?")
_YEAR = re.compile(r"(19|20)\d\d")
_ADVICE = "name its columns with --column-names (column_names=), as in id,title,tags"
_LOGGER = logging.getLogger(__name__)


class Layout(NamedTuple):
    """How to read the rows.

    Attributes:
        header_line: where the column names end. Titles and notes may come before them. It is 0
            if the file has no header.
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


def _shape(cell: str) -> str:
    """What a cell has in common with the other values of its column, if it is not plain text."""
    if cell[:1] + cell[-1:] in ("[]", "{}"):
        return "[]"
    return "true" if cell.lower() == "false" else _ANY_NUMBER.sub("0", cell.lower())


def _are_numbered_names(cells: list[str]) -> bool:
    """Whether numbers may name columns: those that count from 0 or 1, and years."""
    numbers = [cell for cell in cells if _ANY_NUMBER.fullmatch(cell)]
    if len(numbers) < 2 or not all(map(str.isdecimal, numbers)):
        return False
    counts = numbers[0] in ("0", "1") and all(int(b) - int(a) == 1 for a, b in pairwise(numbers))
    return counts or all(map(_YEAR.fullmatch, numbers))


def _looks_like_data(first: list[str], body: list[list[str]]) -> bool:
    """Whether the row is like the later ones, in most of the columns where that can be told."""
    votes = []
    for column, cell in enumerate(first):
        values = [row[column] for row in body if column < len(row) and row[column]]
        shapes = set(map(_shape, values))
        if cell and len(shapes) == 1 and len(values) > 1:
            votes.append(_shape(cell) in shapes)
        elif cell in values:
            votes.append(True)
    return 2 * sum(votes) > len(votes) and not _are_numbered_names(first)


def _has_only_measurements(cells: list[str]) -> bool:
    """Whether a row is all numbers, and they do not rise, as those that name columns would."""
    if not all(map(_ANY_NUMBER.fullmatch, cells)):
        return False
    numbers = [float(cell.replace(",", ".")) for cell in cells]
    return any(b <= a for a, b in pairwise(numbers)) and not _are_numbered_names(cells)


def checked_names(given: str | Sequence[str]) -> tuple[str, ...]:
    """Checks the option `column_names`, which is a list or a text with commas."""
    names = given.split(",") if isinstance(given, str) else given
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        used = [name.strip() for name in names if name.strip()]
        if 0 < len(used) == len(set(used)):
            return tuple(name.strip() for name in names)
    raise OptionError(f"column_names must be different names, such as id,title; not {given!r}")


def _names(rows: list[_Row], file_name: str, given: Sequence[str] | None) -> _Row:
    """The header, or a row at line 0 that stands in for it."""
    if given is not None:  # Some of the files that are read together may have that header.
        return rows[0] if rows[0].cells == list(given) else _Row(0, list(given))
    header = _header(rows)
    place = f"{file_name}, line {header.line}"
    if header is rows[0] and _has_only_measurements(header.cells):
        _LOGGER.warning(
            "%s has only numbers, so the table is taken to have no header, and its columns are "
            "called 0, 1 and so on; or %s",
            *(place, _ADVICE),
        )
        return _Row(0, list(map(str, range(len(header.cells)))))
    for name, count in Counter(filter(None, header.cells)).items():
        if count > 1:
            raise ReadError(
                f"{place}: {count} columns are named {name!r}; the first row of the table must "
                f"give each column a name of its own. If the table has no header, {_ADVICE}"
            )
    if _looks_like_data(header.cells, [row.cells for row in rows if row.line > header.line]):
        _LOGGER.warning(
            "%s is read as the header, but looks like data. If the table has no header, %s",
            *(place, _ADVICE),
        )
    return header


def detect_layout(
    head: str, file_name: str, preferred_separator: str, names: Sequence[str] | None = None
) -> Layout | None:
    """The layout that the start of the file shows, or None for a file with no rows."""
    separator = _separator(head, preferred_separator)
    if not (rows := _rows(head, separator)):
        return None
    header = _names(rows, file_name, names)
    body = [row.cells for row in rows if row.line > header.line]
    boolean_columns = {
        column
        for column in range(len(header.cells))
        if (seen := {cells[column].lower() for cells in body if column < len(cells)} - {""})
        and seen <= {"true", "false"}
    }
    return Layout(separator, header.line, header.cells, boolean_columns)
