"""What a selection emits.

Every field has a plain type, so each record has a Beam schema that any sink can take. Ids and
keys are text. Times are ISO 8601 in UTC, and a window is its start and end with a slash between.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple, Optional

# Beam's schema inference does not read `X | None` in every release that we support.
OptionalText = Optional[str]  # noqa: UP045
OptionalInteger = Optional[int]  # noqa: UP045


class Delta(NamedTuple):
    """What one arrival changed. Apply `removed`, then `added`."""

    key: OptionalText
    window: OptionalText
    seq: int
    """The arrival's position in its key and window, from 1."""
    event_id: str
    """For an expiry, the member that expired. For a step of a refill, it is empty."""
    event_time: OptionalText
    added: Sequence[str]
    removed: Sequence[str]
    value: float
    version: int
    """The number of non-empty deltas up to and including this one."""
    kept_json: str = "{}"

    @property
    def changed(self) -> bool:
        """Whether any member was added or removed."""
        return bool(self.added or self.removed)

    @property
    def earlier(self) -> Sequence["Delta"]:
        """The expiries and refills that `Selector.add` made before this event. Apply them first."""
        return getattr(self, "_earlier", ())

    @property
    def kept(self) -> dict[str, dict[str, Any]]:
        """The kept fields of each added member, by id."""
        return dict(json.loads(self.kept_json))


class Snapshot(NamedTuple):
    """The solution after `seq` arrivals, and what is proven about it."""

    key: OptionalText
    window: OptionalText
    seq: int
    version: int
    members: Sequence[str]
    """The members' ids, in order of arrival."""
    value: float
    upper_bound: float
    """No k of the events seen, evicted ones included, are worth more."""
    algorithm: str
    floor: float
    """The share of the optimum that the algorithm guarantees on any stream, in expectation."""
    max_changes: int
    history_complete: bool
    """It is false once an event was evicted, and `floor` then refers to the retained events."""
    kept_json: str = "{}"

    @property
    def kept(self) -> dict[str, dict[str, Any]]:
        """The kept fields of each member, by id."""
        return dict(json.loads(self.kept_json))


class Member(NamedTuple):
    """One member of the solution after `seq` steps, with its place among the others."""

    key: OptionalText
    window: OptionalText
    seq: int
    rank: int
    """It counts from 1, in the order in which greedy would pick the members."""
    id: str
    gain: float
    """What it adds to the members above it."""
    kept_json: str = "{}"

    @property
    def kept(self) -> dict[str, Any]:
        """Its kept fields."""
        return dict(json.loads(self.kept_json))


class Shelf(NamedTuple):
    """All members after `seq` steps, best first. It replaces any shelf with a smaller `seq`."""

    key: OptionalText
    window: OptionalText
    seq: int
    version: int
    """That of the last delta which it includes."""
    members: list[Member]
    """It is empty once the last member has left."""


class Rejected(NamedTuple):
    """A record that could not be read or scored."""

    record: str
    """The record as JSON, or its raw text if it could not be parsed."""
    reason: str
    file: OptionalText = None
    line: OptionalInteger = None
    """The line of a text file, the record's number in a binary one, or a message's offset."""
