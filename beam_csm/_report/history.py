"""A run's records, grouped by key and window, with repeats dropped."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

import msgpack

from beam_csm._report.wording import resumes_from
from beam_csm.records import Delta, Member, Snapshot

Label: TypeAlias = tuple[str | None, str | None]
"""A key and a window."""


@dataclass
class History:
    """The records of one key and window, which may come in any order.

    Attributes:
        last_delta: the one with the highest `seq`. No other empty delta tells anything new.
        repeats: the number of non-empty deltas whose version had been seen.
        conflicts: how many of those repeats differ from the first copy.
        members: the ranked members, which may belong to any of the snapshots.
        has_refills: whether the shelf has taken steps of its own that were not expiries.
        resumed: whether the run went on from an earlier one's state.
    """

    resumed: bool = False
    last_delta: Delta | None = None
    _first_seq: float = math.inf
    repeats: int = 0
    conflicts: int = 0
    has_refills: bool = False
    members: list[Member] = field(default_factory=list)
    # Deltas are packed, by version, since a million tuples would cost much memory and GC time.
    _changes: dict[int, bytes] = field(default_factory=dict)
    _snapshots: dict[int, Snapshot] = field(default_factory=dict)

    def add_delta(self, delta: Delta) -> None:
        self._first_seq = min(self._first_seq, delta.seq)
        if self.last_delta is None or delta.seq > self.last_delta.seq:
            self.last_delta = delta
        if not delta.changed:
            return
        self.has_refills |= not delta.event_id
        packed = msgpack.packb(delta)
        if delta.version in self._changes:
            self.repeats += 1
            self.conflicts += packed != self._changes[delta.version]
        else:
            self._changes[delta.version] = packed

    def add_snapshot(self, snapshot: Snapshot) -> None:
        earlier = self._snapshots.get(snapshot.seq)
        if earlier is None or snapshot.upper_bound < earlier.upper_bound:
            self._snapshots[snapshot.seq] = snapshot

    def changes(self) -> list[Delta]:
        """The non-empty deltas, in order."""
        packed = (self._changes[version] for version in sorted(self._changes))
        return [Delta(*msgpack.unpackb(delta, use_list=False)) for delta in packed]

    def snapshots(self) -> list[Snapshot]:
        return [snapshot for _, snapshot in sorted(self._snapshots.items())]

    @property
    def start(self) -> Snapshot | None:
        """The snapshot that this run resumed from, or None if it started this selection afresh."""
        first = self._snapshots[min(self._snapshots)] if self.resumed and self._snapshots else None
        return first if first and resumes_from(first, self._first_seq) else None

    @property
    def arrivals(self) -> int:
        """The highest `seq` of any record."""
        return max(self.last_delta.seq if self.last_delta else 0, max(self._snapshots, default=0))


def collect(
    deltas: Iterable[Delta],
    snapshots: Iterable[Snapshot],
    members: Iterable[Member] = (),
    resumed: bool = False,
) -> dict[Label, History]:
    histories: defaultdict[Label, History] = defaultdict(lambda: History(resumed))
    # Snapshots are read first, or a running job's newest would be ahead of the deltas read.
    for snapshot in snapshots:
        histories[snapshot.key, snapshot.window].add_snapshot(snapshot)
    for delta in deltas:
        histories[delta.key, delta.window].add_delta(delta)
    for member in members:
        if history := histories.get((member.key, member.window)):
            history.members.append(member)
    return dict(histories)
