"""The stateful DoFn for a live source whose watermark may stand still, as Kafka's does.

Events that have waited too long in processing time are taken without the watermark. The frontier
does not move, so nothing else happens early: no window ends, and an idle key keeps its members.
"""

import math
from collections.abc import Iterator
from typing import Any
from weakref import WeakSet

from apache_beam.utils.timestamp import Timestamp

from beam_csm.transforms import metrics, windows
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.shuffle import ordering
from beam_csm.transforms.shuffle.parcels import Sealed
from beam_csm.transforms.streaming.ageing_fn import AgeingFn, PausingFn
from beam_csm.transforms.streaming.clocked_fn import ClockedFn
from beam_csm.transforms.streaming.select_fn import Call

PATIENCE_SECONDS = 30
"""How long events wait for a watermark that stands still."""
BEHIND_MILLIS = 2000
"""A job is catching up if its events are older than this."""
BUSY_EVENTS = 64
"""A key group is busy if one bundle brings it this many events of one second."""
SOURCES = WeakSet[Any]()
"""The PCollections whose watermark may stand still."""

_SECOND_HALF = "again"
_TIMELY_SECONDS = 5
# When a watermark timer last fired in this process, or else when the process began to watch, for
# each `KeyDispatcher.owner`. One address alone cannot tell a stall from a backlog in which its own
# events are far ahead. No timer or state refers to this, since a key can move to another process.
_QUIET_SINCE: dict[bytes, Timestamp] = {}


def was_held_up(due: Timestamp) -> bool:
    """Says whether a processing-time timer fires so late that the job was down or busy."""
    return Timestamp.now() > due + _TIMELY_SECONDS


def may_stall(records: Any) -> bool:
    """Says whether a PCollection is one of `SOURCES`, or lies downstream of one."""
    waiting, seen = [records], set()
    while waiting and waiting[-1] not in SOURCES:
        if (step := waiting.pop().producer) is not None and step not in seen:
            seen.add(step)
            waiting += step.inputs
    return bool(waiting)


class ImpatientFn(ClockedFn):
    """Releases events by a processing-time timer, if the watermark has not moved."""

    def __init__(
        self, dispatcher: KeyDispatcher, resumes: bool, most_rewritten_bytes: float = math.inf
    ) -> None:
        """A job that `resumes` never takes events early, as they must wait for the saved state."""
        super().__init__(dispatcher, most_rewritten_bytes)
        self._resumes, self._half_wait_seconds = resumes, PATIENCE_SECONDS / 2

    def _process(self, call: Call, data: bytes) -> Iterator[Any]:
        was_empty = call.store.buffer.is_empty
        yield from super()._process(call, data)
        if was_empty:
            _QUIET_SINCE.setdefault(self.dispatcher.owner, Timestamp.now())
            self._set_overdue_timer(call)

    def _fire(self, call: Call, tag: str) -> Iterator[Any]:
        _QUIET_SINCE[self.dispatcher.owner] = Timestamp.now()
        yield from super()._fire(call, tag)
        self._set_overdue_timer(call)

    def _fire_by_clock(self, call: Call, tag: str) -> Iterator[Any]:
        """The wait has two halves, so a restored job, whose timers are overdue, still has one."""
        now, half_seconds = Timestamp.now(), self._half_wait_seconds
        quiet_since = _QUIET_SINCE.setdefault(self.dispatcher.owner, now)
        has_been_quiet = now > quiet_since + 1.5 * half_seconds  # Timers are not punctual.
        if not tag:
            call.clock_timer.set(now + half_seconds, dynamic_timer_tag=_SECOND_HALF)
            return
        if tag != _SECOND_HALF:
            yield from super()._fire_by_clock(call, tag)
        elif has_been_quiet and not was_held_up(windows.at(call.now_millis)):
            # The newest events stay in the buffer, since others of their time may be on their way.
            older_than_millis = (now - half_seconds).micros // 1000
            yield from self._take_early(call._replace(now_millis=older_than_millis))
        self._set_overdue_timer(call)

    def _release_millis(self, sealed: Sealed) -> int:
        """A job that is behind or busy releases whole seconds, and so touches each key less often.

        A longer step would let the watermark pass that second's deltas.
        """
        is_behind = Timestamp.now().micros // 1000 - sealed.last_millis > BEHIND_MILLIS
        if is_behind or (self._settings.groups and sealed.size >= BUSY_EVENTS):
            return (sealed.last_millis // 1000 + 1) * 1000
        return super()._release_millis(sealed)

    def _take_early(self, call: Call) -> Iterator[Any]:
        if call.store.buffer.is_empty:
            return
        yield from self._retune(call)
        if waited := call.store.buffer.release(call.now_millis):
            metrics.warn(
                (self.dispatcher.owner, "early"),
                "The watermark stands still, so events are taken without it. If an older event of "
                "their key comes after all, it counts as late",
            )
        parcels = ordering.merge(waited, bool(self._settings.groups))
        yield from self._run(call, parcels, call.store.progress.frontier_millis)
        self._finish(call)

    def _set_overdue_timer(self, call: Call) -> None:
        """Clears the timer if nothing waits, since it would hold back the output's watermark."""
        if call.store.buffer.is_empty or self._resumes:
            call.clock_timer.clear()
        else:
            call.clock_timer.set(Timestamp.now() + self._half_wait_seconds)


class ImpatientAgeingFn(ImpatientFn, AgeingFn):
    """For a source that may stall, and a living shelf."""


class ImpatientPausingFn(ImpatientFn, PausingFn):
    """The same, on a runner that fires timers strictly by timestamp."""
