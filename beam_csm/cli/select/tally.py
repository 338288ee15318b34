"""Counts what the summary needs from a run's records, as they pass through the pipeline.

The counts travel as pipeline data, and not as metrics, so that they are exact on any runner and
when a bundle is retried. They reach the command in a hidden file of the output folder.
"""

import re
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import apache_beam as beam
import msgpack
from apache_beam.transforms.window import GlobalWindows

from beam_csm._report.churn import Churn
from beam_csm.cli.flags.places import Place
from beam_csm.engine.deltas import DeltaColumns
from beam_csm.events.extraction.times import format_time
from beam_csm.io import files, outputs
from beam_csm.io.write import place_in_file
from beam_csm.records import Delta, Rejected, Snapshot
from beam_csm.transforms.bounded import batches
from beam_csm.transforms.bounded.batches import RecordBatch
from beam_csm.transforms.outputs import incidents_of

_MOST_KINDS = 1000
# What differs between two rejections of one kind: the value, and where in the record it is.
_PARTICULARS = re.compile(r"(?<= is ).*(?=, not )|\d+|; the event has.*|(?<=^id )'.*?'")


class Shape(NamedTuple):
    """How many members a delta adds, removes and updates, and what made its step."""

    added: int
    removed: int
    updated: int
    own_event_left: bool
    is_refill: bool


@dataclass
class Tally:
    """What the summary needs to know of some records. They may be added in any order.

    Attributes:
        first, last: the snapshots of each selection that have the lowest and the highest `seq`.
        first_seqs: the `seq` of each selection's first delta.
        shapes: how many deltas there are of each `Shape`, which is held as a plain tuple.
        reasons: how many rejections there are of each kind.
        examples: the rejection of each kind that comes first in the input.
        incidents: how many the selections have had of each kind.
        churn: of the deltas that have times.
    """

    first: dict[Place, Snapshot] = field(default_factory=dict)
    last: dict[Place, Snapshot] = field(default_factory=dict)
    first_seqs: dict[Place, int] = field(default_factory=dict)
    shapes: Counter[tuple[int, int, int, bool, bool]] = field(default_factory=Counter)
    reasons: Counter[str] = field(default_factory=Counter)
    examples: dict[str, Rejected] = field(default_factory=dict)
    incidents: Counter[str] = field(default_factory=Counter)
    churn: Churn = field(default_factory=Churn)

    @classmethod
    def of_folder(cls, directory: str) -> Self:
        """Reads the output back. A stream needs this, since its pipeline cannot gain steps."""
        tally = cls()
        for read in (outputs.read_snapshots, outputs.read_deltas, outputs.read_rejected):
            tally.add(read(directory))
        return tally

    def add(self, records: Iterable[Snapshot | Delta | Rejected]) -> None:
        if isinstance(records, DeltaColumns):
            place, ids = (records.key, records.window), (records.added, records.removed)
            self._note_seq(place, records.seqs[0])
            self.shapes.update(map(_shape, records.event_ids, *ids))
            if format_time(records.event_micros[0]):
                changes = zip(records.versions, records.event_micros, *ids, strict=True)
                self.churn.add(place, changes)
            return
        for record in records:
            if isinstance(record, Snapshot):
                self._add_snapshot(record)
            elif isinstance(record, Delta):
                self._note_seq((record.key, record.window), record.seq)
                self.shapes[_shape(record.event_id, record.added, record.removed)] += 1
                self.churn.add_delta(record)
            else:
                self._add_rejections(record, _PARTICULARS.sub("", record.reason[:500]), 1)

    def to_bytes(self) -> bytes:
        earlier = [each for place, each in self.first.items() if each is not self.last[place]]
        rejections = [(self.examples[kind], kind, times) for kind, times in self.reasons.items()]
        counts = [*self.first_seqs.items()], [*self.shapes.items()], rejections, self.incidents
        return bytes(
            msgpack.packb([[*earlier, *self.last.values()], *counts, self.churn.to_wire()])
        )

    def add_bytes(self, data: bytes) -> None:
        """Adds all that another tally has counted."""
        parts = msgpack.unpackb(data, use_list=False)
        snapshots, first_seqs, shapes, rejections, incidents, churn = parts
        self.add(map(Snapshot._make, snapshots))
        for place, seq in first_seqs:
            self._note_seq(place, seq)
        self.shapes.update(dict(shapes))
        self.incidents.update(incidents)
        self.churn.add_wire(churn)
        for example, kind, times in rejections:
            self._add_rejections(Rejected._make(example), kind, times)

    def _add_snapshot(self, snapshot: Snapshot) -> None:
        place = snapshot.key, snapshot.window
        if snapshot.seq <= self.first.get(place, snapshot).seq:
            self.first[place] = snapshot
        if snapshot.seq >= self.last.get(place, snapshot).seq:
            self.last[place] = snapshot

    def _note_seq(self, place: Place, seq: int) -> None:
        self.first_seqs[place] = min(seq, self.first_seqs.get(place, seq))

    def _add_rejections(self, example: Rejected, kind: str, times: int) -> None:
        if kind not in self.reasons and len(self.reasons) >= _MOST_KINDS:
            kind = ""
        self.reasons[kind] += times
        self.examples[kind] = min(self.examples.get(kind, example), example, key=input_order)


def input_order(rejected: Rejected) -> tuple[Any, ...]:
    """Returns a sort key by which rejections come in the order of their files and lines."""
    return place_in_file(rejected), rejected.record, rejected.reason


def _shape(event_id: str, added: Any, removed: Any) -> tuple[int, int, int, bool, bool]:
    if not removed:
        return len(added), 0, 0, False, not event_id
    updated = len(set(added).intersection(removed))
    own_event_left = event_id in removed and event_id not in added
    return len(added) - updated, len(removed) - updated, updated, own_event_left, not event_id


class TallyFile:
    """The hidden file in which the pipeline of a bounded run leaves its `Tally`."""

    def __init__(self, directory: str) -> None:
        name = f".beam-csm-tally.{uuid.uuid4().hex}.tmp"
        self._directory, self._path = directory, files.join(files.absolute(directory), name)

    def write_from(self, selection: Any) -> None:
        """Adds the steps that count the selection's records and write the file."""
        counted = {
            "snapshots": batches.if_available(selection.snapshots),
            "deltas": batches.if_available(selection.deltas),
            "rejected": selection.rejected,
            "incidents": incidents_of(selection),
        }
        parts = []
        for name, records in counted.items():
            if not records.windowing.is_default():
                records |= f"Unwindow {name}" >> beam.WindowInto(GlobalWindows())
            count = beam.ParDo(_TallyFn()).with_output_types(tuple[str, bytes])  # type: ignore[no-untyped-call]
            parts.append(records | f"Tally {name}" >> count)
        gathered = parts | "Tallies" >> beam.Flatten() | "Gather tallies" >> beam.GroupByKey()
        gathered | "Write tally" >> beam.Map(_write, self._path)

    def read(self) -> Tally:
        """There may be no file if the run had no records, or if its runner has only staged it."""
        if not files.exists(self._path):
            return Tally.of_folder(self._directory)
        tally = Tally()
        with files.open_binary(self._path) as file:
            for part in msgpack.unpackb(file.read()):
                tally.add_bytes(part)
        return tally

    def delete(self) -> None:
        if files.exists(self._path):
            files.delete([self._path])


class _TallyFn(beam.DoFn):
    """Takes `RecordBatch`es, rejected records or incidents, and emits a `Tally` for each bundle."""

    def start_bundle(self) -> None:
        self._tally = Tally()

    def process(self, element: RecordBatch | Rejected | tuple[str, int]) -> None:
        if isinstance(element, RecordBatch):
            for part in element.parts:
                self._tally.add(part)
        elif isinstance(element, Rejected):
            self._tally.add([element])
        else:
            self._tally.incidents[element[0]] += element[1]

    def finish_bundle(self) -> Iterator[Any]:
        yield GlobalWindows.windowed_value_at_end_of_window(("", self._tally.to_bytes()))


def _write(group: tuple[str, Iterable[bytes]], path: str) -> None:
    with files.create(path) as file:
        file.write(msgpack.packb(list(group[1])))
