"""Many deltas of one key and window, as columns."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat

from beam_csm.events.extraction.times import format_times
from beam_csm.records import Delta

# This takes a third of the time of a named tuple's own constructor.
_as_delta = partial(tuple.__new__, Delta)


@dataclass(slots=True)
class DeltaColumns:
    """Deltas in order of `seq`, with one list for each field. Iterating gives them as records.

    Attributes:
        event_micros: each event's time in microseconds, or `NO_TIME`.
        is_own_step: whether time alone made the step, as an expiry or a refill. Its time is then
            when it fell due.
    """

    key: str | None
    window: str | None
    seqs: list[int] = field(default_factory=list)
    event_ids: list[str] = field(default_factory=list)
    event_micros: list[int] = field(default_factory=list)
    added: list[list[str]] = field(default_factory=list)
    removed: list[list[str]] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    versions: list[int] = field(default_factory=list)
    kept_json: list[str] = field(default_factory=list)
    is_own_step: list[bool] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.seqs)

    def __iter__(self) -> Iterator[Delta]:
        labels = repeat(self.key), repeat(self.window)
        events = self.seqs, self.event_ids, self.event_times()
        changes = self.added, self.removed, self.values, self.versions, self.kept_json
        return map(_as_delta, zip(*labels, *events, *changes, strict=False))

    def event_times(self) -> list[str | None]:
        """Each event's time in ISO 8601, as a `Delta` has it."""
        return format_times(self.event_micros)

    def truncate(self, size: int) -> None:
        for name in _COLUMNS:
            del getattr(self, name)[size:]


_COLUMNS = DeltaColumns.__slots__[2:]
