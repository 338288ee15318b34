"""Timers for the step that takes what shards pass on.

A shard releases a parcel when the watermark passes its last event, which can be a second after its
first. So the next step knows that it has all events of a time only at the end of that second.
"""

from typing import Any, NamedTuple

from apache_beam.utils.timestamp import Timestamp

from beam_csm.transforms import windows


class WholeSecondTimer(NamedTuple):
    """Stands in for Beam's timer, and puts each time off to the end of its second or window."""

    timer: Any
    end_millis: int

    def set(self, timestamp: Timestamp, dynamic_timer_tag: str = "") -> None:
        end, later = (
            windows.at(self.end_millis),
            Timestamp(micros=timestamp.micros // 10**6 * 10**6 + 999_999),
        )
        if timestamp < end and later < end:
            self.timer.set(later, dynamic_timer_tag=dynamic_timer_tag)
        elif not dynamic_timer_tag.lstrip("-").isdecimal():  # The end releases all events anyway.
            self.timer.set(max(timestamp, end), dynamic_timer_tag=dynamic_timer_tag)

    def clear(self) -> None:
        self.timer.clear()
