"""The outputs of a selection: their tags, and the window and timestamp that each record gets."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any, NamedTuple, TypeAlias

from apache_beam.pvalue import TaggedOutput
from apache_beam.typehints.typehints import normalize
from apache_beam.utils import windowed_value

from beam_csm.engine.deltas import DeltaColumns
from beam_csm.records import Delta, Member, Rejected, Shelf, Snapshot
from beam_csm.transforms import metrics, windows

SNAPSHOTS, DELTAS, REJECTED, MEMBERS = "snapshots", "deltas", "rejected", "members"
DERIVED, STATE, INCIDENTS, SHELVES = "derived", "state", "incidents", "shelves"
PASSED = "passed"
"""The tag of what shards pass on to their keys."""
SHARDED_EVENTS, PASSED_ON = "sharded_events", "passed_on"
"""Counts that go with the incidents of a bounded selection in shards."""
TYPES = {SNAPSHOTS: Snapshot, DELTAS: Delta, REJECTED: Rejected, MEMBERS: Member}
"""The type of record under each tag. The first tag is that of the main output."""

_INCIDENTS_ATTRIBUTE = "_beam_csm_incidents"

KeyRecords: TypeAlias = DeltaColumns | list[Any]
"""Consecutive records of one type from one key and window. Deltas are held as columns."""


class KeyOutput(NamedTuple):
    """Records on their way to the output that `tag` names.

    Attributes:
        millis: the time of each record, or None if they take the time of the DoFn's call.
    """

    tag: str
    records: KeyRecords
    millis: Sequence[int] | None


class Collector:
    """Gathers the output of many keys, so that metrics and elements are paid for once a batch.

    Attributes:
        size: the number of records gathered since the last `take`.
        events: the number of events that selections have taken in that time.
        passed: the number that shards have passed on.
    """

    def __init__(self, owner: bytes, bounded: bool, shards: bool = False) -> None:
        self._owner, self._bounded, self._shards = owner, bounded, shards
        self._outputs: list[KeyOutput] = []
        self._additions: list[int] = []
        self.size = self.events = self.passed = 0

    def add(self, tag: str, records: KeyRecords, millis: Sequence[int] | None = None) -> None:
        self._outputs.append(KeyOutput(tag, records, millis))
        self.size += len(records)
        if isinstance(records, DeltaColumns):
            changes = zip(records.added, records.removed, strict=True)
            self._additions += [len(added) for added, removed in changes if added or removed]

    def incident(self, kind: str, times: int, warning: str) -> None:
        metrics.INCIDENTS[kind].inc(times)
        metrics.warn((self._owner, kind), warning)
        if self._bounded:
            self.add(INCIDENTS, [(kind, times)])

    def take(self) -> list[KeyOutput]:
        """Returns what was gathered, reports it to the metrics, and starts afresh."""
        if self._shards and self._bounded and (self.events or self.passed):
            self.add(INCIDENTS, [(SHARDED_EVENTS, self.events), (PASSED_ON, self.passed)])
        outputs, additions = self._outputs, self._additions
        if self.passed:
            metrics.PASSED_ON.inc(self.passed)
        if self.events:
            metrics.EVENTS.inc(self.events)
        if additions:
            metrics.CHANGES.inc(sum(additions))
        for count in additions:  # Beam's distributions take only one value at a time.
            metrics.RECOURSE.update(count)
        self._outputs, self._additions = [], []
        self.size = self.events = self.passed = 0
        return outputs


class OutputWindow:
    """Turns records into a DoFn's output elements, with timestamps that lie inside one window."""

    def __init__(self, window: Any, end_millis: int, now_millis: int) -> None:
        """Takes the window that Beam is to give the elements.

        Args:
            end_millis: the end of the selection's own window. That can differ from `window`, since
                a stream's events leave their windows in `streaming.window_expiry`.
            now_millis: the timestamp for a record that has no time of its own.
        """
        self._windows, self._end_millis = (window,), end_millis
        self._now_millis = min(now_millis, end_millis)
        self._start_millis = window.start.micros // 1000 if hasattr(window, "start") else None

    def element(self, tag: str, record: Any, millis: int | None = None) -> object:
        at = self._now_millis
        if millis is not None and windows.is_real(millis):
            at = min(millis, self._end_millis)
        if self._start_millis is not None:
            at = max(at, self._start_millis)
        value = windowed_value.create(record, at * 1000, self._windows)
        return value if tag == SNAPSHOTS else TaggedOutput(tag, value)

    def elements(self, outputs: Iterable[KeyOutput]) -> Iterator[object]:
        """Yields one element for each record."""
        for tag, records, millis in outputs:
            yield from map(self.element, repeat(tag), records, millis or repeat(None))


def add_shelves(step: Any, tagged: Any) -> Any:
    """Makes a selecting ParDo that has been applied put out shelves too, and returns those.

    Beam has copied the DoFn by now, but serializes it for the workers only when the job starts.
    """
    step.fn.dispatcher.puts_out_shelves = True
    tagged[SHELVES].element_type = normalize(Shelf)
    return tagged[SHELVES]


def attach_incidents(selection: Any, incidents: Any) -> None:
    """Keeps a bounded selection's counts of incidents out of sight, as they are not public."""
    vars(selection.rejected)[_INCIDENTS_ATTRIBUTE] = incidents


def incidents_of(selection: Any) -> Any:
    """Returns the PCollection of each kind of incident with a count."""
    return vars(selection.rejected)[_INCIDENTS_ATTRIBUTE]


def rejection(record: Rejected) -> object:
    """Returns the element that sends a record to `rejected`, in the window of the DoFn's input."""
    return TaggedOutput(REJECTED, counted(record))


def counted(record: Rejected) -> Rejected:
    """Counts a rejection in the metrics, and escapes lone surrogates, which coders cannot write."""
    metrics.REJECTED.inc()
    text, reason, file, line = record
    return Rejected(_escaped(text), _escaped(reason), file and _escaped(file), line)


def _escaped(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
