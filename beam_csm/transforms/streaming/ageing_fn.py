"""The stateful DoFn for a stream whose members expire, even when their key has no events.

A timer is not told the watermark. A drain moves that to the end of time and fires every timer, so
one that acted at once would empty the shelf. So the timer `wake` only sets another, `act`. Runners
fire the timers that are due before any that those set: after a drain, the timer at the end of time
has closed the selection before `act` comes.
"""

from collections.abc import Iterator
from typing import Any

from beam_csm.transforms import windows
from beam_csm.transforms.shuffle.address import Address
from beam_csm.transforms.state.buffer import NEVER
from beam_csm.transforms.streaming.select_fn import CLEAR, Call, SelectFn

_WAKE, _ACT = "wake", "act"
# A group has more expiries than a runner could wake it for one by one. So it also wakes these many
# milliseconds after the next: the last of them that the watermark has passed deals with all before.
_GROUP_DELAYS = (0, *(50 * 8**power for power in range(8)))


class AgeingFn(SelectFn):
    def _last_moment(self, address: Address) -> int:
        """A window that has left the runner's care ends by `wake`, so it can tell a drain too."""
        return address.end if self._settings.lateness is None else windows.END_OF_TIME

    def _fire(self, call: Call, tag: str) -> Iterator[Any]:
        address, _, now, cells, timer = call
        progress, is_last = cells.progress, now >= self._last_moment(address)
        if tag == CLEAR:
            cells.clear()
            timer.clear()
        elif not progress.token or progress.closed:
            return
        elif is_last and self._settings.lateness is not None:
            progress.drained = True  # Output now would lie outside the window: `act` will close it.
            cells.flush()
        elif tag.startswith(_WAKE):
            timer.set(windows.at(now), dynamic_timer_tag=tag.replace(_WAKE, _ACT))
        elif tag.startswith(_ACT) or is_last:
            if progress.drained or now >= windows.END_OF_TIME:
                yield from self._advance(call, NEVER)
            elif now >= address.end:
                yield from self._advance(call, NEVER, address.last_micro)
            else:
                yield from self._advance(call, now, now * 1000, wakes=True)
            self._finish(call)
        else:
            yield from super()._fire(call, tag)

    def _finish(self, call: Call) -> None:
        super()._finish(call)
        wake, end = call.cells.wake, call.address.end
        if wake is not None and wake < self._last_moment(call.address):
            for delay in _GROUP_DELAYS if self._settings.groups else (0,):
                moment = windows.at(min(wake + delay, end))
                call.timer.set(moment, dynamic_timer_tag=f"{_WAKE}{delay or ''}")
