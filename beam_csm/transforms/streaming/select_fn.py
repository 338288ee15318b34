"""The stateful DoFn of a stream: its state, and when it wakes."""

# ruff: noqa: B008 (Beam injects state and timers through default arguments)

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)

from beam_csm.errors import StateError
from beam_csm.transforms import metrics, windows
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.outputs import Stamp
from beam_csm.transforms.shuffle import ordering
from beam_csm.transforms.shuffle.address import Address, Addressed
from beam_csm.transforms.shuffle.parcels import Parcel, Sealed
from beam_csm.transforms.state.buffer import NEVER
from beam_csm.transforms.state.key_state import MIN_TIME, STREAMS
from beam_csm.transforms.state.saving import SavedSelection
from beam_csm.transforms.streaming.cells import Adopting, GroupCells, KeyCells

CLEAR = "clear"
MANY_KEYS = 2000
# A late parcel that has just passed the gate need not hold the watermark back.
_GRACE_MILLIS = 60_000


class Call(NamedTuple):
    """What Beam gives to one call. `now` is the element's or the timer's millisecond."""

    address: Address
    window: Any
    now: int
    cells: KeyCells
    timer: Any


class SelectFn(beam.DoFn):
    """Addressed parcels and saved selections in; snapshots out, with the others on the side."""

    # The names are part of the state format.
    HEAD = ReadModifyWriteStateSpec("head", BytesCoder())
    HISTORY = BagStateSpec("history", BytesCoder())
    BUFFER_0 = BagStateSpec("buffer0", BytesCoder())
    BUFFER_1 = BagStateSpec("buffer1", BytesCoder())
    BUFFER_2 = BagStateSpec("buffer2", BytesCoder())
    BUFFER_3 = BagStateSpec("buffer3", BytesCoder())
    RELEASE = TimerSpec("release", TimeDomain.WATERMARK)

    def __init__(self, work: KeyDispatcher) -> None:
        self._work, self._settings = work, work.settings

    def default_label(self) -> str:
        """For subclasses too, since Flink stores it in every timer."""
        return "SelectFn"

    def process(
        self,
        element: Addressed,
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
        head: Any = beam.DoFn.StateParam(HEAD),
        history: Any = beam.DoFn.StateParam(HISTORY),
        buffer0: Any = beam.DoFn.StateParam(BUFFER_0),
        buffer1: Any = beam.DoFn.StateParam(BUFFER_1),
        buffer2: Any = beam.DoFn.StateParam(BUFFER_2),
        buffer3: Any = beam.DoFn.StateParam(BUFFER_3),
        timer: Any = beam.DoFn.TimerParam(RELEASE),
    ) -> Iterator[Any]:
        cells = head, history, buffer0, buffer1, buffer2, buffer3
        yield from self._process(
            self._call(element[0], window, timestamp, cells, timer), element[1]
        )

    @on_timer(RELEASE)
    def release(
        self,
        key: Any = beam.DoFn.KeyParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
        tag: Any = beam.DoFn.DynamicTimerTagParam,
        head: Any = beam.DoFn.StateParam(HEAD),
        history: Any = beam.DoFn.StateParam(HISTORY),
        buffer0: Any = beam.DoFn.StateParam(BUFFER_0),
        buffer1: Any = beam.DoFn.StateParam(BUFFER_1),
        buffer2: Any = beam.DoFn.StateParam(BUFFER_2),
        buffer3: Any = beam.DoFn.StateParam(BUFFER_3),
        timer: Any = beam.DoFn.TimerParam(RELEASE),
    ) -> Iterator[Any]:
        cells = head, history, buffer0, buffer1, buffer2, buffer3
        yield from self._fire(self._call(key, window, timestamp, cells, timer), tag or "")

    def _call(self, text: str, window: Any, timestamp: Any, cells: Any, timer: Any) -> Call:
        address, kind = Address.from_text(text), GroupCells if self._settings.groups else KeyCells
        opened = kind(self._work.owner, address, *cells)
        return Call(address, window, timestamp.micros // 1000, opened, timer)

    def _process(self, call: Call, data: bytes) -> Iterator[Any]:
        if not call.cells.progress.token:
            call.timer.set(windows.at(self._last_moment(call.address)))
            self._hint_at_groups()
        if SavedSelection.holds(data):
            yield from self._resume(call, SavedSelection.from_bytes(data))
        else:
            yield from self._receive(call, Sealed.of(data))
        self._finish(call)

    def _receive(self, call: Call, sealed: Sealed) -> Iterator[Any]:
        progress = call.cells.progress
        if progress.closed and call.address.end == windows.END_OF_TIME:
            yield from self._reopen(call)
        self._set_timers(call, sealed)
        if not self._settings.sorts:
            yield from self._run(call, [sealed.open()], progress.frontier)
            return
        call.cells.buffer.add(sealed)
        if sealed.first_clock < progress.frontier:
            yield from self._advance(call, progress.frontier)
        elif not progress.token:
            # Saving the empty stream ties the buffered features to the oracle that made them.
            yield from self._run(call, [], progress.frontier)

    def _reopen(self, call: Call) -> Iterator[Any]:
        """The global window does not end while events come, whatever the watermark has said."""
        message = f"Some events may have been taken out of order, since {windows.ENDED_EARLY}"
        metrics.warn((self._work.owner, "ended"), message)
        call.timer.set(windows.at(windows.END_OF_TIME))
        progress, stamp = call.cells.progress, Stamp(call.window, call.address.end, call.now)
        progress.frontier = MIN_TIME
        progress.latest = MIN_TIME if progress.latest == NEVER else progress.latest
        yield from self._work.run(
            call.cells, call.address, stamp, [], call.cells.every_key(), MIN_TIME
        )

    def _resume(self, call: Call, saved: SavedSelection) -> Iterator[Any]:
        present, state = call.cells.open(saved.key).progress, saved.opened()
        if present.resumed:
            return  # A restored job has read its `resume` again.
        if present.latest > MIN_TIME:
            raise StateError(f"the resumed state of key {saved.key!r} came after its events")
        state.progress.earliest = present.earliest
        stamp = Stamp(call.window, call.address.end, call.address.end)
        store = Adopting(state, call.cells)
        yield from self._work.run(store, call.address, stamp, [], [saved.key], present.frontier)

    def _fire(self, call: Call, tag: str) -> Iterator[Any]:
        progress, end = call.cells.progress, call.address.end
        if self._settings.lateness is not None and call.now > end:
            call.cells.clear()
            return
        frontier = NEVER if call.now >= end else int(tag)
        # Otherwise it fired twice, or after a later timer, or after the state was cleared.
        if progress.token and frontier > progress.frontier:
            yield from self._advance(call, frontier, wakes=not self._settings.rules.max_age)
            self._finish(call)

    def _advance(
        self, call: Call, frontier: int, clock: int | None = None, wakes: bool = False
    ) -> Iterator[Any]:
        """Takes, in order, every buffered event from before `frontier`."""
        frontier = max(frontier, call.cells.progress.frontier)
        parcels = ordering.merge(call.cells.buffer.release(frontier), bool(self._settings.groups))
        yield from self._run(call, parcels, frontier, clock, wakes)

    def _run(
        self,
        call: Call,
        parcels: Iterable[Parcel],
        frontier: int,
        clock: int | None = None,
        wakes: bool = False,
    ) -> Iterator[Any]:
        """`wakes` says whether a group's keys that have no events may follow the frontier too."""
        cells, stamp = call.cells, Stamp(call.window, call.address.end, call.now)
        others = cells.due(frontier if wakes or frontier == NEVER else MIN_TIME)
        yield from self._work.run(cells, call.address, stamp, parcels, others, frontier, clock)
        cells.progress.frontier = frontier

    def _finish(self, call: Call) -> None:
        call.cells.flush()
        if self._settings.lateness is not None and call.cells.progress.closed:
            expiry = call.address.end + self._settings.lateness
            call.timer.set(windows.at(expiry + _GRACE_MILLIS), dynamic_timer_tag=CLEAR)

    def _last_moment(self, address: Address) -> int:
        return address.end

    def _moment_after(self, clock: int) -> int:
        """One millisecond on, because more events of the same time may yet come on time."""
        return clock + 1

    def _set_timers(self, call: Call, sealed: Sealed) -> None:
        """A callback is not told the watermark, only its own time.

        So each moment gets its own timer, ahead of need. One timer that set the next would take a
        round trip to the runner for every step through a backlog.
        """
        frontier = call.cells.progress.frontier
        moments = {self._moment_after(sealed.last_clock)} if self._settings.sorts else set()
        if interval := self._settings.snapshot_interval:
            for clock in (sealed.first_clock, sealed.last_clock):
                moments.add((max(clock, frontier) // interval + 1) * interval)
        for moment in sorted(moments):
            if frontier < moment < call.address.end:
                call.timer.set(windows.holding(moment), dynamic_timer_tag=str(moment))

    def _hint_at_groups(self) -> None:
        if len(STREAMS) >= MANY_KEYS and self._settings.key and not self._settings.groups:
            metrics.warn(
                "many keys",
                f"This worker has {len(STREAMS):,} keys, and each costs round trips to the "
                "runner's state. A new job would be many times faster with key_groups "
                "(--key-groups 64)",
            )
