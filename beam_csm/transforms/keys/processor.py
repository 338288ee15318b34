"""Feeds one key and window's events to the engine, and decides when snapshots are due."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from beam_csm.engine import incidents
from beam_csm.engine.deltas import DeltaColumns
from beam_csm.engine.options import Options
from beam_csm.events.columns import Integers
from beam_csm.events.rules import FOREVER
from beam_csm.objectives.base import Objective
from beam_csm.records import Member, Shelf
from beam_csm.transforms import metrics
from beam_csm.transforms.keys import keyless, unsent
from beam_csm.transforms.outputs import (
    DELTAS,
    MEMBERS,
    REJECTED,
    SHELVES,
    SNAPSHOTS,
    Collector,
    counted,
)
from beam_csm.transforms.settings import Settings
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.shuffle.parcels import Parcel
from beam_csm.transforms.state.key_state import KeyState
from beam_csm.transforms.state.locks import PollingLock
from beam_csm.transforms.windows import NEVER, is_real

# A cached stream calls the oracle of the DoFn instance that built it, even when another instance
# has it now. Beam promises that only one thread at a time runs an instance's code, so each instance
# has a lock. It is found by the instance's `Options` object, which its streams refer to.
_LOCKS = WeakKeyDictionary[Options, PollingLock]()
_NO_MILLIS = np.empty(0, np.int64)


def lock_of(options: Options) -> PollingLock:
    return _LOCKS.get(options) or _LOCKS.setdefault(options, PollingLock())


class KeyProcessor:
    """Drives the `Stream` of one key and window for the length of one call of a DoFn.

    Its output goes to a `Collector`. Every method gives the right result whichever timers have
    fired, in any order and any number of times.
    """

    def __init__(
        self,
        settings: Settings,
        owner: bytes,
        options: Options,
        objective: Callable[[], Objective],
        state: KeyState,
        address: Address,
        output: Collector,
    ) -> None:
        """Loads the stream. If it comes from another job, its first output is a snapshot."""
        self._settings, self._rules, self._owner = settings, options.rules, owner
        self._state, self._progress = state, state.progress
        self._address, self._output = address, output
        self._first_shelf: tuple[int, object] | None = None
        with (lock := lock_of(options)):
            self._stream = stream = state.load(owner, options, objective, address)
        self._lock = lock if stream.options is options else lock_of(stream.options)
        if state.is_resuming:
            with self._lock:
                self._announce_resume()
        self._is_taken_over = state.is_resuming or stream.is_retuned
        if stream.is_retuned:
            with self._lock:
                if deltas := stream.conform():
                    output.add(DELTAS, deltas, [self._progress.latest_millis] * state.is_resuming)
                    self._snapshot_if_seq_is_due()

    def _announce_resume(self) -> None:
        """Consumers apply this job's deltas to this snapshot."""
        self._progress.snapshot_seq = self._stream.seq
        self._output.add(SNAPSHOTS, [self._stream.snapshot()], [self._progress.latest_millis])

    def watch_shelf(self) -> None:
        """Makes `advance` put out the shelf if it has changed by then, or is from another job."""
        self._first_shelf = self._stream.seq, self._stream.shelf_revision

    @property
    def retained_ids(self) -> list[str]:
        return self._stream.retained_ids

    def take(self, parcel: Parcel) -> None:
        """Feeds the events to the stream, in the order that they have in the parcel."""
        start, removals = 0, set(keyless.rows_in(parcel, self._rules))
        for row in sorted(removals.union(unsent.rows_in(parcel, self._rules))):
            if start < row:
                self._take(parcel.between(start, row))
            start, event = row + 1, parcel.between(row, row + 1)
            if row not in removals:
                self._take_incomplete(event)
            elif deletes := keyless.as_deletes(event, self._stream):
                self._take(deletes)
        if start < len(parcel):
            self._take(parcel.between(start, len(parcel)))

    def _take_incomplete(self, update: Parcel) -> None:
        event, rules = update.arrivals, self._rules
        held = self._stream.held(event.ids[0], rules.clocks(event.features).item())
        if (whole := unsent.completed(event, held, rules)) is None:
            self._output.add(REJECTED, [counted(update.reject(0, unsent.NOT_HELD, self._address))])
            return
        if held is None:
            self._output.incident(incidents.UNSENT_FIELDS, 1, incidents.unsent_fields(event.ids[0]))
        self._take(replace(update, arrivals=whole))

    def _take(self, parcel: Parcel) -> None:
        with self._lock:
            if self._settings.sorts:
                self._take_sorted(parcel)
            else:
                self._count_late(parcel)
                self._feed_between_snapshots(parcel)

    def advance(self, frontier_millis: int, expire_to_micros: int | None = None) -> None:
        """Notes that every event before the frontier has been taken, and emits what is then due.

        Args:
            expire_to_micros: the time up to which members expire, if the window lasts that long.
        """
        with self._lock:
            if expire_to_micros is not None:
                expire_to_micros = min(expire_to_micros, self._address.last_micros)
                self._expire(expire_to_micros)
                # Only at the end may the stream's time pass its last step. Any earlier, the values
                # in later snapshots would depend on when timers fired.
                if frontier_millis == NEVER:
                    self._stream.advance(expire_to_micros)
            self._progress.frontier_millis = max(frontier_millis, self._progress.frontier_millis)
            self._snapshot_if_due()
            if self._first_shelf is not None:
                self._put_out_shelf(*self._first_shelf)

    def finish(self) -> int | None:
        """Saves the stream into its `KeyState`.

        Returns:
            The next millisecond at which something is due even if no event comes, or None if the
            window has ended.
        """
        stream, progress = self._stream, self._progress
        wake_millis = min(self._address.end_millis, _timer_millis(stream.next_expiry))
        interval = self._settings.snapshot_interval_millis
        if interval and self._has_news:
            wake_millis = min(wake_millis, (progress.latest_millis // interval + 1) * interval)
        with self._lock:
            self._state.save(self._owner, stream)
        return None if progress.closed else wake_millis

    def _take_sorted(self, parcel: Parcel) -> None:
        progress = self._progress
        for part in self._split_by_interval(parcel):
            millis = part.millis
            first_millis = millis.item(0)
            self._expire_before(part)
            self._snapshot_if_interval_over(first_millis)
            progress.latest_millis = max(progress.latest_millis, first_millis)
            if first_millis < max(progress.latest_millis, progress.frontier_millis):
                self._count_late(part)
            self._feed_between_snapshots(part)
            progress.latest_millis = max(progress.latest_millis, millis.item(-1))

    def _split_by_interval(self, parcel: Parcel) -> Iterable[Parcel]:
        if (interval := self._settings.snapshot_interval_millis) is None:
            return (parcel,)
        cuts = np.flatnonzero(np.diff(parcel.millis // interval)) + 1
        edges = itertools.pairwise([0, *cuts.tolist(), len(parcel)])
        return itertools.starmap(parcel.between, edges)

    def _expire_before(self, parcel: Parcel) -> None:
        """The stream would expire members by itself, but with no snapshots in between."""
        if self._rules.living:
            now_micros = int(self._rules.clocks(parcel.arrivals.features)[0])
            self._stream.check_leap(parcel.arrivals.ids[0], now_micros)
            self._expire(now_micros)

    def _expire(self, until_micros: int) -> None:
        """Expires one member at a time, since a snapshot can fall due between any two."""
        stream, progress = self._stream, self._progress
        while (due_micros := stream.next_expiry) <= until_micros:
            self._snapshot_if_interval_over(due_micros // 1000)
            if deltas := stream.advance(due_micros, most_steps=1):
                progress.latest_millis = max(progress.latest_millis, due_micros // 1000)
                self._put_out_deltas(deltas, None, 0)
                self._snapshot_if_seq_is_due()
            self._report_incidents()

    def _report_incidents(self) -> None:
        stream = self._stream
        while stream.incidents:
            kind, (times, warning) = stream.incidents.popitem()
            if kind == incidents.LEAPS and self._settings.bounded:
                continue  # `latest_time` judges leaps better, over all keys.
            if kind == incidents.STALE_REFERENCES and self._state.has_first_sample:
                continue  # A sample of the whole input describes it, though not each stretch of it.
            place = "" if stream.key is None else f"key {stream.key!r}: "
            self._output.incident(kind, times, place + warning)

    def _count_late(self, parcel: Parcel) -> None:
        """An event is late if it is older than the frontier, or than one that was taken before."""
        progress = self._progress
        progress.latest_millis = max(progress.latest_millis, progress.frontier_millis)
        if not (count := int(np.count_nonzero(parcel.millis < progress.latest_millis))):
            return
        metrics.LATE.inc(count)
        if self._settings.bounded and progress.resumed:
            metrics.warn(
                (self._owner, "late"),
                "Some events are older than others that the resumed state has taken. They are "
                "taken now, so the deltas differ from those of one run over all the input",
            )

    def _feed_between_snapshots(self, parcel: Parcel) -> None:
        """Stops wherever `snapshot_every` asks for a snapshot."""
        if (every := self._settings.snapshot_every) is None:
            self._feed(parcel)
            return
        start, has_own_steps = 0, self._rules.living and is_real(parcel.millis.item(-1))
        while start < len(parcel):
            stop = start + every - self._stream.seq % every
            if has_own_steps:  # They take a seq too, so the stop cannot be foreseen.
                stop = start + 1
                self._expire_before(parcel.between(start, stop))
            self._feed(parcel.between(start, min(stop, len(parcel))))
            self._snapshot_if_seq_is_due()
            start = stop

    def _feed(self, parcel: Parcel) -> None:
        stream = self._stream
        first_seq, seconds = stream.seq + 1, stream.check_point_seconds
        deltas, refused = stream.feed(parcel.arrivals)
        self._count_events(len(parcel) - len(refused))
        if micros := round((stream.check_point_seconds - seconds) * 1e6):
            metrics.CHECK_POINT_MICROS.inc(micros)
        self._report_incidents()
        taken = parcel.take(np.delete(np.arange(len(parcel)), list(refused))) if refused else parcel
        self._put_out_deltas(deltas, taken, first_seq)
        if refused:
            rejected = (parcel.reject(*problem, self._address) for problem in refused.items())
            self._output.add(REJECTED, list(map(counted, rejected)))

    def _count_events(self, count: int) -> None:
        self._output.events += count

    def _put_out_deltas(self, deltas: DeltaColumns, causes: Parcel | None, first_seq: int) -> None:
        """`causes` are the events that were taken from `first_seq` on, if any were."""
        if deltas:
            millis = _NO_MILLIS if causes is None else causes.millis
            self._output.add(DELTAS, deltas, delta_millis(deltas, first_seq, millis))

    def _snapshot_if_seq_is_due(self) -> None:
        every = self._settings.snapshot_every
        if every is not None and self._stream.seq % every == 0:
            self._snapshot()

    def _snapshot_if_due(self) -> None:
        if self._progress.closed:
            self._snapshot()
            self._rank_members()
        elif self._settings.snapshot_interval_millis is not None:
            # An interval is not over while one of its expiries is still to come.
            expiry_millis = self._stream.next_expiry // 1000
            self._snapshot_if_interval_over(min(self._progress.frontier_millis, expiry_millis))

    def _snapshot_if_interval_over(self, now_millis: int) -> None:
        interval = self._settings.snapshot_interval_millis
        if interval and now_millis // interval > self._progress.latest_millis // interval:
            self._snapshot()

    @property
    def _has_news(self) -> bool:
        """Whether a snapshot would differ from the last."""
        return self._stream.seq > self._progress.snapshot_seq

    def _snapshot(self) -> None:
        """Emits a snapshot, unless there has been one at this `seq`."""
        if self._stream.seq > self._progress.snapshot_seq:
            self._progress.snapshot_seq = self._stream.seq
            self._put_out_snapshot()

    def _put_out_snapshot(self) -> None:
        self._output.add(SNAPSHOTS, [self._stream.snapshot()])

    @cached_property
    def _ranking(self) -> list[Member]:
        """It is asked for only after the call's last step."""
        return self._stream.ranking()

    def _rank_members(self) -> None:
        """Emits the ranked members, unless that was done at this `seq`."""
        if self._stream.seq > self._progress.ranked_seq:
            self._progress.ranked_seq = self._stream.seq
            if members := self._ranking:
                self._output.add(MEMBERS, members)

    def _put_out_shelf(self, first_seq: int, first_revision: object) -> None:
        stream, is_resuming = self._stream, self._state.is_resuming
        has_changed = stream.seq > first_seq and stream.shelf_revision != first_revision
        if has_changed or self._is_taken_over:
            shelf = Shelf(stream.key, stream.window, stream.seq, stream.version, self._ranking)
            # A call that resumes a stream has no time of its own.
            is_timeless = is_resuming and not self._settings.bounded
            self._output.add(SHELVES, [shelf], [self._progress.latest_millis] * is_timeless)


def delta_millis(deltas: DeltaColumns, first_seq: int, event_millis: Integers) -> list[int]:
    """Returns the timestamp of each delta: that of its event, or that of its expiry's timer.

    Args:
        event_millis: the times of the events that were taken, from `first_seq` on.
    """
    millis, millis_of_event = [], event_millis.item
    for seq, micros, is_own_step in zip(
        deltas.seqs, deltas.event_micros, deltas.is_own_step, strict=True
    ):
        if is_own_step:
            first_seq += 1  # An expiry or refill takes a seq, but is not among the events.
            millis.append(_timer_millis(micros))
        else:
            millis.append(millis_of_event(seq - first_seq))
    return millis


def _timer_millis(expiry_micros: int) -> int:
    """Returns the millisecond of the timer that waits for an expiry, by rounding up."""
    return NEVER if expiry_micros == FOREVER else -(-expiry_micros // 1000)
