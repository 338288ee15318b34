"""The pace: when a swap may be made, so that at most so many members are displaced in any span.

A swap waits for the latest of three times:

- The span must have room for the members that it displaces.
- Each of them must have stayed for a second.
- Its gain must pass a threshold, or a tight pace would be spent on the first swaps to come along.
  Each displaced member adds to a *backlog*, which drains a little more slowly than the pace allows.
  The threshold rises with the backlog, and so finds the level at which the pace is nearly used up.
  It holds no swap for longer than one span after the last.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from beam_csm.algorithms.base import Rows, State
from beam_csm.events.columns import Floats, Integers
from beam_csm.events.rules import FOREVER
from beam_csm.jit.arrays import index_of
from beam_csm.jit.jitable import jitable
from beam_csm.jit.kernels import kernel
from beam_csm.objectives.base import as_rows
from beam_csm.search.improver import UNLIMITED

_SHORTEST_STAY_MICROS = 1_000_000
_USED_SHARE = 0.85  # The backlog drains at this share of the pace.
# Each swap in the backlog raises the threshold by this share of an average member's value.
_THRESHOLD_PER_SWAP = 0.1
_LONGEST_BACKLOG = 8  # spans


class Pace(NamedTuple):
    """`max_swaps`, and how much of it has been used. All times are in microseconds.

    Attributes:
        now: the time of the latest step.
        members: those after that step. One that has died since is −1.
        came_at: when each of them came.
        swap_times: when each member was displaced, within the latest span.
        drained_at: when the backlog will have drained.
    """

    most: int
    span: int
    now: int = -FOREVER
    members: Integers = as_rows(())
    came_at: Integers = as_rows(())
    swap_times: Integers = as_rows(())
    drained_at: int = -FOREVER

    def export(self, rows: Rows) -> dict[str, Any]:
        is_new = self.came_at > self.now - _SHORTEST_STAY_MICROS
        return {
            "now": self.now,
            "newcomers": rows(self.members[is_new].tolist()),
            "came_at": self.came_at[is_new].tolist(),
            "swap_times": self.swap_times.tolist(),
            "drained_at": self.drained_at,
        }

    def restored(self, state: State, rows: Rows, members: Integers) -> Self:
        """The state may be that of another pace, or empty."""
        came = dict(zip(rows(state.get("newcomers", ())), state.get("came_at", ()), strict=True))
        return self._replace(
            now=int(state.get("now", -FOREVER)),
            members=members,
            came_at=as_rows(came.get(row, -FOREVER) for row in members.tolist()),
            swap_times=as_rows(sorted(state.get("swap_times", ()))),
            drained_at=int(state.get("drained_at", -FOREVER)),
        )


@jitable
def before_step(pace: Pace | None, now: int, old: int, new: int) -> Pace | None:
    """The pace at a step in which the row `new`, which may be −1, takes the place of `old`."""
    if pace is None:
        return None
    return _before_step(pace, now, old, new)


@jitable
def after_step(pace: Pace | None, members: Integers) -> Pace | None:
    if pace is None:
        return None
    return with_members(pace, members)


@jitable
def most_displaced(pace: Pace | None) -> int:
    """The most members that one swap may displace."""
    if pace is None:
        return UNLIMITED
    return pace.most


@kernel
def _before_step(pace: Pace, now: int, old: int, new: int) -> Pace:
    members, expired = pace.members.copy(), 0
    if index_of(members, old) >= 0:
        members[index_of(members, old)] = new
    while expired < len(pace.swap_times) and pace.swap_times[expired] <= now - pace.span:
        expired += 1
    times = pace.swap_times[expired:]
    return Pace(pace.most, pace.span, now, members, pace.came_at, times, pace.drained_at)


@kernel
def with_members(pace: Pace, members: Integers) -> Pace:
    """The pace once these have become the members, and the living ones they lack are displaced."""
    came_at, slots = np.empty(len(members), np.int64), _slots_among(members, pace.members)
    for slot in range(len(members)):
        came_at[slot] = pace.now
    displaced, earlier = 0, len(pace.swap_times)
    for slot in range(len(slots)):
        if slots[slot] >= 0:
            came_at[slots[slot]] = pace.came_at[slot]
        displaced += slots[slot] < 0 and pace.members[slot] >= 0
    times = np.empty(earlier + displaced, np.int64)
    for place in range(len(times)):
        times[place] = pace.swap_times[place] if place < earlier else pace.now
    backlog = max(pace.drained_at, pace.now) - pace.now + _time_to_drain(pace, float(displaced))
    drained_at = pace.now + min(backlog, _LONGEST_BACKLOG * pace.span)
    return Pace(pace.most, pace.span, pace.now, members, came_at, times, drained_at)


@kernel
def allowed_at(pace: Pace, members: Integers, gain: float) -> int:
    """When the members may become these, or `FOREVER` if that displaces too many at once.

    Args:
        gain: what that gains, as a multiple of an average member's value.
    """
    slots, displaced, came_at = _slots_among(members, pace.members), 0, -FOREVER
    for slot in range(len(slots)):
        if slots[slot] < 0:
            displaced, came_at = displaced + 1, max(came_at, pace.came_at[slot])
    return _allowed_at(pace, displaced, came_at, gain / displaced) if displaced else pace.now


@kernel
def hold_back_swaps(pace: Pace, changes: Floats, slots: Integers, average: float) -> int:
    """Sets to 0 the changes of single swaps that must wait, and returns the first one's time."""
    first = FOREVER
    for place in range(len(changes)):
        if slots[place] >= 0 and changes[place] > 0:
            due = _allowed_at(pace, 1, pace.came_at[slots[place]], changes[place] / average)
            if due > pace.now:
                changes[place], first = 0.0, min(first, due)
    return first


@kernel
def _allowed_at(pace: Pace, displaced: int, came_at: int, gain: float) -> int:
    if displaced > pace.most:
        return FOREVER
    times, due = pace.swap_times, came_at + min(_SHORTEST_STAY_MICROS, pace.span)
    if len(times) + displaced > pace.most:
        due = max(due, times[len(times) + displaced - pace.most - 1] + pace.span)
    if len(times):
        passes_at = pace.drained_at - _time_to_drain(pace, gain / _THRESHOLD_PER_SWAP)
        # A runner's timers count milliseconds.
        due = max(due, min(passes_at // 1000 * 1000, times[-1] + pace.span))
    return due


@kernel
def _time_to_drain(pace: Pace, swaps: float) -> int:
    return int(min(swaps / pace.most / _USED_SHARE, _LONGEST_BACKLOG) * pace.span)


@kernel
def _slots_among(members: Integers, rows: Integers) -> Integers:
    """Each row's slot among the members, or −1."""
    size = 0
    for slot in range(len(members)):
        size = max(size, members[slot] + 1)
    slot_after, slots = np.zeros(size, np.int32), np.empty(len(rows), np.int64)
    for slot in range(len(members)):
        slot_after[members[slot]] = slot + 1
    for place in range(len(rows)):
        slots[place] = slot_after[rows[place]] - 1 if 0 <= rows[place] < size else -1
    return slots
