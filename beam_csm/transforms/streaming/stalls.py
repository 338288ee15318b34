"""The stateful DoFn for a live source whose watermark may stand still, as Kafka's does.

Events that have waited too long in processing time are taken without the watermark. The frontier
does not move, so nothing else happens early: no window ends, and an idle key keeps its members.
"""

# ruff: noqa: B008 (Beam injects state and timers through default arguments)

from collections.abc import Iterator
from typing import Any
from weakref import WeakSet

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from beam_csm.transforms import metrics
from beam_csm.transforms.keys.dispatcher import KeyDispatcher
from beam_csm.transforms.shuffle import ordering
from beam_csm.transforms.shuffle.address import Addressed
from beam_csm.transforms.streaming.ageing_fn import AgeingFn
from beam_csm.transforms.streaming.select_fn import Call, SelectFn
from beam_csm.transforms.windows import MIN_TIME

PATIENCE_SECONDS = 30
"""How long events wait for a watermark that stands still."""
BEHIND_MILLIS = 2000
"""A job is catching up if its events are older than this."""
SOURCES = WeakSet[Any]()
"""The PCollections whose watermark may stand still."""

# The time of the latest timer that has fired in this process, for each `KeyDispatcher.owner`. One
# address alone cannot tell a stall from a backlog in which its own events are far ahead.
_WATERMARK_MILLIS: dict[bytes, int] = {}


def may_stall(records: Any) -> bool:
    """Says whether a PCollection is one of `SOURCES`, or lies downstream of one."""
    waiting, seen = [records], set()
    while waiting and waiting[-1] not in SOURCES:
        if (step := waiting.pop().producer) is not None and step not in seen:
            seen.add(step)
            waiting += step.inputs
    return bool(waiting)


class ImpatientFn(SelectFn):
    """Adds a processing-time timer, which releases events if the watermark has not moved."""

    RELEASE = TimerSpec("release", TimeDomain.WATERMARK)  # A spec has only one callback.
    OVERDUE = TimerSpec("overdue", TimeDomain.REAL_TIME)

    def __init__(self, dispatcher: KeyDispatcher, resumes: bool) -> None:
        """A job that `resumes` never takes events early, as they must wait for the saved state."""
        super().__init__(dispatcher)
        self._resumes, self._half_wait_seconds = resumes, PATIENCE_SECONDS / 2

    def process(
        self,
        element: Addressed,
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
        head: Any = beam.DoFn.StateParam(SelectFn.HEAD),
        history: Any = beam.DoFn.StateParam(SelectFn.HISTORY),
        buffer0: Any = beam.DoFn.StateParam(SelectFn.BUFFER_0),
        buffer1: Any = beam.DoFn.StateParam(SelectFn.BUFFER_1),
        buffer2: Any = beam.DoFn.StateParam(SelectFn.BUFFER_2),
        buffer3: Any = beam.DoFn.StateParam(SelectFn.BUFFER_3),
        timer: Any = beam.DoFn.TimerParam(RELEASE),
        overdue: Any = beam.DoFn.TimerParam(OVERDUE),
    ) -> Iterator[Any]:
        state = head, history, buffer0, buffer1, buffer2, buffer3
        call = self._call(element[0], window, timestamp, state, timer)
        was_empty = call.store.buffer.is_empty
        yield from self._process(call, element[1])
        if was_empty:
            self._set_overdue_timer(call, overdue)

    @on_timer(RELEASE)
    def release(
        self,
        key: Any = beam.DoFn.KeyParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
        tag: Any = beam.DoFn.DynamicTimerTagParam,
        head: Any = beam.DoFn.StateParam(SelectFn.HEAD),
        history: Any = beam.DoFn.StateParam(SelectFn.HISTORY),
        buffer0: Any = beam.DoFn.StateParam(SelectFn.BUFFER_0),
        buffer1: Any = beam.DoFn.StateParam(SelectFn.BUFFER_1),
        buffer2: Any = beam.DoFn.StateParam(SelectFn.BUFFER_2),
        buffer3: Any = beam.DoFn.StateParam(SelectFn.BUFFER_3),
        timer: Any = beam.DoFn.TimerParam(RELEASE),
        overdue: Any = beam.DoFn.TimerParam(OVERDUE),
    ) -> Iterator[Any]:
        state = head, history, buffer0, buffer1, buffer2, buffer3
        call, owner = self._call(key, window, timestamp, state, timer), self._dispatcher.owner
        _WATERMARK_MILLIS[owner] = max(call.now_millis, _WATERMARK_MILLIS.get(owner, MIN_TIME))
        yield from self._fire(call, tag or "")
        self._set_overdue_timer(call, overdue)

    @on_timer(OVERDUE)
    def on_overdue(
        self,
        key: Any = beam.DoFn.KeyParam,
        window: Any = beam.DoFn.WindowParam,
        tag: Any = beam.DoFn.DynamicTimerTagParam,
        head: Any = beam.DoFn.StateParam(SelectFn.HEAD),
        history: Any = beam.DoFn.StateParam(SelectFn.HISTORY),
        buffer0: Any = beam.DoFn.StateParam(SelectFn.BUFFER_0),
        buffer1: Any = beam.DoFn.StateParam(SelectFn.BUFFER_1),
        buffer2: Any = beam.DoFn.StateParam(SelectFn.BUFFER_2),
        buffer3: Any = beam.DoFn.StateParam(SelectFn.BUFFER_3),
        timer: Any = beam.DoFn.TimerParam(RELEASE),
        overdue: Any = beam.DoFn.TimerParam(OVERDUE),
    ) -> Iterator[Any]:
        watermark_millis = _WATERMARK_MILLIS.get(self._dispatcher.owner, MIN_TIME)
        # The wait has two halves. A restored job finds its pending timer overdue, and the second
        # half then still gives the watermark time to move.
        if not tag:
            overdue.set(
                Timestamp.now() + self._half_wait_seconds, dynamic_timer_tag=str(watermark_millis)
            )
            return
        # The newest events stay in the buffer, since others of their time may be on their way.
        state = head, history, buffer0, buffer1, buffer2, buffer3
        call = self._call(key, window, Timestamp.now() - self._half_wait_seconds, state, timer)
        if watermark_millis <= int(tag) and not call.store.buffer.is_empty:
            yield from self._take_early(call)
        self._set_overdue_timer(call, overdue)

    def _release_millis(self, event_millis: int) -> int:
        """A job that is catching up releases whole seconds, and so touches each key less often.

        A longer step would let the watermark pass that second's deltas.
        """
        is_behind = Timestamp.now().micros // 1000 - event_millis > BEHIND_MILLIS
        return (event_millis // 1000 + 1) * 1000 if is_behind else event_millis + 1

    def _take_early(self, call: Call) -> Iterator[Any]:
        if waited := call.store.buffer.release(call.now_millis):
            metrics.warn(
                (self._dispatcher.owner, "early"),
                "The watermark stands still, so events are taken without it. If an older event of "
                "their key comes after all, it counts as late",
            )
        parcels = ordering.merge(waited, bool(self._settings.groups))
        yield from self._run(call, parcels, call.store.progress.frontier_millis)
        self._finish(call)

    def _set_overdue_timer(self, call: Call, overdue: Any) -> None:
        """Clears the timer if nothing waits, since it would hold back the output's watermark."""
        if call.store.buffer.is_empty or self._resumes:
            overdue.clear()
        else:
            overdue.set(Timestamp.now() + self._half_wait_seconds)


class ImpatientAgeingFn(ImpatientFn, AgeingFn):
    """For a source that may stall, and a living shelf."""
