"""Replays one key and window: who was a member when, and what is missing from the record."""

from dataclasses import dataclass
from typing import NamedTuple

from beam_csm._report.history import History
from beam_csm._report.wording import gains_by_rank
from beam_csm.records import Delta, Snapshot
from beam_csm.view import churn, misfit


class Step(NamedTuple):
    """The value after an arrival, and how many members joined and left with it."""

    seq: int
    value: float
    added: int = 0
    removed: int = 0


class Gap(NamedTuple):
    """`missing` non-empty deltas, all after arrival `after` and up to arrival `until`."""

    after: int
    until: int
    missing: int


@dataclass(slots=True)
class Tenure:
    """One unbroken stay of a member, which an update does not end.

    Attributes:
        source: the record that holds the member's kept fields, if any does.
        end: the arrival that removed it. None for a current member.
        exact: False if it began or ended somewhere in a gap, or began in an earlier run.
    """

    member: str
    start: int
    source: Delta | Snapshot | None
    end: int | None = None
    exact: bool = True


class Timeline:
    """A history in order. After a gap, the next snapshot corrects the members.

    Attributes:
        start: the number of arrivals in the runs that this one resumed.
        certain: False while there is a gap with no snapshot after it.
        conflicts: the number of records that cannot be from the same run as the others.
        gains: each current member's gain, best first, if the members were ranked.
    """

    def __init__(self, history: History) -> None:
        self.changes = history.changes()
        self.snapshots = history.snapshots()
        self.last_delta = history.last_delta
        self.arrivals = history.arrivals
        self.steps: list[Step] = []
        self.gaps: list[Gap] = []
        self.current: dict[str, Tenure] = {}
        self.former: list[Tenure] = []
        self.certain = True
        self.conflicts = history.conflicts
        self.start = self._version = 0
        if first := history.start:
            self.start, self._version = first.seq, first.version
            self.current = {
                name: Tenure(name, first.seq, first, exact=False) for name in first.members
            }

        records: list[Delta | Snapshot] = [*self.changes, *self.snapshots]
        if self.last_delta and not self.last_delta.changed:
            records.insert(0, self.last_delta)
        # The sort is stable, so a snapshot follows the delta of the same arrival.
        for record in sorted(records, key=lambda record: record.seq):
            self._note_gap(record)
            if isinstance(record, Delta):
                self._apply_delta(record)
            else:
                self._apply_snapshot(record)
        is_final = self.snapshots and self.snapshots[-1].version == self._version
        self.gains = gains_by_rank(self.snapshots[-1], history.members) if is_final else {}

    def _note_gap(self, record: Delta | Snapshot) -> None:
        """Records a gap if versions are missing before this record, and moves on to its version."""
        is_change = isinstance(record, Delta) and record.changed
        missing = record.version - is_change - self._version
        if missing > 0:
            after = self.steps[-1].seq if self.steps else 0
            self.gaps.append(Gap(after, record.seq - is_change, missing))
            self.certain = False
        self._version = max(self._version, record.version)

    def _last_gap_end(self, otherwise: int) -> int:
        return self.gaps[-1].until if self.gaps else otherwise

    def _apply_delta(self, delta: Delta) -> None:
        self.conflicts += self.certain and misfit(delta, self.current) is not None
        joined, left = churn(delta)
        for member in left:
            tenure = self.current.pop(member, None)
            tenure = tenure or Tenure(member, self._last_gap_end(delta.seq), None, exact=False)
            tenure.end = delta.seq
            self.former.append(tenure)
        for member in joined:
            if member in self.current:
                self._end_in_gap(member, delta.seq)
            self.current[member] = Tenure(member, delta.seq, delta)
        for member in sorted(set(delta.added).difference(joined)):
            unseen = Tenure(member, self._last_gap_end(delta.seq), None, exact=False)
            self.current.setdefault(member, unseen).source = delta
        self.steps.append(Step(delta.seq, delta.value, len(joined), len(left)))

    def _apply_snapshot(self, snapshot: Snapshot) -> None:
        self.conflicts += self.certain and self.current.keys() != set(snapshot.members)
        for member in sorted(self.current.keys() - set(snapshot.members)):
            self._end_in_gap(member, snapshot.seq)
        for member in snapshot.members:
            if member not in self.current:
                start = self._last_gap_end(snapshot.seq)
                self.current[member] = Tenure(member, start, snapshot, exact=False)
        self.certain = True
        if not self.steps or self.steps[-1].seq < snapshot.seq:
            self.steps.append(Step(snapshot.seq, snapshot.value))
        else:
            self.steps[-1] = self.steps[-1]._replace(value=snapshot.value)

    def _end_in_gap(self, member: str, seq: int) -> None:
        """Ends the tenure of a member whose removal was in a lost delta."""
        tenure = self.current.pop(member)
        tenure.end = max(tenure.start, self._last_gap_end(seq))
        tenure.exact = False
        self.former.append(tenure)
