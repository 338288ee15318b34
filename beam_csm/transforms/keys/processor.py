"""One turn of work on a key and window: take events in, put deltas and snapshots out."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from beam_csm.engine.options import Options
from beam_csm.events.rules import FOREVER
from beam_csm.objectives.base import Objective
from beam_csm.records import Delta
from beam_csm.transforms import metrics
from beam_csm.transforms.outputs import DELTAS, MEMBERS, REJECTED, SNAPSHOTS, Stamp, counted
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.shuffle.parcels import Parcel
from beam_csm.transforms.state.buffer import NEVER
from beam_csm.transforms.state.key_state import KeyState
from beam_csm.transforms.state.locks import PollingLock

# A cached stream runs the oracle of the DoFn copy that built it, whichever copy has it now. Beam
# promises a user's code one thread at a time, so each copy, known by its options, has a lock.
_LOCKS = WeakKeyDictionary[Options, PollingLock]()


def lock_of(options: Options) -> PollingLock:
    return _LOCKS.get(options) or _LOCKS.setdefault(options, PollingLock())


class KeyProcessor:
    """Every method is right whichever timers have fired, in any order and any number of times."""

    def __init__(
        self,
        settings: Settings,
        owner: bytes,
        options: Options,
        objective: Callable[[], Objective],
        state: KeyState,
        address: Address,
        stamp: Stamp,
    ) -> None:
        self._settings, self._rules, self._owner = settings, options.rules, owner
        self._state, self._progress = state, state.progress
        self._address, self._stamp = address, stamp
        with lock_of(options):
            self._stream = state.load(owner, options, objective, address)
        self._lock = lock_of(self._stream.options)

    def take(self, parcel: Parcel) -> list[Any]:
        with self._lock:
            return list(self._take_sorted(parcel) if self._settings.sorts else self._take(parcel))

    def advance(self, frontier: int, clock: int | None = None) -> list[Any]:
        """Says that all events from before `frontier` have been taken.

        Args:
            clock: the microsecond up to which members expire, if the window lasts so long.
        """
        outputs: list[Any] = []
        with self._lock:
            if clock is not None:
                clock = min(clock, self._address.last_micro)
                outputs += self._expire(clock)
                if frontier == NEVER:  # At other times it would make snapshots depend on timers.
                    self._stream.advance(clock)
            self._progress.frontier = max(frontier, self._progress.frontier)
            return [*outputs, *self._snapshot_if_due()]

    def begin(self) -> list[Any]:
        """Of a selection that is being resumed, a snapshot to which the new deltas apply."""
        if not self._state.is_resuming:
            return []
        with self._lock:
            self._progress.snapshot_seq = self._stream.seq
            return [self._stamp(SNAPSHOTS, self._stream.snapshot(), self._progress.latest)]

    def finish(self) -> int | None:
        """Saves, and returns the millisecond at which time alone next changes something."""
        stream, progress = self._stream, self._progress
        wake = min(self._address.end, _rounded_up(stream.next_expiry))
        if (interval := self._settings.snapshot_interval) and stream.seq > progress.snapshot_seq:
            wake = min(wake, (progress.latest // interval + 1) * interval)
        with self._lock:
            self._state.save(self._owner, stream)
        return None if progress.closed else wake

    def _take_sorted(self, parcel: Parcel) -> Iterator[Any]:
        progress = self._progress
        for part in self._by_interval(parcel):
            yield from self._expire_before(part)
            yield from self._snapshot_if_interval_over(first := part.clocks.item(0))
            progress.latest = max(progress.latest, first)
            yield from self._take(part)
            progress.latest = max(progress.latest, part.clocks.item(-1))

    def _by_interval(self, parcel: Parcel) -> Iterator[Parcel]:
        if self._settings.snapshot_interval is None:
            yield parcel
            return
        cuts = np.flatnonzero(np.diff(parcel.clocks // self._settings.snapshot_interval)) + 1
        for start, stop in itertools.pairwise([0, *cuts.tolist(), len(parcel)]):
            yield parcel.between(start, stop)

    def _expire_before(self, parcel: Parcel) -> Iterator[Any]:
        """The stream would do so itself, but with no snapshots in between."""
        if self._rules.max_age:
            now = int(self._rules.clocks(parcel.arrivals.features)[0])
            self._stream.check_leap(parcel.arrivals.ids[0], now)
            yield from self._expire(now)

    def _expire(self, clock: int) -> Iterator[Any]:
        stream, progress = self._stream, self._progress
        while (due := stream.next_expiry) <= clock:
            yield from self._snapshot_if_interval_over(due // 1000)
            for delta in stream.advance(due, most_steps=1):
                progress.latest = max(progress.latest, due // 1000)
                yield self._counted(delta, _rounded_up(due))
                yield from self._snapshot_if_counted_out()

    def _take(self, parcel: Parcel) -> Iterator[Any]:
        stream, progress, every = self._stream, self._progress, self._settings.snapshot_every
        progress.latest = max(progress.latest, progress.frontier)
        if late := int(np.count_nonzero(parcel.clocks < progress.latest)):
            self._note_late(late)
        start = 0
        while start < len(parcel):
            stop = len(parcel) if every is None else start + every - stream.seq % every
            if every is not None and self._rules.max_age:  # An expiry takes a seq too.
                stop = start + 1
                yield from self._expire_before(parcel.between(start, stop))
            yield from self._feed(parcel.between(start, min(stop, len(parcel))))
            yield from self._snapshot_if_counted_out()
            start = stop

    def _note_late(self, count: int) -> None:
        metrics.LATE.inc(count)
        if self._settings.bounded and self._progress.resumed:
            metrics.warn(
                (self._owner, "late"),
                "Some events are older than others that the resumed state has taken. They are "
                "taken now, so the deltas differ from those of one run over all the input",
            )

    def _feed(self, parcel: Parcel) -> Iterator[Any]:
        stream = self._stream
        seq, seconds = stream.seq, stream.check_point_seconds
        deltas, refused = stream.feed(parcel.arrivals)
        metrics.EVENTS.inc(len(parcel) - len(refused))
        if micros := round((stream.check_point_seconds - seconds) * 1e6):
            metrics.CHECK_POINT_MICROS.inc(micros)
        if stream.leap is not None and not self._settings.bounded:
            metrics.LEAPS.inc()
            metrics.warn((self._owner, "leap"), f"key {stream.key!r}: {stream.leap}")
        stream.leap = None
        clocks = np.delete(parcel.clocks, list(refused)) if refused else parcel.clocks
        for delta, micros, is_expiry in zip(
            deltas, deltas.event_micros, deltas.is_expiry, strict=True
        ):
            if is_expiry:
                seq += 1
                yield self._counted(delta, _rounded_up(micros))
            else:
                yield self._counted(delta, clocks.item(delta.seq - seq - 1))
        for row, reason in refused.items():
            yield self._stamp(REJECTED, counted(parcel.reject(row, reason, self._address)))

    def _counted(self, delta: Delta, clock: int) -> object:
        if delta.changed:
            metrics.CHANGES.inc(len(delta.added))
            metrics.RECOURSE.update(len(delta.added))
        return self._stamp(DELTAS, delta, clock)

    def _snapshot_if_counted_out(self) -> Iterator[Any]:
        every = self._settings.snapshot_every
        if every is not None and self._stream.seq % every == 0:
            yield from self._snapshot()

    def _snapshot_if_due(self) -> Iterator[Any]:
        if self._progress.closed:
            yield from self._snapshot()
            yield from self._members()
        else:  # Not while an expiry of that interval may be yet to come.
            now = min(self._progress.frontier, self._stream.next_expiry // 1000)
            yield from self._snapshot_if_interval_over(now)

    def _snapshot_if_interval_over(self, now: int) -> Iterator[Any]:
        interval = self._settings.snapshot_interval
        if interval is not None and now // interval > self._progress.latest // interval:
            yield from self._snapshot()

    def _snapshot(self) -> Iterator[Any]:
        """Never two at one `seq`."""
        if self._stream.seq > self._progress.snapshot_seq:
            self._progress.snapshot_seq = self._stream.seq
            yield self._stamp(SNAPSHOTS, self._stream.snapshot())

    def _members(self) -> Iterator[Any]:
        if self._stream.seq > self._progress.ranked_seq:
            self._progress.ranked_seq = self._stream.seq
            yield from (self._stamp(MEMBERS, member) for member in self._stream.ranking())


def _rounded_up(micros: int) -> int:
    """The millisecond of the timer that waits for an expiry."""
    return NEVER if micros == FOREVER else -(-micros // 1000)
