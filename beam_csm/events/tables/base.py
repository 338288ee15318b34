"""Events that are held as columns. `tables.py` makes them from users' tables."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self, overload

from numpy.typing import NDArray

from beam_csm.events.columns import Floats, Integers

BATCH_SIZE = 2048  # Small enough for the events to stay in the processor's cache between passes.


class Amounts(NamedTuple):
    """The numbers of a table that are not 0, each with its row and its place in `names`."""

    names: list[str]
    rows: Integers
    places: Integers
    values: Floats


class Table(Sequence[Any]):
    """Gives whole columns to readers of fields, and builds a row only for whoever asks for it."""

    batch_size = BATCH_SIZE
    """How many rows to read at once."""

    @abstractmethod
    def between(self, start: int, stop: int) -> Self: ...

    @abstractmethod
    def rows(self) -> list[Any]: ...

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
        """The columns that a pattern takes; none for any other field."""

    @abstractmethod
    def numbers(self, field: object) -> NDArray[Any] | None:
        """A row for each row, if the field is plainly a number or a vector."""

    @abstractmethod
    def amounts(self, field: object) -> Amounts | None:
        """For a pattern whose columns each hold one number."""

    @abstractmethod
    def joined_items(self, field: object) -> tuple[Integers, str] | None:
        """For a plain list of items: how many each row has, and all of them, parted by NULs."""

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
