"""Windows and timestamps: which windows are allowed, their names, and when to set timers."""

import functools
from typing import Any

import numpy as np
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindow,
    GlobalWindows,
    SlidingWindows,
    WindowFn,
)
from apache_beam.utils.timestamp import Duration, Timestamp

from beam_csm.errors import OptionError
from beam_csm.events.columns import Integers
from beam_csm.events.extraction.times import format_time

END_OF_TIME = GlobalWindow().max_timestamp().micros // 1000
"""The last millisecond of the global window."""
NEVER, MIN_TIME = 2**62, -(2**62)
"""Milliseconds that come after, and before, every time that Beam can express."""
# Beam gives an element that has no time a timestamp at one end or the other of its range.
FURTHEST_REAL_MICROS = 2**60
ENDED_EARLY = (
    "the watermark reached the end of time before the input ended. FnApiRunner does that to every "
    "stream (use BundleBasedDirectRunner, PrismRunner or Flink), and so does draining a job or "
    "`flink stop` (take a savepoint and cancel instead)"
)
_SPANS = (Duration, Timestamp)


def check_window_fn(window_fn: Any) -> None:
    if not isinstance(window_fn, WindowFn):
        raise OptionError(
            f"window must be a Beam WindowFn such as FixedWindows(3600), not {window_fn!r}"
        )
    if window_fn.is_merging():
        raise OptionError(
            f"{type(window_fn).__name__} is a merging window, which SelectConsistently cannot "
            "use: two selections whose deltas are already out cannot be merged into one, and "
            "Beam does not merge a DoFn's state. Use fixed, sliding or global windows"
        )


def at(millis: int) -> Timestamp:
    return Timestamp(micros=millis * 1000)


def is_real(millis: int) -> bool:
    """Tells an event's time from the placeholders that stand for no time."""
    return abs(millis) * 1000 <= FURTHEST_REAL_MICROS


def timer_time(millis: int) -> Timestamp:
    """Returns the timestamp for a timer that handles the events before `millis`.

    A timer holds the watermark at its own time. At a whole second that would let a window close
    downstream without the last deltas, so there it is set a microsecond earlier.
    """
    return Timestamp(micros=millis * 1000 - (millis % 1000 == 0))


def is_plain(window_fn: WindowFn) -> bool:
    """Says whether windows depend on the timestamp alone, so that they can be assigned again."""
    return type(window_fn) in (GlobalWindows, FixedWindows, SlidingWindows)


def describe(window_fn: WindowFn) -> str | None:
    """Returns the text by which saved state records its windows."""
    if isinstance(window_fn, GlobalWindows):
        return None
    spans = {name: getattr(window_fn, name, None) for name in ("size", "period", "offset")}
    shown = (f"{n}={span.micros / 1e6}" for n, span in spans.items() if isinstance(span, _SPANS))
    return f"{type(window_fn).__name__}({', '.join(shown)})"


@functools.lru_cache(maxsize=4096)
def name_and_end(window: Any) -> tuple[str | None, int]:
    """Returns an ISO 8601 interval (None for the global window), and the last millisecond."""
    return _name(window), window.max_timestamp().micros // 1000


def _name(window: Any) -> str | None:
    if isinstance(window, GlobalWindow):
        return None
    if not hasattr(window, "start"):
        return str(window)
    edges = (window.start, window.end)
    return "/".join(format_time(edge.micros) or str(edge.seconds()) for edge in edges)


def window_set_numbers(window_fn: WindowFn, millis: Integers) -> Integers:
    """Returns a number for each time. Two are equal only if the times have the same windows."""
    micros = millis * 1000
    if type(window_fn) is FixedWindows:
        return (micros - window_fn.offset.micros) // window_fn.size.micros
    if type(window_fn) is SlidingWindows:
        # The set of windows changes wherever one opens or one closes.
        opened, period = micros - window_fn.offset.micros, window_fn.period.micros
        return opened // period + (opened - window_fn.size.micros) // period
    distinct, inverse = np.unique(millis, return_inverse=True)
    contexts = (WindowFn.AssignContext(at(each)) for each in distinct.tolist())
    numbers: dict[frozenset[Any], int] = {}
    found = [numbers.setdefault(frozenset(window_fn.assign(c)), len(numbers)) for c in contexts]
    return np.array(found, np.int64)[inverse]
