"""Finds the latest time in a bounded input, over all keys. Members age up to that time."""

import logging
from collections.abc import Iterable
from typing import Any, TypeAlias

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows

from beam_csm.events.extraction.times import NO_TIME, format_time
from beam_csm.events.rules import Rules
from beam_csm.transforms import metrics

TAG = "times"
Times: TypeAlias = tuple[int, list[int]]
"""A number of events, and the latest few of their times in microseconds."""

# Up to this many events, and one in this many, are suspected of a wrong date if they lie far ahead.
_MOST_OUTLIERS, _EVENTS_PER_OUTLIER = 100, 100
_LOGGER = logging.getLogger(__name__)


def latest(times: Any) -> Times:
    times = np.asarray(times, np.int64)
    times = times[times != NO_TIME]
    return len(times), np.sort(times)[-_MOST_OUTLIERS - 1 :].tolist()


def _merged(parts: Iterable[Times]) -> Times:
    parts = list(parts)
    return sum(count for count, _ in parts), latest([t for _, times in parts for t in times])[1]


def _stop(summary: Times, rules: Rules) -> int | None:
    """Returns the latest time. Warns if a few events lie so far ahead that all others age out."""
    count, times = summary
    suspects = times[-1 - max(1, count // _EVENTS_PER_OUTLIER) :]
    if gaps := np.flatnonzero(np.diff(suspects) > rules.lifetime).tolist():
        before, after = map(format_time, suspects[gaps[0] : gaps[0] + 2])
        metrics.LEAPS.inc()
        _LOGGER.warning(
            f"{len(suspects) - gaps[0] - 1} of {count:,} events are dated far ahead of the rest: "
            f"the clock leaps from {before} to {after}, and all earlier events age out. If those "
            f"dates are wrong, stop the clock with until (--until {before})"
        )
    return times[-1] if times else None


class LatestTime(beam.PTransform):  # type: ignore[type-arg]
    """Takes `Times`, and gives the latest microsecond or None, in the global window."""

    def __init__(self, rules: Rules) -> None:
        super().__init__()
        self._rules = rules

    def expand(self, times: Any) -> Any:
        merged = times | beam.WindowInto(GlobalWindows()) | beam.CombineGlobally(_merged)
        return merged | beam.Map(_stop, self._rules)
