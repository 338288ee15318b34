"""The interface of events that are held as columns. `adapters.as_table` makes such a table."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self, overload

from numpy.typing import NDArray

from beam_csm.events.columns import Floats, Integers

BATCH_SIZE = 2048  # So few events stay in the processor's cache between passes over them.


class Amounts(NamedTuple):
    """A table's non-zero numbers, each with its row and the place of its column in `names`."""

    names: list[str]
    rows: Integers
    places: Integers
    values: Floats


class Table(Sequence[Any]):
    """A sequence of events that gives whole columns, and builds a row only when it is asked to.

    The methods that may return None are fast paths. On None the caller reads the field row by row.
    """

    batch_size = BATCH_SIZE
    """How many rows to read at once."""

    @abstractmethod
    def between(self, start: int, stop: int) -> Self:
        """Returns a range of the rows, without copying them."""

    @abstractmethod
    def rows(self) -> list[Any]:
        """Builds an event from each row."""

    @abstractmethod
    def column(self, field: str) -> list[Any] | None:
        """Each row's value, if the field is just a column."""

    @abstractmethod
    def lacks(self, field: str) -> bool:
        """Whether no column is, or leads to, this field."""

    @abstractmethod
    def narrowed(self, field: str) -> Sequence[Any]:
        """The rows, with only the columns that a path or a pattern can lead into."""

    @abstractmethod
    def matching(self, field: object) -> list[str]:
        """The columns that a pattern matches. A field that is not a pattern matches none."""

    @abstractmethod
    def numbers(self, field: object) -> NDArray[Any] | None:
        """The field as a matrix, if it is a plain number or a vector of one length in every row."""

    @abstractmethod
    def amounts(self, field: object) -> Amounts | None:
        """The non-zero numbers, if the field is a pattern whose columns each hold one number."""

    @abstractmethod
    def joined_items(self, field: object) -> tuple[Integers, str] | None:
        """How many items each row has and all of them joined by NULs, if the field lists items."""

    def __iter__(self) -> Iterator[Any]:
        for start in range(0, len(self), self.batch_size):
            yield from self[start : start + self.batch_size].rows()

    @overload
    def __getitem__(self, index: int) -> Any: ...

    @overload
    def __getitem__(self, index: slice) -> Self: ...

    def __getitem__(self, index: int | slice) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, int):
            return self.between(chosen, chosen + 1).rows()[0]
        if chosen.step != 1:
            return list(self)[index]
        return self.between(chosen.start, chosen.start + len(chosen))
