"""Fixed and sliding windows of an unbounded input expire here, and not in the runner.

Runners disagree. Beam lets them drop expired events unseen. The bundle-based runner hands them to
the old state. Prism discards state at a window's end whatever the allowed lateness, and hands
later events to fresh state, where the window would start again at `seq` 1.

So parcels leave their windows, which their addresses still name. A gate, whose state outlives any
window, rejects the expired ones. `SelectFn` clears its own state, and its outputs are put back.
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

# Keys share shards so that the gate's state does not grow with them. Part of the state format.
SHARDS = 256


class LeaveWindows(beam.PTransform):  # type: ignore[type-arg]
    """(address, sealed parcel)s in; those still in time, and the rejected, out."""

    def __init__(self, lateness: int) -> None:
        super().__init__()
        self._lateness = lateness

    def expand(self, parcels: Any) -> Any:
        shards = parcels | "Shard" >> beam.Map(sharded) | beam.WindowInto(GlobalWindows())
        gate = beam.ParDo(GateFn(self._lateness))
        return schemas.typed_outputs(shards, "Gate", gate, in_time=Addressed, rejected=Rejected)


class EnterWindows(beam.PTransform):  # type: ignore[type-arg]
    """Puts each delta or snapshot in the one window that it names."""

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
    EXPIRED_UP_TO = ReadModifyWriteStateSpec("expired", VarIntCoder())
    ENDED_UP_TO = ReadModifyWriteStateSpec("ended", VarIntCoder())
    """What had expired when the watermark reached the end of time, which a stream can outlast."""
    EXPIRY = TimerSpec("expiry", TimeDomain.WATERMARK)

    def __init__(self, lateness: int) -> None:
        self._lateness = lateness

    def process(
        self,
        element: tuple[int, Addressed],
        expired: Any = beam.DoFn.StateParam(EXPIRED_UP_TO),
        ended: Any = beam.DoFn.StateParam(ENDED_UP_TO),
        timer: Any = beam.DoFn.TimerParam(EXPIRY),
    ) -> Iterator[Any]:
        text, data = element[1]
        address, expired_up_to = Address.from_text(text), expired.read()
        expiry = address.end + self._lateness
        if expired_up_to is None:
            timer.set(windows.at(windows.END_OF_TIME))
        if expired_up_to is None or expiry > expired_up_to:
            # The timer holds the watermark, so the selection's state lasts until this gate shuts.
            timer.set(windows.at(expiry), dynamic_timer_tag=str(expiry))
            yield text, data
            return
        reason = f"it came after its window's allowed lateness of {self._lateness / 1000:g} s"
        if (ended_up_to := ended.read()) is not None and expiry <= ended_up_to:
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
        now, before = timestamp.micros // 1000, expired.read()
        if now < windows.END_OF_TIME:
            expired.write(now if before is None else max(now, before))
        elif before is not None:
            ended.write(before)
