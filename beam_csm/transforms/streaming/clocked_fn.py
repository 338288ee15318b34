"""A `SelectFn` that has timers in processing time, besides those of the watermark."""

# ruff: noqa: B008 (Beam injects state and timers through default arguments)

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import TimerSpec, on_timer

from beam_csm.transforms.shuffle.address import Addressed
from beam_csm.transforms.streaming.select_fn import Call, SelectFn


class ClockedFn(SelectFn):
    """Gives each `Call` a `clock_timer`. Subclasses set it, and handle it in `_fire_by_clock`."""

    RELEASE = TimerSpec("release", TimeDomain.WATERMARK)  # A spec has only one callback.
    CLOCK = TimerSpec("overdue", TimeDomain.REAL_TIME)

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
        clock_timer: Any = beam.DoFn.TimerParam(CLOCK),
    ) -> Iterator[Any]:
        state = head, history, buffer0, buffer1, buffer2, buffer3
        call = self._call(element[0], window, timestamp, state, timer, clock_timer)
        yield from self._process(call, element[1])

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
        clock_timer: Any = beam.DoFn.TimerParam(CLOCK),
    ) -> Iterator[Any]:
        state = head, history, buffer0, buffer1, buffer2, buffer3
        call = self._call(key, window, timestamp, state, timer, clock_timer)
        yield from self._fire(call, tag or "")

    @on_timer(CLOCK)
    def on_clock(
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
        clock_timer: Any = beam.DoFn.TimerParam(CLOCK),
    ) -> Iterator[Any]:
        state = head, history, buffer0, buffer1, buffer2, buffer3
        call = self._call(key, window, timestamp, state, timer, clock_timer)
        yield from self._fire_by_clock(call, tag or "")

    def _fire_by_clock(self, call: Call, tag: str) -> Iterator[Any]:
        """Handles a processing-time timer. `call.now_millis` is the time that it was set for.

        A tag that no subclass knows comes from an earlier release, and is ignored.
        """
        yield from ()
