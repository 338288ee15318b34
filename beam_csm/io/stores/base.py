"""What each kind of database must do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from beam_csm.records import Shelf

FORMAT_VERSION = 1


class Backend(ABC):
    """The shelves under one name. Here a key or window is "" where there is none.

    It connects when it is first used, and again after `close`. Any call may safely be repeated.
    """

    @abstractmethod
    def format_version(self) -> int | None:
        """None if the store has not been created."""

    @abstractmethod
    def create(self) -> None:
        """Raises `OptionError` if something else has the name."""

    @abstractmethod
    def has_shelves(self) -> bool:
        """Empty shelves count, since their `seq` would keep a new job's shelves out."""

    @abstractmethod
    def clear(self) -> None: ...

    @abstractmethod
    def write(self, shelves: Sequence[Shelf]) -> int:
        """Replaces each shelf atomically, unless the stored one has a larger `seq`.

        No two may have the same key and window. Returns how many were written.
        """

    @abstractmethod
    def windows(self, key: str) -> list[str]: ...

    @abstractmethod
    def read(self, key: str, window: str) -> Shelf | None: ...

    @abstractmethod
    def may_pass(self, error: Exception) -> bool:
        """Whether another try might succeed."""

    @abstractmethod
    def close(self) -> None: ...
