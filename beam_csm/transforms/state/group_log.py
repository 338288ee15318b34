"""The state of a group's keys, in memory, and the records in which a bag holds it.

A firing appends what it changed. When more than half of the bag is out of date it is written anew,
so it stays within twice the keys' state, and writing costs at most twice what changed.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

from beam_csm.engine.storage.validation import check_types
from beam_csm.errors import StateError
from beam_csm.events.wire import Format

FORMAT = Format("log of a group of keys", b"CSML", 1)
RECORD_BYTES = 2**20
SLACK_BYTES = 2**16

_ENTRY_BYTES = 300  # what Python adds to each key in memory


@dataclass(slots=True)
class _Entry:
    head: bytes = b""
    wake: int | None = None
    history: list[bytes] = field(default_factory=list)
    size: int = 0


class Log:
    """Attributes:
    records: how many the bag has, once `unwritten` has been added to it.
    """

    def __init__(self) -> None:
        self._entries: dict[Any, _Entry] = {}
        self._wakes: list[tuple[int, Any]] = []  # a heap, in which some are out of date
        self._changes: list[tuple[Any, ...]] = []  # the arguments of `put`, not yet written
        self._live_bytes = self._written_bytes = self.records = 0

    @property
    def footprint(self) -> int:
        return self._live_bytes + _ENTRY_BYTES * len(self._entries)

    def every_key(self) -> list[str | None]:
        return list(self._entries)

    def get(self, key: str | None) -> tuple[bytes, list[bytes]]:
        entry = self._entries.get(key) or _Entry()
        return entry.head, entry.history

    def put(
        self, key: str | None, head: bytes, wake: int | None, added: list[bytes], replaces: bool
    ) -> None:
        """An empty `head` leaves the head and the wake as they are."""
        self._changes.append((key, head, wake, added, replaces))
        entry = self._entries.get(key) or self._entries.setdefault(key, _Entry())
        size = (len(entry.head) if replaces else entry.size) + sum(map(len, added))
        if replaces:
            entry.history = []
        entry.history += added
        if head:
            if wake is not None and wake != entry.wake:
                heapq.heappush(self._wakes, (wake, key))
            size += len(head) - len(entry.head)
            entry.head, entry.wake = head, wake
        self._live_bytes += size - entry.size
        entry.size = size

    def next_wake(self, otherwise: int) -> int:
        while self._wakes and self._entries[self._wakes[0][1]].wake != self._wakes[0][0]:
            heapq.heappop(self._wakes)
        return self._wakes[0][0] if self._wakes else otherwise

    def due(self, now: int) -> list[str | None]:
        """The keys that are to wake by then. Each must be `put` again."""
        keys = []
        while self.next_wake(now + 1) <= now:
            keys.append(key := heapq.heappop(self._wakes)[1])
            self._entries[key].wake = None
        return keys

    def unwritten(self) -> tuple[list[bytes], bool]:
        """New records, and whether they replace all others."""
        changes, self._changes = self._changes, []
        replaces = bool(changes) and self._written_bytes > 2 * self._live_bytes + SLACK_BYTES
        if replaces:
            entries = self._entries.items()
            changes = [(key, each.head, each.wake, each.history, False) for key, each in entries]
            self._wakes = sorted((each.wake, key) for key, each in entries if each.wake is not None)
            self._written_bytes = self.records = 0
        records = [FORMAT.seal(each) for each in enumerate(_batches(changes), self.records)]
        self._written_bytes += sum(map(len, records))
        self.records += len(records)
        return records, replaces

    @classmethod
    def read(cls, records: list[bytes], count: int) -> Self:
        """A bag gives its records in any order."""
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
                    log.put(*change)
            log._changes.clear()
        log._written_bytes, log.records = sum(map(len, records)), count
        return log


def _batches(changes: list[tuple[Any, ...]]) -> Iterator[list[tuple[Any, ...]]]:
    """Each ends with the chunk that takes it past `RECORD_BYTES`."""
    batch, size = [], 0
    for key, head, wake, added, replaces in changes:
        further = ((key, b"", None, [chunk], False) for chunk in added[1:])
        for part in ((key, head, wake, added[:1], replaces), *further):
            batch.append(part)
            size += len(part[1]) + sum(map(len, part[3]))
            if size >= RECORD_BYTES:
                yield batch
                batch, size = [], 0
    if batch:
        yield batch
