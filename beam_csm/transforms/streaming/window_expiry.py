"""Fixed and sliding windows of an unbounded input expire here, and not in the runner.

Runners disagree. Beam lets them drop expired events unseen. The bundle-based runner hands them to
the old state. Prism discards state at a window's end whatever the allowed lateness, and hands
later events to fresh state, where the window would start again at `seq` 1.

So parcels move to the global window, and only their addresses still name their own. `GateFn`, whose
state outlives any window, rejects those of expired windows. `SelectFn` clears its own state, and
its outputs are put back in their windows.
"""

# ruff: noqa: B008 (Beam injects state and timers through default arguments)

import zlib
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.coders import VarIntCoder
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.transforms.window import GlobalWindows

from beam_csm.records import Rejected
from beam_csm.transforms import metrics, outputs, schemas, windows
from beam_csm.transforms.shuffle.address import Address, Addressed
from beam_csm.transforms.shuffle.parcels import Sealed

# Keys share shards, so that `GateFn`'s state does not grow with them. This is stored state.
SHARDS = 256


class LeaveWindows(beam.PTransform):  # type: ignore[type-arg]
    """Takes addressed parcels. Gives those of windows still open, and the rejected events."""

    def __init__(self, lateness_millis: int) -> None:
        super().__init__()
        self._lateness_millis = lateness_millis

    def expand(self, parcels: Any) -> Any:
        shards = parcels | "Shard" >> beam.Map(sharded) | beam.WindowInto(GlobalWindows())
        gate = beam.ParDo(GateFn(self._lateness_millis))
        return schemas.typed_outputs(shards, "Gate", gate, in_time=Addressed, rejected=Rejected)


class EnterWindows(beam.PTransform):  # type: ignore[type-arg]
    """Puts each record in the one window that it names."""

    def __init__(self, windowing: Any) -> None:
        super().__init__()
        self._windowing = windowing

    def expand(self, records: Any) -> Any:
        lateness = self._windowing.allowed_lateness
        return (
            records
            | beam.WindowInto(self._windowing, allowed_lateness=lateness)
            | beam.FlatMap(_if_own_window).with_output_types(records.element_type)
        )


def sharded(element: Addressed) -> tuple[int, Addressed]:
    key = Address.from_text(element[0]).key or ""
    return zlib.crc32(key.encode()) % SHARDS, element


def _if_own_window(record: Any, window: Any = beam.DoFn.WindowParam) -> Any:
    return [record] if record.window == windows.name_and_end(window)[0] else []


class GateFn(beam.DoFn):
    """Passes parcels on until their window expires, which a timer for each window tells it."""

    EXPIRED_UP_TO = ReadModifyWriteStateSpec("expired", VarIntCoder())
    ENDED_UP_TO = ReadModifyWriteStateSpec("ended", VarIntCoder())
    """How far windows had expired when the watermark reached the end of time. Events can follow."""
    EXPIRY = TimerSpec("expiry", TimeDomain.WATERMARK)

    def __init__(self, lateness_millis: int) -> None:
        self._lateness_millis = lateness_millis

    def process(
        self,
        element: tuple[int, Addressed],
        expired: Any = beam.DoFn.StateParam(EXPIRED_UP_TO),
        ended: Any = beam.DoFn.StateParam(ENDED_UP_TO),
        timer: Any = beam.DoFn.TimerParam(EXPIRY),
    ) -> Iterator[Any]:
        text, data = element[1]
        address, expired_to_millis = Address.from_text(text), expired.read()
        expiry_millis = address.end_millis + self._lateness_millis
        if expired_to_millis is None:
            timer.set(windows.at(windows.END_OF_TIME))
        if expired_to_millis is None or expiry_millis > expired_to_millis:
            # The timer holds the watermark, so the selection's state outlasts what passes here.
            timer.set(windows.at(expiry_millis), dynamic_timer_tag=str(expiry_millis))
            yield text, data
            return
        reason = (
            f"it came after its window's allowed lateness of {self._lateness_millis / 1000:g} s"
        )
        if (ended_to_millis := ended.read()) is not None and expiry_millis <= ended_to_millis:
            reason = f"its window is closed, since {windows.ENDED_EARLY}"
            metrics.warn("ended", f"An event is rejected: {reason}")
        yield from map(outputs.rejection, Sealed.of(data).open().reject_all(reason, address))

    @on_timer(EXPIRY)
    def expire(
        self,
        timestamp: Any = beam.DoFn.TimestampParam,
        expired: Any = beam.DoFn.StateParam(EXPIRED_UP_TO),
        ended: Any = beam.DoFn.StateParam(ENDED_UP_TO),
    ) -> None:
        now_millis, before_millis = timestamp.micros // 1000, expired.read()
        if now_millis < windows.END_OF_TIME:
            expired.write(now_millis if before_millis is None else max(now_millis, before_millis))
        elif before_millis is not None:
            ended.write(before_millis)
