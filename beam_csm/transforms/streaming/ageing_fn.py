"""The stateful DoFns for a living shelf, which takes steps even when its key has no events.

A timer is not told the watermark. A drain moves the watermark to the end of time and fires every
timer, so a timer that expired members at once would empty the selection. Therefore the timer `wake`
only sets another, and that one takes the steps. After a drain, the timer at the end of time must
come between the two and close the selection. How that is ensured depends on the runner:

- Flink, Prism and the direct runners fire the timers that are due before any that those set. There
  the second timer is `act`, a watermark timer for the same time (`AgeingFn`).
- Dataflow fires strictly by timestamp, so to watermark timers a drain looks just like the passing
  of time. There the second timer is in processing time, which a drain leaves alone (`PausingFn`).
"""

from collections.abc import Iterator
from typing import Any

from apache_beam.utils.timestamp import Timestamp

from beam_csm.transforms import windows
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.streaming.clocked_fn import ClockedFn
from beam_csm.transforms.streaming.select_fn import CLEAR, Call, SelectFn
from beam_csm.transforms.windows import NEVER

_WAKE, _ACT, _PAUSE = "wake", "act", "pause"
# There can be more expiries than a runner could fire timers for, one after another. So there are
# also timers at these delays after the next expiry. The last that the watermark has passed handles
# all the expiries before it.
_CATCH_UP_DELAYS_MILLIS = (0, *(50 * 8**power for power in range(8)))
_SHORTEST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1, 60


class AgeingFn(SelectFn):
    """Adds the timers for the steps that a living shelf takes by itself, such as expiries."""

    def _closing_millis(self, address: Address) -> int:
        """A window that we expire ourselves is ended by `wake`, and this timer detects a drain."""
        return address.end_millis if self._settings.lateness_millis is None else windows.END_OF_TIME

    def _fire(self, call: Call, tag: str) -> Iterator[Any]:
        address, _, now_millis, store, timer, _ = call
        progress, is_closing = store.progress, now_millis >= self._closing_millis(address)
        if tag == CLEAR:
            store.clear()
            timer.clear()
        elif not progress.token or progress.closed:
            return
        elif is_closing and self._settings.lateness_millis is not None:
            progress.drained = True
            yield from self._close_drained_window(call)
        elif tag.startswith(_WAKE):
            self._act_later(call, tag.replace(_WAKE, _ACT))
        elif not tag and not is_closing:  # A plain `SelectFn` set it, for the window's end.
            self._act_later(call, f"{_ACT}-end")
        elif tag.startswith(_ACT) or is_closing:
            yield from self._act(call)
        else:
            yield from super()._fire(call, tag)

    def _act_later(self, call: Call, tag: str) -> None:
        call.timer.set(windows.at(call.now_millis), dynamic_timer_tag=tag)

    def _close_drained_window(self, call: Call) -> Iterator[Any]:
        """Output now would lie outside the window, so the pending `act` will close it."""
        call.store.flush()
        yield from ()

    def _act(self, call: Call) -> Iterator[Any]:
        """Takes the events and the steps that are due by the call's time."""
        address, now_millis = call.address, call.now_millis
        if call.store.progress.drained or now_millis >= windows.END_OF_TIME:
            yield from self._advance(call, NEVER)
        elif now_millis >= address.end_millis:
            yield from self._advance(call, NEVER, address.last_micros)
        else:
            yield from self._advance(call, now_millis, now_millis * 1000, wakes_idle_keys=True)
        self._finish(call)

    def _wake_delays_millis(self) -> tuple[int, ...]:
        return _CATCH_UP_DELAYS_MILLIS if self._settings.groups else (0,)

    def _finish(self, call: Call) -> None:
        super()._finish(call)
        wake_millis = call.store.wake_millis
        if wake_millis is not None and wake_millis < self._closing_millis(call.address):
            for delay in self._wake_delays_millis():
                timestamp = windows.at(min(wake_millis + delay, call.address.end_millis))
                call.timer.set(timestamp, dynamic_timer_tag=f"{_WAKE}{delay or ''}")


class PausingFn(ClockedFn, AgeingFn):
    """Acts after a pause in processing time, and so keeps the shelf under any order of timers."""

    def _act_later(self, call: Call, tag: str) -> None:
        # A watermark ahead of the clock is most likely a drain that earlier steps let through bit
        # by bit. The pause is bounded, since a drain waits for it, and so does a simulated stream.
        now = Timestamp.now()
        ahead_seconds = call.now_millis / 1000 - float(now)
        seconds = min(max(ahead_seconds, _SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
        call.clock_timer.set(now + seconds, dynamic_timer_tag=f"{_PAUSE}{call.now_millis}")

    def _close_drained_window(self, call: Call) -> Iterator[Any]:
        """Closes it at once, since the runner may discard the state before a pause has ended."""
        return self._act(call)

    def _fire_by_clock(self, call: Call, tag: str) -> Iterator[Any]:
        progress = call.store.progress
        if tag.startswith(_PAUSE) and progress.token and not progress.closed:
            yield from self._act(call._replace(now_millis=int(tag.removeprefix(_PAUSE))))

    def _wake_delays_millis(self) -> tuple[int, ...]:
        """Even one key could not keep up if each of its steps took a pause."""
        return _CATCH_UP_DELAYS_MILLIS
