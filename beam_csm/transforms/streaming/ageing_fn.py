"""The stateful DoFn for a stream whose members expire, even when their key has no events.

A timer is not told the watermark. A drain moves the watermark to the end of time and fires every
timer, so a timer that expired members at once would empty the selection. Therefore the timer `wake`
only sets another, `act`. Runners fire the timers that are due before any that those set, so after a
drain the timer at the end of time has closed the selection before `act` fires.
"""

from collections.abc import Iterator
from typing import Any

from beam_csm.transforms import windows
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.streaming.select_fn import CLEAR, Call, SelectFn
from beam_csm.transforms.windows import NEVER

_WAKE, _ACT = "wake", "act"
# A group has more expiries than a runner could fire timers for, one after another. So it also has
# timers at these delays after its next expiry. The last that the watermark has passed handles all
# the expiries before it.
_GROUP_DELAYS_MILLIS = (0, *(50 * 8**power for power in range(8)))


class AgeingFn(SelectFn):
    """Adds the timers for the steps that a living shelf takes by itself, such as expiries."""

    def _closing_millis(self, address: Address) -> int:
        """A window that we expire ourselves is ended by `wake`, and this timer detects a drain."""
        return address.end_millis if self._settings.lateness_millis is None else windows.END_OF_TIME

    def _fire(self, call: Call, tag: str) -> Iterator[Any]:
        address, _, now_millis, store, timer = call
        progress, is_closing = store.progress, now_millis >= self._closing_millis(address)
        if tag == CLEAR:
            store.clear()
            timer.clear()
        elif not progress.token or progress.closed:
            return
        elif is_closing and self._settings.lateness_millis is not None:
            progress.drained = True  # Output now would lie outside the window: `act` will close it.
            store.flush()
        elif tag.startswith(_WAKE):
            timer.set(windows.at(now_millis), dynamic_timer_tag=tag.replace(_WAKE, _ACT))
        elif not tag and not is_closing:  # A plain `SelectFn` set it, for the window's end.
            timer.set(windows.at(now_millis), dynamic_timer_tag=f"{_ACT}-end")
        elif tag.startswith(_ACT) or is_closing:
            if progress.drained or now_millis >= windows.END_OF_TIME:
                yield from self._advance(call, NEVER)
            elif now_millis >= address.end_millis:
                yield from self._advance(call, NEVER, address.last_micros)
            else:
                yield from self._advance(call, now_millis, now_millis * 1000, wakes_idle_keys=True)
            self._finish(call)
        else:
            yield from super()._fire(call, tag)

    def _finish(self, call: Call) -> None:
        super()._finish(call)
        wake_millis = call.store.wake_millis
        if wake_millis is not None and wake_millis < self._closing_millis(call.address):
            for delay in _GROUP_DELAYS_MILLIS if self._settings.groups else (0,):
                timestamp = windows.at(min(wake_millis + delay, call.address.end_millis))
                call.timer.set(timestamp, dynamic_timer_tag=f"{_WAKE}{delay or ''}")
