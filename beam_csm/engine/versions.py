"""The time of each id's latest version, so that a late, older one cannot undo it."""

from collections.abc import Collection, Iterable
from typing import Self

from beam_csm.events.rules import FOREVER
from beam_csm.events.wire import Format

VERSIONS = Format("state", b"CSMV", 1)

_IDS_PER_CHUNK = 4096


class Versions:
    """Ids that are no longer retained are remembered for a while, the latest longest.

    Attributes:
        horizon: no forgotten version is later than this, unless it has expired.
        unsaved: the entries that changed since they were last stored.
    """

    def __init__(self) -> None:
        self.times: dict[str, int] = {}
        self.unsaved: dict[str, int] = {}
        self.horizon = -FOREVER

    def record(self, event_id: str, time: int) -> None:
        self.times[event_id] = self.unsaved[event_id] = time

    def restore(self, event_id: str, time: int | None) -> None:
        """Undoes `record`, given the id's time before it."""
        if time is None:
            self.times.pop(event_id, None)
            self.unsaved.pop(event_id, None)
        elif self.times.get(event_id) != time:
            self.record(event_id, time)

    def trim(self, retained: Collection[str], most_others: int, expired_by: int) -> None:
        others = sorted(
            (time, name)
            for name, time in self.times.items()
            if name not in retained and time > expired_by
        )
        if len(others) > most_others:
            self.horizon = max(self.horizon, others[-most_others - 1][0])
        self.times = {name: self.times[name] for name in retained if name in self.times}
        self.times.update((name, time) for time, name in others[-most_others:])
        self.unsaved = {}

    def to_chunks(self, whole: bool) -> list[bytes]:
        """All entries, or those that changed since the last call."""
        entries, self.unsaved = sorted((self.times if whole else self.unsaved).items()), {}
        starts = range(0, len(entries), _IDS_PER_CHUNK)
        return [VERSIONS.seal(dict(entries[n : n + _IDS_PER_CHUNK])) for n in starts]

    @classmethod
    def from_chunks(cls, chunks: Iterable[bytes], horizon: int) -> Self:
        """From a history in any order. Chunks of other kinds are passed over."""
        versions = cls()
        versions.horizon = int(horizon)
        for chunk in (chunk for chunk in chunks if chunk.startswith(VERSIONS.tag)):
            with VERSIONS.opened(chunk) as entries:
                for name, time in entries.items():
                    versions.times[name] = max(int(time), versions.times.get(name, -FOREVER))
        return versions
