"""What the readers of all formats share: a file, a split of it, and batches of its records."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from beam_csm.events.batch import EventBatch
from beam_csm.events.values.unreadable import UnreadableValue
from beam_csm.limits import MAX_RECORD_BYTES
from beam_csm.records import Rejected

BATCH_EVENTS = 8192  # A batch ends at this many records or bytes, whichever comes first.
BATCH_BYTES = 2**20
SPLIT_BYTES = 32 * 2**20  # A file that can be split is read in parts of about this size.

TOO_LARGE = f"larger than the limit of {MAX_RECORD_BYTES // 2**20} MiB a record"
TOO_LARGE_VALUE = UnreadableValue(TOO_LARGE)


class OverLimitError(ValueError):
    """Data that may well be valid would be too large once decoded."""


@dataclass(frozen=True)
class Source:
    """One input file.

    Attributes:
        path: where to open it, from any working directory.
        name: what the user calls it.
        rank: its place in the order in which the files are read.
        id_prefix: what goes before a record's position, to make the id of an event without one.
        format: None until it is detected.
        encoding: of a text file with no byte-order mark; None for UTF-8.
        records: the path, in each JSON object, of a list of the events.
        column_names: for a CSV or TSV file that has no header.
        partition: the fields that its folders give to each event, with their values as text.
    """

    path: str
    name: str
    rank: int = 0
    id_prefix: str = ""
    format: str | None = None
    encoding: str | None = None
    records: str | None = None
    partition: tuple[tuple[str, str], ...] = ()
    column_names: tuple[str, ...] | None = None

    def batch(
        self,
        events: Sequence[Any],
        positions: Sequence[int],
        lines: Sequence[int] | None = None,
        rejected: Iterable[Rejected] = (),
    ) -> EventBatch:
        return EventBatch(
            events, self.name, self.rank, positions, lines, self.id_prefix, rejected=list(rejected)
        )


@dataclass(frozen=True)
class Split:
    """A part of a file that one worker reads. The default is the whole file.

    Attributes:
        start, stop: its range in bytes, or in row groups for Parquet.
        position: the number of its first record in the file, from 1.
        line: the number of its first line.
    """

    source: Source
    start: int = 0
    stop: int | None = None
    position: int = 1
    line: int = 1


class Unreadable(NamedTuple):
    """Stands in for an event that could not be read.

    Attributes:
        text: the record as it was written, as far as that is known.
        records: how many records it stands for, so that later ones keep their positions.
    """

    text: str
    reason: str
    records: int = 1


class Entry(NamedTuple):
    """An event or an `Unreadable`, where it starts, and roughly how many bytes it had."""

    content: Any
    line: int
    size: int = 0


def too_large(text: str) -> Unreadable:
    """The rejection of a record that is over the size limit, which quotes only its start."""
    return Unreadable(text[:1000] + "…", TOO_LARGE)


def over_the_limit(sizes: Sequence[int]) -> set[int]:
    """The indexes of the largest values that a record must lose to be within the size limit."""
    places, excess = set(), sum(sizes) - MAX_RECORD_BYTES
    for place in sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True):
        if excess <= 0:
            break
        places.add(place)
        excess -= sizes[place]
    return places


def in_batches(source: Source, entries: Iterable[Entry], position: int = 1) -> Iterator[EventBatch]:
    """Gathers entries into batches, and numbers their records from `position`."""
    remaining = iter(entries)
    while True:
        events, positions, lines, rejected, total_size = [], [], [], [], 0
        for count, (content, line, size) in enumerate(remaining, 1):
            if isinstance(content, Unreadable):
                rejected.append(Rejected(content.text, content.reason, source.name, line))
                position += content.records
            else:
                events.append(content)
                positions.append(position)
                lines.append(line)
                position += 1
            total_size += size
            if count >= BATCH_EVENTS or total_size >= BATCH_BYTES:
                break
        if not events and not rejected:
            return
        yield source.batch(events, positions, lines, rejected)
