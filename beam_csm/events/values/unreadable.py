"""Rows in which one column could not be decoded. Only a job that uses that column loses the row."""

from collections.abc import Mapping
from typing import Any


class UnreadableError(ValueError):
    """Raised by the use of a value that could not be decoded."""


class UnreadableValue:
    """Stands in a column for a value that could not be decoded."""

    def __init__(self, reason: str) -> None:
        self.reason = reason

    def __repr__(self) -> str:
        return f"(unreadable: {self.reason})"


class UnsentValue(UnreadableValue):
    """Stands for a column that a change log left out of an update, since it had not changed."""

    def __init__(self) -> None:
        super().__init__("the change log did not send it; set the table's REPLICA IDENTITY to FULL")


class PartlyRead(dict[str, Any]):
    """A row that holds an `UnreadableValue`, and raises when asked for it.

    Attributes:
        text: the record as it stands in its file, if that can be shown.
    """

    def __init__(self, values: Mapping[str, Any], text: str | None = None) -> None:
        super().__init__(values)
        self.text = text

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        if isinstance(value, UnreadableValue):
            raise UnreadableError(value.reason)
        return value

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401 (this is `get`)

    @property
    def reason(self) -> str:
        """What is wrong with the first unreadable column."""
        name, value = next(item for item in self.items() if isinstance(item[1], UnreadableValue))
        return f"column {name!r}: {value.reason}"


def row_of(values: dict[str, Any], text: str | None = None) -> dict[str, Any]:
    """The row as it is, or as a `PartlyRead` if it needs to be one."""
    is_whole = {UnreadableValue, UnsentValue}.isdisjoint(map(type, values.values()))
    return values if is_whole else PartlyRead(values, text)


def rows_of(columns: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """A row for each entry of these columns, of which there must be at least one."""
    names = list(columns)
    rows = [dict(zip(names, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if any(isinstance(column, PartlyReadColumn) for column in columns.values()):
        return list(map(row_of, rows))
    return rows


class PartlyReadColumn(list[Any]):
    """Marks a column that may hold an `UnreadableValue`, so that no other need be searched."""
