"""The state of a group's keys, in memory, and the records in which a bag holds it.

Each call of the DoFn appends what it changed. When more than half of the bag is out of date it is
written anew, so it stays within twice the keys' state, and writing costs at most twice the changes.
The group's `Removals` are stored as if they were the state of the key None.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

from beam_csm.engine.storage.formats import Saved
from beam_csm.engine.storage.validation import check_types
from beam_csm.errors import StateError
from beam_csm.events.wire import Format
from beam_csm.transforms.keys.keyless import KeylessRouter
from beam_csm.transforms.state.key_state import Progress
from beam_csm.transforms.state.removals import Removals

FORMAT = Format("log of a group of keys", b"CSML", 1)
RECORD_BYTES = 2**20
SLACK_BYTES = 2**16

_ENTRY_BYTES = 600  # Python's own overhead for each key in memory.
_FRAMING_BYTES = 64  # What a record holds for each key besides its state, the key included.


@dataclass(slots=True)
class _Entry:
    head: bytes = b""
    wake_millis: int | None = None
    history: list[bytes] = field(default_factory=list)
    size: int = 0
    progress: Progress | None = None  # The head as an object, which saves decoding it again.


class Log:
    """Each key's encoded `Progress` (its head), its history, and when something is next due for it.

    Attributes:
        records: how many records the bag has, once `unwritten` has been added to it.
    """

    def __init__(self) -> None:
        self._entries: dict[Any, _Entry] = {}
        self._wakes: list[tuple[int, Any]] = []  # A heap, in which some entries are out of date.
        self._changes: list[tuple[Any, ...]] = []  # The arguments of `_apply`, not yet written.
        self._live_bytes = self._written_bytes = self.records = 0
        self._head_bytes = 0  # Memory holds each head twice: as bytes, and in its `Progress`.
        self.router = KeylessRouter()

    @property
    def footprint(self) -> int:
        entry_bytes = _ENTRY_BYTES * len(self._entries)
        return self._live_bytes + self._head_bytes + entry_bytes + self.router.nbytes

    @property
    def rewritten_bytes(self) -> int:
        """About how much the bag would hold if it were written anew."""
        return self._live_bytes + _FRAMING_BYTES * len(self._entries)

    def every_key(self) -> list[str | None]:
        return [key for key in self._entries if key is not None]

    def histories(self) -> Iterator[tuple[str | None, list[bytes]]]:
        return ((key, self._entries[key].history) for key in self.every_key())

    def get(self, key: str | None) -> tuple[Progress, list[bytes]]:
        """Returns a key's progress, which the caller may change, and its history."""
        if (entry := self._entries.get(key)) is None:
            return Progress(), []
        progress, entry.progress = entry.progress, None
        return progress or Progress.from_bytes(entry.head), entry.history

    def put(
        self,
        key: str | None,
        progress: Progress,
        wake_millis: int | None,
        added: list[bytes],
        replaces: bool,
    ) -> None:
        """Notes a key's new progress, and the chunks that extend or replace its history."""
        change = key, progress.to_bytes(), wake_millis, added, replaces
        self._changes.append(change)
        self._apply(*change).progress = progress

    def put_removals(self, saved: Saved | None) -> None:
        if saved:
            change = None, saved.head, None, saved.history, saved.replace
            self._changes.append(change)
            self._apply(*change)

    def _apply(
        self,
        key: str | None,
        head: bytes,
        wake_millis: int | None,
        added: list[bytes],
        replaces: bool,
    ) -> _Entry:
        """A change with an empty `head` only adds to the history."""
        entry = self._entries.get(key) or self._entries.setdefault(key, _Entry())
        size = (len(entry.head) if replaces else entry.size) + sum(map(len, added))
        if replaces:
            entry.history = []
        entry.history += added
        if head:
            if wake_millis is not None and wake_millis != entry.wake_millis:
                heapq.heappush(self._wakes, (wake_millis, key))
            growth = len(head) - len(entry.head)
            size, self._head_bytes = size + growth, self._head_bytes + growth
            entry.head, entry.wake_millis = head, wake_millis
        self._live_bytes += size - entry.size
        entry.size = size
        return entry

    def next_wake_millis(self, otherwise: int) -> int:
        while self._wakes and self._entries[self._wakes[0][1]].wake_millis != self._wakes[0][0]:
            heapq.heappop(self._wakes)
        return self._wakes[0][0] if self._wakes else otherwise

    def keys_due(self, now_millis: int) -> list[str | None]:
        """Returns the keys for which something is due by this time. Each must be `put` again."""
        keys = []
        while self.next_wake_millis(now_millis + 1) <= now_millis:
            keys.append(key := heapq.heappop(self._wakes)[1])
            self._entries[key].wake_millis = None
        return keys

    def unwritten(self, may_replace: bool) -> tuple[list[bytes], bool]:
        """Returns the records that the bag lacks, and whether they replace all that it has."""
        self.put_removals(self.router.removals.save())
        changes, self._changes = self._changes, []
        is_stale = self._written_bytes > 2 * self._live_bytes + SLACK_BYTES
        if replaces := bool(changes) and is_stale and may_replace:
            entries = self._entries.items()
            changes = [
                (key, each.head, each.wake_millis, each.history, False) for key, each in entries
            ]
            self._wakes = sorted(
                (each.wake_millis, key) for key, each in entries if each.wake_millis is not None
            )
            self._written_bytes = self.records = 0
        records = [FORMAT.seal(each) for each in enumerate(_batches(changes), self.records)]
        self._written_bytes += sum(map(len, records))
        self.records += len(records)
        return records, replaces

    @classmethod
    def read(cls, records: list[bytes], count: int) -> Self:
        """Rebuilds a log from the `count` records of its bag, which may come in any order."""
        log, numbered = cls(), {}
        for record in records:
            with FORMAT.opened(record) as (number, _):
                numbered[int(number)] = record
        if len(records) != count or numbered.keys() != set(range(count)):
            raise StateError(f"the {FORMAT.name} is damaged: some records are missing or doubled")
        for number in range(count):
            with FORMAT.opened(numbered[number]) as (_, changes):
                for change in changes:
                    check_types(change, str | None, bytes, int | None, list, bool)
                    log._apply(*change)
        log._written_bytes, log.records = sum(map(len, records)), count
        if entry := log._entries.get(None):
            log.router.removals = Removals.load(entry.head, entry.history)
        return log


def _batches(changes: list[tuple[Any, ...]]) -> Iterator[list[tuple[Any, ...]]]:
    """Splits changes into records. Each ends with the chunk that takes it past `RECORD_BYTES`."""
    batch, size = [], 0
    for key, head, wake_millis, added, replaces in changes:
        further = ((key, b"", None, [chunk], False) for chunk in added[1:])
        for part in ((key, head, wake_millis, added[:1], replaces), *further):
            batch.append(part)
            size += len(part[1]) + sum(map(len, part[3]))
            if size >= RECORD_BYTES:
                yield batch
                batch, size = [], 0
    if batch:
        yield batch
