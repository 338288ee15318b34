"""Keeps the keys of a stream's address in Beam's state. A store lasts for one call of the DoFn."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from beam_csm.transforms import metrics
from beam_csm.transforms.keys.keyless import KeylessRouter
from beam_csm.transforms.keys.processor import KeyProcessor
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.state.cache import Cache, new_token
from beam_csm.transforms.state.key_state import STREAMS, KeyState, Progress
from beam_csm.transforms.state.removals import Removals
from beam_csm.transforms.state.saving import SavedRemovals
from beam_csm.transforms.streaming.buffer import Buffer
from beam_csm.transforms.streaming.group_log import Log

LOGS = Cache[Log](most_items=100_000, most_bytes=512 * 2**20)
LARGE_GROUP_BYTES = 64 * 2**20

_EMPTY_HEAD = Progress().to_bytes()


class KeyStore:
    """The `Store` of an address with one key. Only the head is read whether it is needed or not.

    Attributes:
        wake_millis: when something is next due even if no event comes. It is None if the timers
            that are set already cover that.
    """

    def __init__(self, owner: bytes, address: Address, head: Any, history: Any, *bags: Any) -> None:
        """`head`, `history` and the buffer's `bags` are the state that Beam gives to the DoFn."""
        self._owner, self._address, self._head, self._history = owner, address, head, history
        self._all_state = (head, history, *bags)
        self._stored_head = head.read() or _EMPTY_HEAD
        self.progress = Progress.from_bytes(self._stored_head)
        self.buffer = Buffer(bags, self.progress.earliest_millis)
        self.wake_millis: int | None = None

    def keys_due(self, now_millis: int) -> Iterable[str | None]:
        """Returns the keys for which something is due by this time, and perhaps others."""
        return self.every_key()

    def every_key(self) -> Iterable[str | None]:
        return [self._address.key]

    def open(self, key: str | None) -> KeyState:
        return KeyState(self.progress, self._history.read)

    def close(self, key: str | None, state: KeyState, processor: KeyProcessor) -> None:
        self.wake_millis, self.progress = processor.finish(), state.progress
        self._write_history(state.added, state.replaces)

    def flush(self) -> None:
        """Writes whatever has changed and is not yet in Beam's state."""
        if (data := self.progress.to_bytes()) != self._stored_head:
            self._head.write(data)

    def clear(self) -> None:
        STREAMS.take(self._owner + self.progress.token)
        LOGS.take(self._owner + self.progress.token)
        for state in self._all_state:
            state.clear()

    def _write_history(self, chunks: list[bytes], replaces: bool) -> None:
        if replaces:
            self._history.clear()
        for chunk in chunks:
            self._history.add(chunk)


class GroupStore(KeyStore):
    """The `Store` of a key group, whose keys share a head and a buffer. Its history is a `Log`."""

    def __init__(self, most_rewritten_bytes: float, *of_key_store: Any) -> None:
        super().__init__(*of_key_store)
        self._most_rewritten_bytes = most_rewritten_bytes
        self._log: Log | None = None
        self._first_wake_millis: int | None = None

    def keys_due(self, now_millis: int) -> Iterable[str | None]:
        return self._opened_log().keys_due(now_millis)

    def every_key(self) -> Iterable[str | None]:
        return self._opened_log().every_key()

    @property
    def router(self) -> KeylessRouter:
        return self._opened_log().router

    def histories(self) -> Iterable[tuple[str | None, Iterable[bytes]]]:
        return self._opened_log().histories()

    def resume_removals(self, saved: SavedRemovals) -> None:
        """Does nothing in a restored job that has read its `resume` again."""
        if not self.router.removals.count:
            self.router.removals = removals = Removals.load(saved.head, saved.history)
            self._opened_log().put_removals(removals.save(whole=True))

    def open(self, key: str | None) -> KeyState:
        progress, history = self._opened_log().get(key)
        progress.frontier_millis = self.progress.frontier_millis
        return KeyState(progress, lambda: history)

    def close(self, key: str | None, state: KeyState, processor: KeyProcessor) -> None:
        wake_millis = processor.finish()
        self._opened_log().put(key, state.progress, wake_millis, state.added, state.replaces)

    def flush(self) -> None:
        if (log := self._log) is not None:
            progress, wake_millis = self.progress, log.next_wake_millis(self._address.end_millis)
            has_moved = wake_millis != self._first_wake_millis or not progress.token
            if has_moved and not progress.closed:
                self.wake_millis = wake_millis
            records, replaces = log.unwritten(may_replace=self._may_rewrite(log))
            if records or not progress.token:
                self._write_history(records, replaces)
                progress.token, progress.records = new_token(), log.records
            self._cache(log)
        super().flush()

    def _may_rewrite(self, log: Log) -> bool:
        """A runner would refuse too large a commit at every retry, and the group would stop."""
        if log.rewritten_bytes <= self._most_rewritten_bytes:
            return True
        metrics.warn(
            "log too large",
            f"A group of keys holds {log.rewritten_bytes / 2**20:,.0f} MiB, which this runner "
            "cannot write in one commit. Its log is no longer compacted, and grows with every "
            "event. Start a job with more key_groups, or lower max_candidates",
        )
        return False

    def _opened_log(self) -> Log:
        if self._log is None:
            token = self.progress.token
            self._log = LOGS.take(self._owner + token) if token else Log()
            if self._log is None:
                records = list(self._history.read())
                metrics.GROUP_BYTES_READ.inc(sum(map(len, records)))
                self._log = Log.read(records, self.progress.records)
            self._first_wake_millis = self._log.next_wake_millis(self._address.end_millis)
        return self._log

    def _cache(self, log: Log) -> None:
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


class ResumingStore(NamedTuple):
    """A `Store` that opens a selection which another job saved, and closes it into `target`."""

    state: KeyState
    target: KeyStore

    def open(self, key: str | None) -> KeyState:
        return self.state

    def close(self, key: str | None, state: KeyState, processor: KeyProcessor) -> None:
        self.target.close(key, state, processor)
