"""Warns when a topic's watermark stands still, since the job then looks well and emits little.

Beam's connector makes the watermark, and no later step can move it on.
"""

# ruff: noqa: B008 (Beam injects state and timers through default arguments)

import logging
import time
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import VarIntCoder
from apache_beam.metrics.metric import Metrics
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from beam_csm.events.batch import EventBatch
from beam_csm.events.extraction.times import format_time
from beam_csm.transforms.metrics import NAMESPACE
from beam_csm.transforms.streaming.stalls import PATIENCE_SECONDS, was_held_up

_STALLS = Metrics.counter(NAMESPACE, "stalls")
_LOGGER = logging.getLogger(__name__)
_AGAIN = "again"


class WatchForStalls(beam.PTransform):  # type: ignore[type-arg]
    """Takes a topic's batches, and reports a stall in the log and in the metric `stalls`."""

    def __init__(self, topic: str) -> None:
        super().__init__()
        self._topic = topic

    def expand(self, batches: Any) -> Any:
        latest = beam.FlatMap(_latest, self._topic).with_output_types(tuple[str, int])
        return batches | "Latest" >> latest | "Watch" >> beam.ParDo(_WatchFn(PATIENCE_SECONDS))


def _latest(batch: EventBatch, topic: str) -> Iterator[tuple[str, int]]:
    if batch.timestamps:  # The watermark is right to wait for an event that is dated ahead.
        yield topic, min(max(batch.timestamps), time.time_ns() // 1000)


class _WatchFn(beam.DoFn):
    """Watches one event at a time, to see whether the watermark passes it soon enough.

    The state `awaited` has that event's time in microseconds, and `latest` that of the newest
    event, which is watched next. The timer `passed` fires by the watermark, and `overdue` by
    processing time.
    """

    AWAITED = ReadModifyWriteStateSpec("awaited", VarIntCoder())
    LATEST = ReadModifyWriteStateSpec("latest", VarIntCoder())
    PASSED = TimerSpec("passed", TimeDomain.WATERMARK)
    OVERDUE = TimerSpec("overdue", TimeDomain.REAL_TIME)

    def __init__(self, patience_seconds: float) -> None:
        self._patience_seconds = patience_seconds

    def process(
        self,
        element: tuple[str, int],
        awaited: Any = beam.DoFn.StateParam(AWAITED),
        latest: Any = beam.DoFn.StateParam(LATEST),
        passed: Any = beam.DoFn.TimerParam(PASSED),
        overdue: Any = beam.DoFn.TimerParam(OVERDUE),
    ) -> None:
        micros, before = element[1], latest.read()
        latest.write(micros if before is None else max(before, micros))
        if before is None:
            self._begin(micros, awaited, passed, overdue)

    @on_timer(PASSED)
    def on_passed(
        self,
        awaited: Any = beam.DoFn.StateParam(AWAITED),
        latest: Any = beam.DoFn.StateParam(LATEST),
        passed: Any = beam.DoFn.TimerParam(PASSED),
        overdue: Any = beam.DoFn.TimerParam(OVERDUE),
    ) -> None:
        overdue.clear(dynamic_timer_tag=_AGAIN)
        if latest.read() != awaited.read():
            self._begin(latest.read(), awaited, passed, overdue)
        else:
            overdue.clear()
            awaited.clear()
            latest.clear()

    @on_timer(OVERDUE)
    def on_overdue(
        self,
        topic: Any = beam.DoFn.KeyParam,
        due: Any = beam.DoFn.TimestampParam,
        tag: Any = beam.DoFn.DynamicTimerTagParam,
        awaited: Any = beam.DoFn.StateParam(AWAITED),
        overdue: Any = beam.DoFn.TimerParam(OVERDUE),
    ) -> None:
        if (micros := awaited.read()) is None:
            return
        # The wait has two halves. A restored job finds its pending timer overdue, and a whole
        # second half then still gives the watermark time to move.
        if tag != _AGAIN or was_held_up(due):
            overdue.set(Timestamp.now() + self._patience_seconds / 2, dynamic_timer_tag=_AGAIN)
            return
        _STALLS.inc()
        _LOGGER.warning(
            f"the watermark of topic {topic} has not passed {format_time(micros)} for "
            f"{self._patience_seconds:g} s, so events are delayed, and expiries and the ends of "
            "windows wait. Unless the job is catching up, a quiet partition holds it back: one "
            "that has never had a message (under CreateTime), or whose last was written in a "
            "transaction (under use_deprecated_read). With timestamp_type='ProcessingTime' "
            "(--kafka-timestamp-type) nothing waits"
        )

    def _begin(self, micros: int, awaited: Any, passed: Any, overdue: Any) -> None:
        awaited.write(micros)
        passed.set(Timestamp(micros=micros + 1000))
        overdue.set(Timestamp.now() + self._patience_seconds / 2)
