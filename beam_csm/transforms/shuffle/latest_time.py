"""Where the clock of a bounded input stops: at its latest time, over all keys."""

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
"""A number of events, and the latest few of their times."""

_MOST_STRAYS, _EVENTS_PER_STRAY = 100, 100
_LOGGER = logging.getLogger(__name__)


def latest(times: Any) -> Times:
    times = np.asarray(times, np.int64)
    times = times[times != NO_TIME]
    return len(times), np.sort(times)[-_MOST_STRAYS - 1 :].tolist()


def _merged(parts: Iterable[Times]) -> Times:
    parts = list(parts)
    return sum(count for count, _ in parts), latest([t for _, times in parts for t in times])[1]


def _stop(summary: Times, rules: Rules) -> int | None:
    """Warns if a few events lie so far ahead that nothing is left of all the others."""
    count, times = summary
    suspects = times[-1 - max(1, count // _EVENTS_PER_STRAY) :]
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
    """`Times` in; one element out, in the global window."""

    def __init__(self, rules: Rules) -> None:
        super().__init__()
        self._rules = rules

    def expand(self, times: Any) -> Any:
        merged = times | beam.WindowInto(GlobalWindows()) | beam.CombineGlobally(_merged)
        return merged | beam.Map(_stop, self._rules)
