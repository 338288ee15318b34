"""The cells of Beam's state that an address has on a stream, for the length of one call."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from beam_csm.transforms import metrics
from beam_csm.transforms.keys.processor import KeyProcessor
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.state.buffer import Buffer
from beam_csm.transforms.state.cache import Cache, new_token
from beam_csm.transforms.state.group_log import Log
from beam_csm.transforms.state.key_state import STREAMS, KeyState, Progress

LOGS = Cache[Log](most_items=100_000, most_bytes=512 * 2**20)
LARGE_GROUP_BYTES = 64 * 2**20

_FRESH = Progress().to_bytes()


class KeyCells:
    """One key's. Each cell but the head is read only if it is needed.

    Attributes:
        wake: the millisecond at which time alone next changes something; None if that is as it was.
    """

    def __init__(self, owner: bytes, address: Address, head: Any, history: Any, *bags: Any) -> None:
        self._owner, self._address, self._head, self._history = owner, address, head, history
        self._cells = (head, history, *bags)
        self._stored = head.read() or _FRESH
        self.progress = Progress.from_bytes(self._stored)
        self.buffer = Buffer(bags, self.progress.earliest)
        self.wake: int | None = None

    def due(self, now: int) -> Iterable[str | None]:
        """At least the keys that are to wake by then."""
        return self.every_key()

    def every_key(self) -> Iterable[str | None]:
        return [self._address.key]

    def open(self, key: str | None) -> KeyState:
        return KeyState(self.progress, self._history.read)

    def close(self, key: str | None, state: KeyState, turn: KeyProcessor) -> None:
        self.wake, self.progress = turn.finish(), state.progress
        self._append(state.added, state.replaces)

    def flush(self) -> None:
        if (data := self.progress.to_bytes()) != self._stored:
            self._head.write(data)

    def clear(self) -> None:
        STREAMS.take(self._owner + self.progress.token)
        LOGS.take(self._owner + self.progress.token)
        for cell in self._cells:
            cell.clear()

    def _append(self, chunks: list[bytes], replaces: bool) -> None:
        if replaces:
            self._history.clear()
        for chunk in chunks:
            self._history.add(chunk)


class GroupCells(KeyCells):
    """A group's keys share a head and a buffer, and its history is the `Log` of them all."""

    _log: Log | None = None
    _first_wake: int | None = None

    def due(self, now: int) -> Iterable[str | None]:
        return self._opened().due(now)

    def every_key(self) -> Iterable[str | None]:
        return self._opened().every_key()

    def open(self, key: str | None) -> KeyState:
        head, history = self._opened().get(key)
        progress = Progress.from_bytes(head)
        progress.frontier = self.progress.frontier
        return KeyState(progress, lambda: history)

    def close(self, key: str | None, state: KeyState, turn: KeyProcessor) -> None:
        wake = turn.finish()
        self._opened().put(key, state.progress.to_bytes(), wake, state.added, state.replaces)

    def flush(self) -> None:
        if (log := self._log) is not None:
            progress, wake = self.progress, log.next_wake(self._address.end)
            if not progress.closed and (wake != self._first_wake or not progress.token):
                self.wake = wake
            records, replaces = log.unwritten()
            if records or not progress.token:
                self._append(records, replaces)
                progress.token, progress.records = new_token(), log.records
            self._keep(log)
        super().flush()

    def _opened(self) -> Log:
        if self._log is None:
            token = self.progress.token
            self._log = LOGS.take(self._owner + token) if token else Log()
            if self._log is None:
                records = list(self._history.read())
                metrics.GROUP_BYTES_READ.inc(sum(map(len, records)))
                self._log = Log.read(records, self.progress.records)
            self._first_wake = self._log.next_wake(self._address.end)
        return self._log

    def _keep(self, log: Log) -> None:
        if log.footprint > LARGE_GROUP_BYTES:
            metrics.warn(
                "large group",
                f"A group of keys holds {log.footprint / 2**20:,.0f} MiB, which a restore reads "
                "at once. Give the next job more key_groups, or lower max_candidates",
            )
        if LOGS.put(self._owner + self.progress.token, log):
            metrics.warn(
                "full cache",
                "This worker's groups of keys do not fit its cache, so it reads whole groups again "
                "and again. Add worker processes, or lower max_candidates",
            )


class Adopting(NamedTuple):
    """A `Store` that moves a resumed selection into the cells."""

    state: KeyState
    cells: KeyCells

    def open(self, key: str | None) -> KeyState:
        return self.state

    def close(self, key: str | None, state: KeyState, turn: KeyProcessor) -> None:
        self.cells.close(key, state, turn)
