"""The formats of saved state: a `PCollection` of bytes, from which another job goes on.

It has a `SavedSelection` for each key and window that is still open, `SavedRemovals` for each
such window that has had deletes or bans with no key, and one `Manifest`. With shards, each of those
has a `SavedSelection` too, in a format of its own.
"""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from apache_beam.transforms.window import GlobalWindow, IntervalWindow
from apache_beam.utils.timestamp import Timestamp

from beam_csm.engine.storage.formats import Saved
from beam_csm.engine.storage.validation import check_numbers, check_types
from beam_csm.events.wire import Format
from beam_csm.transforms import windows
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.state.key_state import KeyState, Progress
from beam_csm.transforms.windows import MIN_TIME

SELECTION = Format("saved state", b"CSMX", 1)
SHARD = Format("saved state", b"CSMZ", 1)
REMOVALS = Format("saved state", b"CSMY", 1)
MANIFEST = Format("saved state", b"CSMM", 1)


class SavedSelection(NamedTuple):
    """The state of one key and window.

    Attributes:
        edges_micros: the window's start and end. The list is empty for the global window.
        progress: the encoded `Progress`, which holds the head of the stream.
        history: the chunks of the stream's history.
    """

    key: str | None
    edges_micros: list[int]
    progress: bytes
    history: list[bytes]
    shard: int | None = None

    @classmethod
    def of(cls, key: str | None, window: Any, progress: Progress, history: list[bytes]) -> Self:
        return cls(key, _edges_micros(window), progress.to_bytes(), history)

    @staticmethod
    def holds(data: bytes) -> bool:
        """Tells the saved selection of a key from other elements."""
        return data.startswith(SELECTION.tag)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        with SELECTION.opened(data) as content:
            check_types(content, str | None, list, bytes, list)
            check_types(content[1] or [0, 0], int, int)
            return cls(*content)

    def to_bytes(self) -> bytes:
        return SELECTION.seal(self[:4]) if self.shard is None else SHARD.seal(self)

    @property
    def window(self) -> Any:
        return _window(self.edges_micros)

    @property
    def address(self) -> Address:
        return Address(self.key, *windows.name_and_end(self.window))

    def opened(self) -> KeyState:
        """Returns the state to go on from. The end of the earlier input had closed it."""
        progress = Progress.from_bytes(self.progress)
        progress.frontier_millis, progress.ranked_seq, progress.resumed = MIN_TIME, 0, True
        return KeyState(progress, lambda: self.history, is_resuming=True)


class SavedRemovals(NamedTuple):
    """The stored form of one window's `Removals`, which every key group gets."""

    edges_micros: list[int]
    head: bytes
    history: list[bytes]

    @classmethod
    def of(cls, window: Any, saved: Saved) -> Self:
        return cls(_edges_micros(window), saved.head, saved.history)

    def to_bytes(self) -> bytes:
        return REMOVALS.seal(self)

    @property
    def window(self) -> Any:
        return _window(self.edges_micros)


def read_saved(data: bytes) -> SavedSelection | SavedRemovals | None:
    """Returns None for a parcel or a manifest."""
    if data.startswith(SHARD.tag):
        with SHARD.opened(data) as content:
            check_types(content, str | None, list, bytes, list, int)
            check_types(content[1] or [0, 0], int, int)
            return SavedSelection(*content)
    if data.startswith(REMOVALS.tag):
        with REMOVALS.opened(data) as content:
            check_types(content, list, bytes, list)
            check_types(content[0] or [0, 0], int, int)
            return SavedRemovals(*content)
    return SavedSelection.from_bytes(data) if SavedSelection.holds(data) else None


def _edges_micros(window: Any) -> list[int]:
    return [] if window == GlobalWindow() else [window.start.micros, window.end.micros]


def _window(edges_micros: list[int]) -> Any:
    edges = [Timestamp(micros=edge) for edge in edges_micros]
    return IntervalWindow(*edges) if edges else GlobalWindow()


class Manifest(NamedTuple):
    """What holds for the saved state as a whole.

    Attributes:
        layout: the options that decide an event's key and window, from `layout_of`.
        clock_micros: where the input's time stopped, or None if no event had a time.
        open_from_millis: windows that end before this are over, and were not saved.
        selections: how many other elements were saved.
    """

    layout: Mapping[str, str] = {}
    clock_micros: int | None = None
    open_from_millis: int = MIN_TIME
    selections: int = 0

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        with MANIFEST.opened(data) as content:
            check_types(content, dict, int | None, int, int)
            check_numbers(content)
            values = [json.loads(content[0][name]) for name in ("key", "id", "time", "window")]
            check_types(values, *[str | None] * len(values))
            return cls(*content)

    def after(self, clock_micros: int | None, lateness_millis: int) -> "Manifest":
        """Returns the manifest as it stands once the input's time has come this far."""
        earlier_micros = self.clock_micros
        if clock_micros is None or (earlier_micros is not None and clock_micros < earlier_micros):
            return self
        open_from_millis = max(self.open_from_millis, clock_micros // 1000 - lateness_millis)
        return self._replace(clock_micros=clock_micros, open_from_millis=open_from_millis)
