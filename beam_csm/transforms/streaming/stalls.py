"""The stateful DoFn for a live source whose watermark may stand still, as Kafka's does.

Events that have waited too long are taken without it. The frontier stays, so nothing else is done
early: no window ends, and a key without events keeps its members.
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
from beam_csm.transforms.state.key_state import MIN_TIME
from beam_csm.transforms.streaming.ageing_fn import AgeingFn
from beam_csm.transforms.streaming.select_fn import Call, SelectFn

PATIENCE_SECONDS = 30
BEHIND_MILLIS = 2000
SOURCES = WeakSet[Any]()
"""The PCollections whose watermark may stand still."""

# By owner, the latest timer that has fired in this process. One address alone cannot tell a stall
# from a backlog in which its own events are far ahead.
_WATERMARKS: dict[bytes, int] = {}


def may_stall(records: Any) -> bool:
    waiting, seen = [records], set()
    while waiting and waiting[-1] not in SOURCES:
        if (step := waiting.pop().producer) is not None and step not in seen:
            seen.add(step)
            waiting += step.inputs
    return bool(waiting)


class ImpatientFn(SelectFn):
    RELEASE = TimerSpec("release", TimeDomain.WATERMARK)  # A spec has only one callback.
    OVERDUE = TimerSpec("overdue", TimeDomain.REAL_TIME)

    def __init__(self, work: KeyDispatcher, resumes: bool) -> None:
        """The watermark also waits for resumed state, so such a job has to wait with it."""
        super().__init__(work)
        self._resumes, self._half = resumes, PATIENCE_SECONDS / 2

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
        cells = head, history, buffer0, buffer1, buffer2, buffer3
        call = self._call(element[0], window, timestamp, cells, timer)
        was_empty = call.cells.buffer.is_empty
        yield from self._process(call, element[1])
        if was_empty:
            self._wait(call, overdue)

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
        cells = head, history, buffer0, buffer1, buffer2, buffer3
        call, owner = self._call(key, window, timestamp, cells, timer), self._work.owner
        _WATERMARKS[owner] = max(call.now, _WATERMARKS.get(owner, MIN_TIME))
        yield from self._fire(call, tag or "")
        self._wait(call, overdue)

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
        watermark = _WATERMARKS.get(self._work.owner, MIN_TIME)
        if not tag:  # It takes two halves, since a restored job finds the first one over.
            overdue.set(Timestamp.now() + self._half, dynamic_timer_tag=str(watermark))
            return
        # The newest events stay, for those of their time that are still on their way.
        cells = head, history, buffer0, buffer1, buffer2, buffer3
        call = self._call(key, window, Timestamp.now() - self._half, cells, timer)
        if watermark <= int(tag) and not call.cells.buffer.is_empty:
            yield from self._take_early(call)
        self._wait(call, overdue)

    def _moment_after(self, clock: int) -> int:
        """A job that is behind takes a second at a time, and so touches each key less often.

        A longer step would let the watermark pass that second's deltas.
        """
        is_behind = Timestamp.now().micros // 1000 - clock > BEHIND_MILLIS
        return (clock // 1000 + 1) * 1000 if is_behind else clock + 1

    def _take_early(self, call: Call) -> Iterator[Any]:
        if waited := call.cells.buffer.release(call.now):
            metrics.warn(
                (self._work.owner, "early"),
                "The watermark stands still, so events are taken without it. If an older event of "
                "their key comes after all, it counts as late",
            )
        parcels = ordering.merge(waited, bool(self._settings.groups))
        yield from self._run(call, parcels, call.cells.progress.frontier)
        self._finish(call)

    def _wait(self, call: Call, overdue: Any) -> None:
        """A timer that was left set would hold back the watermark of the output."""
        if call.cells.buffer.is_empty or self._resumes:
            overdue.clear()
        else:
            overdue.set(Timestamp.now() + self._half)


class ImpatientAgeingFn(ImpatientFn, AgeingFn):
    pass
