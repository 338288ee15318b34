"""The stateful DoFn for an unbounded input: the state that it declares, and its timers."""

# ruff: noqa: B008 (Beam injects state and timers through default arguments)

import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple, cast

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.pvalue import TaggedOutput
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
from beam_csm.transforms.outputs import PASSED, KeyOutput, OutputWindow
from beam_csm.transforms.shards.dispatchers import ShardDispatcher
from beam_csm.transforms.shuffle import ordering
from beam_csm.transforms.shuffle.address import Address, Addressed
from beam_csm.transforms.shuffle.parcels import Parcel, Sealed
from beam_csm.transforms.state.key_state import STREAMS
from beam_csm.transforms.state.saving import SavedSelection, read_saved
from beam_csm.transforms.streaming import retuning
from beam_csm.transforms.streaming.stores import GroupStore, KeyStore, ResumingStore
from beam_csm.transforms.streaming.whole_seconds import WholeSecondTimer
from beam_csm.transforms.windows import MIN_TIME, NEVER

CLEAR = "clear"
"""The tag of the timer that clears the state of an expired window."""
MANY_KEYS = 2000
# A window's state outlasts its expiry by this much, for a late parcel that has just passed
# `GateFn`. Such a parcel need not hold the watermark back.
_GRACE_MILLIS = 60_000


class Call(NamedTuple):
    """What Beam gives to one call of the DoFn. `now_millis` is the element's or timer's time."""

    address: Address
    window: Any
    now_millis: int
    store: KeyStore
    timer: Any
    clock_timer: Any = None

    def elements(self, batches: Iterable[list[KeyOutput]], now_millis: int) -> Iterator[Any]:
        """Returns an element for each record. One without a time of its own gets `now_millis`."""
        output = OutputWindow(self.window, self.address.end_millis, now_millis)
        return output.elements(chain.from_iterable(batches))


class SelectFn(beam.DoFn):
    """Takes addressed parcels and saved selections, and emits the records of `outputs.TYPES`.

    A parcel waits in the buffer until a timer shows that the watermark has passed it.
    """

    # The names are part of the state format.
    HEAD = ReadModifyWriteStateSpec("head", BytesCoder())
    HISTORY = BagStateSpec("history", BytesCoder())
    BUFFER_0 = BagStateSpec("buffer0", BytesCoder())
    BUFFER_1 = BagStateSpec("buffer1", BytesCoder())
    BUFFER_2 = BagStateSpec("buffer2", BytesCoder())
    BUFFER_3 = BagStateSpec("buffer3", BytesCoder())
    RELEASE = TimerSpec("release", TimeDomain.WATERMARK)

    def __init__(self, dispatcher: KeyDispatcher, most_rewritten_bytes: float = math.inf) -> None:
        """`most_rewritten_bytes` is the largest log of a group that the runner takes at once."""
        self.dispatcher, self._settings = dispatcher, dispatcher.settings
        self._most_rewritten_bytes = most_rewritten_bytes

    def default_label(self) -> str:
        """Subclasses have this label too, since Flink stores it in every timer."""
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
        state = head, history, buffer0, buffer1, buffer2, buffer3
        yield from self._process(
            self._call(element[0], window, timestamp, state, timer), element[1]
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
        state = head, history, buffer0, buffer1, buffer2, buffer3
        yield from self._fire(self._call(key, window, timestamp, state, timer), tag or "")

    def _call(self, key: str, window: Any, timestamp: Any, state: Any, *timers: Any) -> Call:
        owner, address = self.dispatcher.owner, Address.from_text(key)
        store = (
            GroupStore(self._most_rewritten_bytes, owner, address, *state)
            if self._settings.groups
            else KeyStore(owner, address, *state)
        )
        if self._settings.shards and address.shard is None:
            timers = WholeSecondTimer(timers[0], address.end_millis), *timers[1:]
        return Call(address, window, timestamp.micros // 1000, store, *timers)

    def _process(self, call: Call, data: bytes) -> Iterator[Any]:
        if isinstance(self.dispatcher, ShardDispatcher) and call.address.shard is None:
            yield TaggedOutput(PASSED, (call.address.to_text(), data))  # It is a key's saved state.
            return
        if not call.store.progress.token:  # This is the first element of its address.
            call.timer.set(windows.at(self._closing_millis(call.address)))
            self._hint_at_groups()
        yield from self._retune(call)
        if isinstance(saved := read_saved(data), SavedSelection):
            yield from self._resume(call, saved)
        elif saved:
            cast(GroupStore, call.store).resume_removals(saved)
        else:
            yield from self._receive(call, Sealed.of(data))
        self._finish(call)

    def _retune(self, call: Call) -> Iterator[Any]:
        """Brings the waiting events and every key under the job's options, if those are new."""
        if retuning.retune_address(call.store, self.dispatcher):
            frontier_millis, keys = call.store.progress.frontier_millis, call.store.every_key()
            batches = self.dispatcher.run(call.store, call.address, [], keys, frontier_millis)
            yield from call.elements(batches, call.now_millis)

    def _receive(self, call: Call, sealed: Sealed) -> Iterator[Any]:
        progress = call.store.progress
        if progress.closed and call.address.end_millis == windows.END_OF_TIME:
            yield from self._reopen(call)
        self._set_timers(call, sealed)
        if not self._settings.sorts:
            yield from self._run(call, [sealed.open()], progress.frontier_millis)
            return
        call.store.buffer.add(sealed)
        if sealed.first_millis < progress.frontier_millis:  # Late events have nothing to wait for.
            yield from self._advance(call, progress.frontier_millis)
        elif not progress.token:
            # Saving the empty stream ties the buffered features to the oracle that made them.
            yield from self._run(call, [], progress.frontier_millis)

    def _reopen(self, call: Call) -> Iterator[Any]:
        """The global window does not end while events come, whatever the watermark has said."""
        message = f"Some events may have been taken out of order, since {windows.ENDED_EARLY}"
        metrics.warn((self.dispatcher.owner, "ended"), message)
        call.timer.set(windows.at(windows.END_OF_TIME))
        store, progress = call.store, call.store.progress
        progress.frontier_millis = MIN_TIME
        if progress.latest_millis == NEVER:
            progress.latest_millis = MIN_TIME
        batches = self.dispatcher.run(store, call.address, [], store.every_key(), MIN_TIME)
        yield from call.elements(batches, call.now_millis)

    def _resume(self, call: Call, saved: SavedSelection) -> Iterator[Any]:
        """Moves a selection that another job saved into this job's state."""
        present, state = call.store.open(saved.key).progress, saved.opened()
        if present.resumed:
            return  # A restored job has read its `resume` again.
        if present.latest_millis > MIN_TIME:
            raise StateError(f"the resumed state of key {saved.key!r} came after its events")
        state.progress.earliest_millis = present.earliest_millis
        store, address = ResumingStore(state, call.store), call.address
        batches = self.dispatcher.run(store, address, [], [saved.key], present.frontier_millis)
        yield from call.elements(batches, address.end_millis)

    def _fire(self, call: Call, tag: str) -> Iterator[Any]:
        """Handles a timer. The tag of one that releases events is the new frontier, as text."""
        progress, end_millis = call.store.progress, call.address.end_millis
        if self._settings.lateness_millis is not None and call.now_millis > end_millis:
            call.store.clear()
            return
        frontier_millis = NEVER if call.now_millis >= end_millis else int(tag)
        # Otherwise it fired twice, or after a later timer, or after the state was cleared.
        if progress.token and frontier_millis > progress.frontier_millis:
            # A checkpoint without `max_age` may have no other timer for an idle key's snapshot.
            wakes = not self._settings.rules.max_age
            yield from self._advance(call, frontier_millis, wakes_idle_keys=wakes)
            self._finish(call)

    def _advance(
        self,
        call: Call,
        frontier_millis: int,
        expire_to_micros: int | None = None,
        wakes_idle_keys: bool = False,
    ) -> Iterator[Any]:
        """Takes, in order, every buffered event from before the frontier."""
        yield from self._retune(call)
        frontier_millis = max(frontier_millis, call.store.progress.frontier_millis)
        released = call.store.buffer.release(frontier_millis)
        parcels = ordering.merge(released, bool(self._settings.groups))
        yield from self._run(call, parcels, frontier_millis, expire_to_micros, wakes_idle_keys)

    def _run(
        self,
        call: Call,
        parcels: Iterable[Parcel],
        frontier_millis: int,
        expire_to_micros: int | None = None,
        wakes_idle_keys: bool = False,
    ) -> Iterator[Any]:
        """Feeds the parcels to their keys, and moves the frontier.

        Args:
            wakes_idle_keys: whether those keys of a group that have no events here are advanced
                too, if something is due for them. At the end of the window they always are.
        """
        store, wakes = call.store, wakes_idle_keys or frontier_millis == NEVER
        idle_keys = store.keys_due(frontier_millis if wakes else MIN_TIME)
        batches = self.dispatcher.run(
            store, call.address, parcels, idle_keys, frontier_millis, expire_to_micros
        )
        yield from call.elements(batches, call.now_millis)
        store.progress.frontier_millis = frontier_millis

    def _finish(self, call: Call) -> None:
        """Writes the state. A window that has ended gets a timer that will clear its state."""
        call.store.flush()
        if self._settings.lateness_millis is not None and call.store.progress.closed:
            expiry_millis = call.address.end_millis + self._settings.lateness_millis
            call.timer.set(windows.at(expiry_millis + _GRACE_MILLIS), dynamic_timer_tag=CLEAR)

    def _closing_millis(self, address: Address) -> int:
        """Returns the time of the untagged timer, which closes the selection."""
        return address.end_millis

    def _release_millis(self, sealed: Sealed) -> int:
        """An event waits one millisecond longer, since others of its time may yet come on time."""
        return sealed.last_millis + 1

    def _set_timers(self, call: Call, sealed: Sealed) -> None:
        """Sets a timer for the release of these events, and for the end of their intervals.

        A timer's callback is told only its own time, not the watermark. So each of those times
        gets its own timer in advance. One timer that set the next would take a round trip to the
        runner for every step through a backlog.
        """
        frontier_millis = call.store.progress.frontier_millis
        due = {self._release_millis(sealed)} if self._settings.sorts else set()
        if interval := self._settings.snapshot_interval_millis:
            for millis in (sealed.first_millis, sealed.last_millis):
                due.add((max(millis, frontier_millis) // interval + 1) * interval)
        for millis in sorted(due):
            if frontier_millis < millis < call.address.end_millis:
                call.timer.set(windows.timer_time(millis), dynamic_timer_tag=str(millis))

    def _hint_at_groups(self) -> None:
        if len(STREAMS) >= MANY_KEYS and self._settings.key and not self._settings.groups:
            metrics.warn(
                "many keys",
                f"This worker has {len(STREAMS):,} keys, and each costs round trips to the "
                "runner's state. A new job would be many times faster with key_groups "
                "(--key-groups), about eight for each worker",
            )
