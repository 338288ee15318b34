"""What a key group remembers of the deletes and bans that had no key.

Every group is sent all of them in the same order, so all groups remember the same.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from beam_csm.engine.id_hashes import hashes_of
from beam_csm.engine.storage.formats import Saved
from beam_csm.engine.storage.validation import check_types
from beam_csm.engine.versions import BANNED, Versions
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Integers, Mask
from beam_csm.events.extraction.times import NO_TIME
from beam_csm.events.rules import BAN, DELETE, FOREVER, TRUNCATE
from beam_csm.events.wire import Format

FORMAT = Format("record of deletes and bans with no key", b"CSMB", 1)
MOST_IDS = 100_000
"""Beyond this many, the oldest quarter is forgotten, and deletes before bans."""
TIDY_EVERY = 1024
"""The limit is applied after every so many removals, so that batches have no say in when."""

_TIDIES_PER_REWRITE = 16


class Verdicts(NamedTuple):
    """The rows of a batch that their keys must not take.

    Attributes:
        banned: events of a banned id.
        stale: versions that are older than a delete of their id, each with that delete's time.
        too_late: versions that are older than a truncate, or than a delete which is forgotten.
    """

    banned: list[int]
    stale: dict[int, int]
    too_late: list[int]


class Removals:
    """The time of each id's latest delete or ban with no key.

    Attributes:
        count: how many there have been.
        has_forgotten_bans: for the caller to pass on and clear.
    """

    def __init__(self) -> None:
        self._versions, self._is_history_stale = Versions(), True
        self.count = self._saved_count = 0
        self.has_forgotten_bans = False

    @property
    def nbytes(self) -> int:
        return self._versions.nbytes

    def take(self, events: Arrivals, kinds: Integers, is_keyless: Mask) -> Verdicts:
        """Notes the removals among these ordered events, and judges the others by those before."""
        verdicts, hashes = Verdicts([], {}, []), hashes_of(events.ids)
        ends = is_keyless.nonzero()[0][(-self.count - 1) % TIDY_EVERY :: TIDY_EVERY] + 1
        for start, stop in pairwise(sorted({0, *ends.tolist(), len(events)})):
            self._take(np.arange(start, stop), hashes, events.times, kinds, is_keyless, verdicts)
            if stop in ends:
                self._tidy()
        return verdicts

    def _take(
        self,
        rows: Integers,
        hashes: Integers,
        times: Integers,
        kinds: Integers,
        is_keyless: Mask,
        verdicts: Verdicts,
    ) -> None:
        known, changed = self._versions.times_of(hashes[rows]), {}
        watched = np.append(np.fromiter(known, np.int64), hashes[rows[is_keyless[rows]]])
        horizon = times[rows].max(initial=self._versions.horizon, where=kinds[rows] == TRUNCATE)
        is_old = (times[rows] < horizon) & (times[rows] != NO_TIME)
        rows = rows[is_old | np.isin(hashes[rows], watched)]
        facts = (column[rows].tolist() for column in (hashes, times, kinds, is_keyless))
        for row, id_hash, time, kind, has_no_key in zip(rows.tolist(), *facts, strict=True):
            latest = known.get(id_hash, -FOREVER)
            if has_no_key:
                self.count += 1
                version = BANNED + self.count if kind == BAN else time
                if kind == TRUNCATE:
                    self._versions.horizon = max(self._versions.horizon, time)
                elif version > latest:
                    known[id_hash] = changed[id_hash] = version
            elif latest >= BANNED:
                verdicts.banned.append(row)
            elif kind >= DELETE or time == NO_TIME:
                continue
            elif time < latest:
                verdicts.stale[row] = latest
            elif time < self._versions.horizon:
                verdicts.too_late.append(row)
        self._versions.record(changed)

    def _tidy(self) -> None:
        forgotten = self._versions.tidy(-FOREVER, (), MOST_IDS)
        self.has_forgotten_bans |= bool((forgotten >= BANNED).any())
        # A history that is only added to would grow with each removal of the same id.
        if len(forgotten) or self.count % (TIDY_EVERY * _TIDIES_PER_REWRITE) == 0:
            self._is_history_stale = True

    def save(self, whole: bool = False) -> Saved | None:
        """Returns what has changed since the last `save` or `load`, or None if nothing has."""
        if self.count == (0 if whole else self._saved_count):
            return None
        whole |= self._is_history_stale
        self._saved_count, self._is_history_stale = self.count, False
        head = FORMAT.seal([self.count, self._versions.horizon])
        return Saved(head, self._versions.to_chunks(whole, -FOREVER), whole)

    @classmethod
    def load(cls, head: bytes, history: Iterable[bytes]) -> Self:
        removals = cls()
        with FORMAT.opened(head) as content:
            check_types(content, int, int)
            removals.count, horizon = content
        removals._versions = Versions.from_chunks(history, horizon)
        removals._saved_count, removals._is_history_stale = removals.count, False
        return removals
