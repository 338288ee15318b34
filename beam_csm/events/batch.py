"""Raw events that travel together, since Beam's cost is per element."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from beam_csm.events.values.serialization import to_json
from beam_csm.events.values.unreadable import PartlyRead
from beam_csm.records import Rejected


class Origin(NamedTuple):
    """What a reader knows about a change envelope besides its content, for `ReadChanges`."""

    key: Any = None
    """Its message's key, parsed."""
    key_schema: Any = None
    schema: Any = None
    """Both schemas are Avro's. JSON carries its own."""


@dataclass
class EventBatch:
    """Events from one source, with where each came from.

    Attributes:
        events: a list, or a `Table`.
        source: the file or partition, for messages.
        rank: the source's place among all sources. Events of equal time sort by (rank, position).
        positions: each record's number in its source, from 1. Unreadable records count; blank
            lines and headers do not. It is None if the source has no order.
        lines: each record's line, where that can differ from its position.
        id_prefix: what goes before a position that serves as an id, to keep sources apart.
        timestamps: each event's own timestamp in microseconds, where the source has one.
        rejected: records of this part of the source that could not be read.
        origins: an `Origin` for each event, if they may be change envelopes.
        tombstones: the timestamp and `Origin` of each tombstone in `rejected`, by its position.
    """

    events: Any
    source: str | None = None
    rank: int = 0
    positions: Sequence[int] | None = None
    lines: Sequence[int] | None = None
    id_prefix: str = ""
    timestamps: Sequence[int] | None = None
    rejected: list[Rejected] = field(default_factory=list)
    origins: Sequence[Origin] | None = None
    tombstones: dict[int, tuple[int, Origin]] = field(default_factory=dict)

    def line(self, index: int) -> int | None:
        """The event's line in its source, or else its position there."""
        places = self.positions if self.lines is None else self.lines
        return None if places is None else int(places[index])

    def reject(self, index: int, reason: str) -> Rejected:
        """Makes the record that reports an event as rejected."""
        event = self.events[index]
        text = (isinstance(event, PartlyRead) and event.text) or to_json(event)
        return Rejected(text, reason, self.source, self.line(index))

    def narrowed(self, events: dict[int, Any], reasons: dict[int, str]) -> Self:
        """Returns a batch in which some events are replaced, and the others are left out.

        Args:
            events: the new events, each by the index of the event whose position it takes.
            reasons: why some of the old events are rejected, by their indexes.
        """
        return self.rebuilt(list(events.items()), reasons)

    def rebuilt(self, events: list[tuple[int, Any]], reasons: dict[int, str]) -> Self:
        """Works like `narrowed`, with pairs of an index and an event. An index may repeat."""
        places: dict[str, Any] = {
            name: [column[index] for index, _ in events]
            for name in ("positions", "lines", "timestamps", "origins", "changes")
            if (column := getattr(self, name, None)) is not None
        }
        rejected = [*self.rejected, *(self.reject(*reason) for reason in reasons.items())]
        return replace(self, events=[event for _, event in events], rejected=rejected, **places)


class Change(NamedTuple):
    """What has happened to a row of a table.

    Attributes:
        operation: "insert", "update", "delete" or "truncate".
        micros: when it happened, or `NO_TIME` for a tombstone.
        id: the row's primary key as text, if that is known.
        key_columns: the columns of that key, if they are known.
        before: the row before an update, if the log has it.
    """

    operation: str
    micros: int
    id: str | None = None
    key_columns: tuple[str, ...] = ()
    before: Any = None

    @property
    def removes(self) -> bool:
        return self.operation in ("delete", "truncate")


@dataclass
class ChangeBatch(EventBatch):
    """Rows from a change log, each with its `Change`. A delete's row may have only its key."""

    changes: Sequence[Change] = ()
