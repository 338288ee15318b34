"""One line on a terminal that shows how a long run is going."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from beam_csm.cli.terminal import CLEAR_LINE

QUIET_SECONDS = 2.0
"""A run that is over by then shows no line."""
_REDRAW_SECONDS = 0.25

# Beam's in-process runner shows metrics only once it is done. Workers in other processes count
# into copies of their own, and the line then has the time alone.
_counts = {"records read": 0, "deltas": 0}


def count_batch(batch: Any) -> Any:
    _counts["records read"] += len(batch.events) + len(batch.rejected)
    return batch


def count_delta(element: Any) -> None:
    """Takes a stream's delta, or a `RecordBatch` of a bounded run's."""
    _counts["deltas"] += getattr(element, "size", 1)


def _draw(done: threading.Event) -> None:
    started = time.monotonic()
    if done.wait(QUIET_SECONDS):
        return
    while not done.is_set():
        minutes, seconds = divmod(int(time.monotonic() - started), 60)
        counts = (f", {number:,} {what}" for what, number in _counts.items() if number)
        sys.stderr.write(f"{CLEAR_LINE}Running for {minutes}:{seconds:02}{''.join(counts)}")
        sys.stderr.flush()
        done.wait(_REDRAW_SECONDS)
    sys.stderr.write(CLEAR_LINE)
    sys.stderr.flush()


@contextmanager
def shown(enabled: bool) -> Iterator[None]:
    """Keeps the line up to date from another thread, and clears it at the end."""
    if not enabled:
        yield
        return
    _counts.update(dict.fromkeys(_counts, 0))
    done = threading.Event()
    thread = threading.Thread(target=_draw, args=(done,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
