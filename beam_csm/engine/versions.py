"""The time of each id's latest version, so that a late, older one cannot undo it.

An id takes 16 bytes: its 64-bit hash and a time. Among a million ids, the chance that any two share
a hash is about one in 30 million. A ban counts as a version that is later than any real time.
"""

from collections.abc import Iterable, Mapping
from typing import Self

import numpy as np

from beam_csm.engine.id_hashes import hashes_of
from beam_csm.events.columns import Integers
from beam_csm.events.rules import FOREVER
from beam_csm.events.wire import Format

VERSIONS = Format("state", b"CSMV", 2)

MOST_IDS = 1_000_000
"""Beyond this many, the quarter with the oldest versions is forgotten."""
BANNED = 2**61
"""A ban's version is this plus its time, so that bans are the last to be forgotten."""

_BYTES_PER_ID = 16
_IDS_PER_CHUNK = 2**16
_FEWEST_TO_MERGE, _TABLE_PER_RECENT = 4096, 16


class Versions:
    """A table that is sorted by hash, and a dict of the entries that are not yet merged into it.

    Under `max_age`, a version that has expired is as good as unknown, since any older one has
    expired too. So callers say when that is, and no answer depends on when it was dropped.

    Attributes:
        horizon: no forgotten version is later than this, unless it has expired.
        latest: no version but a ban is later than this.
    """

    def __init__(self) -> None:
        self._hashes, self._times = np.empty(0, np.int64), np.empty(0, np.int64)
        self._recent: dict[int, int] = {}
        self._unsaved: dict[int, int] | None = None  # None says that all entries are unsaved.
        self.horizon = self.latest = -FOREVER

    def __len__(self) -> int:
        """At least the number of ids."""
        return len(self._hashes) + len(self._recent)

    @property
    def nbytes(self) -> int:
        return _BYTES_PER_ID * len(self)

    def times_of(self, hashes: Integers) -> dict[int, int]:
        """Returns the latest time of those that are known."""
        times = {}
        if len(self._hashes):
            places = self._hashes.searchsorted(hashes).clip(max=len(self._hashes) - 1)
            places = places[self._hashes[places] == hashes]
            times = dict(
                zip(self._hashes[places].tolist(), self._times[places].tolist(), strict=True)
            )
        recent = self._recent
        return times | {each: recent[each] for each in recent.keys() & hashes.tolist()}

    def record(self, times: Mapping[int, int]) -> None:
        """No time may be earlier than the one that it replaces."""
        self._recent |= times
        self.latest = max([self.latest, *(time for time in times.values() if time < BANNED)])
        if self._unsaved is not None:
            self._unsaved |= times

    def tidy(self, expired_by: int, retained: Iterable[str], most: int | None = None) -> Integers:
        """Keeps memory bounded, and returns the versions that it forgot. It keeps retained ids."""
        most = most or MOST_IDS
        is_due = len(self._recent) > max(_FEWEST_TO_MERGE, len(self._hashes) // _TABLE_PER_RECENT)
        if is_due or len(self) > most:
            self.merge(expired_by)
        if len(self) <= most:
            return self._times[:0]
        others = np.flatnonzero(~np.isin(self._hashes, hashes_of(retained)))
        oldest = others[self._times[others].argsort(kind="stable")[: most // 4]]
        forgotten = self._times[oldest]
        self.horizon = int(forgotten.max(initial=self.horizon, where=forgotten < BANNED))
        self._hashes, self._times = np.delete(self._hashes, oldest), np.delete(self._times, oldest)
        return forgotten

    def merge(self, expired_by: int) -> None:
        """Moves the recent entries into the table, and drops those that have expired."""
        recent = [np.fromiter(part, np.int64) for part in (self._recent, self._recent.values())]
        self._set_table([self._hashes, recent[0]], [self._times, recent[1]], expired_by)
        self._recent, self._unsaved = {}, self._unsaved if len(self._hashes) else None

    def _set_table(self, hashes: list[Integers], times: list[Integers], expired_by: int) -> None:
        """From parts in which an id may come several times."""
        every_hash, every_time = np.concatenate(hashes), np.concatenate(times)
        alive = np.flatnonzero(every_time > expired_by)
        order = alive[every_hash[alive].argsort(kind="stable")]  # It is quick on sorted stretches.
        self._hashes, starts = np.unique(every_hash[order], return_index=True)
        self._times = np.maximum.reduceat(every_time[order], starts)
        self.latest = int(self._times.max(initial=-FOREVER, where=self._times < BANNED))

    def to_chunks(self, whole: bool, expired_by: int) -> list[bytes]:
        """All entries, or those that changed since the last call."""
        if whole or self._unsaved is None:
            if len(self):
                self.merge(expired_by)
            entries = np.column_stack([self._hashes, self._times])
        else:
            entries = np.array([*self._unsaved.items()], np.int64)
        self._unsaved, starts = {}, range(0, len(entries), _IDS_PER_CHUNK)
        return [
            VERSIONS.seal(entries[n : n + _IDS_PER_CHUNK].astype("<i8").tobytes()) for n in starts
        ]

    @classmethod
    def from_chunks(cls, chunks: Iterable[bytes], horizon: int) -> Self:
        """From a history in any order. Chunks of other kinds are passed over."""
        versions, parts = cls(), [np.empty((0, 2), np.int64)]
        for chunk in (chunk for chunk in chunks if chunk.startswith(VERSIONS.tag)):
            with VERSIONS.opened(chunk) as entries:
                if isinstance(entries, dict):  # Version 1 maps the ids themselves to their times.
                    parts.append(np.array([hashes_of(entries), [*entries.values()]], np.int64).T)
                else:
                    parts.append(np.frombuffer(entries, "<i8").reshape(-1, 2))
        versions._set_table([p[:, 0] for p in parts], [p[:, 1] for p in parts], -FOREVER)
        versions.horizon, versions._unsaved = int(horizon), {}
        return versions
