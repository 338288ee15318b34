"""Events reduced to what a selection needs: id, time, features and kept fields."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from operator import countOf
from types import NoneType
from typing import Any, Self

import numpy as np

from beam_csm import checks
from beam_csm.errors import OptionError
from beam_csm.events import columns
from beam_csm.events.batch import ChangeBatch, EventBatch
from beam_csm.events.columns import Column, Features, Integers, Mask
from beam_csm.events.extraction import fields, identifiers
from beam_csm.events.extraction.field_warnings import FieldWarnings
from beam_csm.events.extraction.fields import Field, Problems
from beam_csm.events.extraction.time_field import TimeField
from beam_csm.events.extraction.times import NO_TIME
from beam_csm.events.values.paths import Matches, is_pattern
from beam_csm.events.values.placeholders import with_placeholders
from beam_csm.events.values.serialization import columns_to_json, printed, to_json


@dataclass(slots=True)
class Arrivals:
    """Events as aligned columns, with one entry for each event.

    Attributes:
        ids: each event's id. It is "" if the event has neither an id nor a position in a file,
            and the stream then uses its `seq`.
        times: each event's time in microseconds since 1970, or `NO_TIME`.
        kept: each event's kept fields as a JSON object, or None if no fields are kept.
        unnamed: which events have no id of their own, or None if all have one.
    """

    ids: list[str]
    times: Integers
    features: Features
    kept: list[str] | None = None
    unnamed: Mask | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def between(self, start: int, stop: int) -> "Arrivals":
        if start == 0 and stop >= len(self):
            return self
        return Arrivals(
            self.ids[start:stop],
            self.times[start:stop],
            columns.between(self.features, start, stop),
            None if self.kept is None else self.kept[start:stop],
            None if self.unnamed is None else self.unnamed[start:stop],
        )

    def take(self, rows: Integers) -> "Arrivals":
        indexes = rows.tolist()
        return Arrivals(
            [self.ids[index] for index in indexes],
            self.times[rows],
            columns.take(self.features, rows),
            None if self.kept is None else [self.kept[index] for index in indexes],
            None if self.unnamed is None else self.unnamed[rows],
        )

    @property
    def unnamed_mask(self) -> Mask:
        return np.zeros(len(self), np.bool_) if self.unnamed is None else self.unnamed

    def sizes(self) -> Integers:
        """Estimates each event's size in bytes."""
        sizes = columns.sizes(self.features)
        if self.kept is not None:
            sizes += np.fromiter(map(len, self.kept), np.int64, len(self))
        return sizes

    @classmethod
    def concat(cls, parts: Sequence["Arrivals"]) -> Self:
        kept = None
        if any(part.kept is not None for part in parts):
            kept = list(chain.from_iterable(part.kept or ["{}"] * len(part) for part in parts))
        unnamed = None
        if any(part.unnamed is not None for part in parts):
            unnamed = np.concatenate([part.unnamed_mask for part in parts])
        return cls(
            list(chain.from_iterable(part.ids for part in parts)),
            np.concatenate([part.times for part in parts]),
            columns.concat(part.features for part in parts),
            kept,
            unnamed,
        )

    def to_wire(self) -> list[Any]:
        """Returns the columns as plain values, which msgpack can store."""
        timed = np.count_nonzero(self.times != NO_TIME)
        times = self.times.astype("<i8").tobytes() if timed else None
        features = [column.to_wire() for column in self.features]
        unnamed = None if self.unnamed is None else np.packbits(self.unnamed).tobytes()
        return [self.ids, times, features, self.kept, unnamed]

    @classmethod
    def from_wire(cls, wire: Sequence[Any]) -> Self:
        ids, stored_times, stored_features, kept, *added_in_version_2 = wire
        times = np.full(len(ids), NO_TIME, np.int64)
        if stored_times is not None:
            times = np.frombuffer(stored_times, "<i8").astype(np.int64)
        features = tuple(map(Column.from_wire, stored_features))
        sizes = {len(times), len(ids if kept is None else kept), *(c.size for c in features)}
        if sizes != {len(ids)} or not set(map(type, chain(ids, kept or ()))) <= {str}:
            raise ValueError("the columns of stored events do not match")
        stored_unnamed = added_in_version_2[0] if added_in_version_2 else None
        unnamed = columns.unpacked(stored_unnamed, len(ids)) if stored_unnamed else None
        return cls(ids, times, features, kept, unnamed)


class Labels:
    """Reads the fields that identify an event and date it, and those that are kept with it."""

    def __init__(
        self,
        id: Field | Sequence[Field] | None,
        time: Field | None,
        keep: Field | Sequence[Field] | None,
        time_format: str | None = None,
    ) -> None:
        self.id, self.time = identifiers.as_field("id", id), time
        self._id_warnings = list(map(FieldWarnings, identifiers.parts_of(self.id or "id")))
        self._time_field = None if time is None else TimeField(time, time_format)
        self.keep = fields.listed(keep)
        if time is not None:
            checks.field("time", time)
        for field in self.keep:
            checks.field("keep", field)
        self._kept_names = list(map(fields.field_name, self.keep))
        if len(set(self._kept_names)) < len(self.keep):
            raise OptionError(f"keep names a field twice: {', '.join(self._kept_names)}")

    def attach(self, batch: EventBatch, features: Features, problems: Problems) -> Arrivals:
        """Joins these fields to the features. An event that is in `problems` gets placeholders."""
        if isinstance(batch, ChangeBatch):
            ids = [change.id or "" for change in batch.changes]
            times = np.array([change.micros for change in batch.changes], np.int64)
            rows = [with_placeholders(row, self.keep) for row in batch.events]
            return Arrivals(ids, times, features, self._kept(rows, problems))
        (ids, unnamed), times = self.ids(batch, problems), self._times(batch, problems)
        return Arrivals(ids, times, features, self._kept(batch.events, problems), unnamed)

    def ids(self, batch: EventBatch, problems: Problems) -> tuple[list[str], Mask | None]:
        """Returns the ids, and which of them are only positions, for want of an `id` field."""
        if self.id is not None:
            by_part = []
            for place, part in enumerate(identifiers.parts_of(self.id)):
                values = fields.read(batch.events, part, problems)
                by_part.append(texts := self._id_texts(values, place, part, problems))
                for index in () if all(texts) else (n for n, text in enumerate(texts) if not text):
                    problems.setdefault(index, f"field {fields.field_name(part)!r} is empty")
            return identifiers.join_columns(by_part), None
        values, unnamed = fields.read(batch.events, "id", problems, required=False), None
        if absent := countOf(map(type, values), NoneType):
            fallbacks = [""] * len(values)
            if batch.positions is not None:
                fallbacks = numbered(batch.positions, batch.id_prefix)
            if absent == len(values) and batch.id_prefix.isascii():
                return fallbacks, np.ones(absent, np.bool_)
            unnamed = np.array([value is None for value in values])
            values = [fallbacks[n] if value is None else value for n, value in enumerate(values)]
        return self._id_texts(values, 0, "id", problems), unnamed

    def _id_texts(
        self, values: list[Any], place: int, part: Field, problems: Problems
    ) -> list[str]:
        self._id_warnings[place].about_ids(values)
        return fields.texts(values, part, problems, identifiers.as_id)

    def _times(self, batch: EventBatch, problems: Problems) -> Integers:
        if self._time_field is not None:
            return self._time_field.read(batch.events, problems)
        if batch.timestamps is not None:
            return np.array(batch.timestamps, np.int64)
        return np.full(len(batch.events), NO_TIME, np.int64)

    def _kept(self, events: list[Any], problems: Problems) -> list[str] | None:
        if not self.keep:
            return None
        values = [fields.read_matches(events, f, problems, required=False) for f in self.keep]
        if not any(map(is_pattern, self.keep)):
            return columns_to_json(self._kept_names, values)
        rows = (dict(zip(self._kept_names, row, strict=True)) for row in zip(*values, strict=True))
        return [to_json(_with_patterns_expanded(row)) for row in rows]


def numbered(positions: Sequence[int] | Integers, prefix: str = "") -> list[str]:
    """Turns positions into ids."""
    if isinstance(positions, range):
        positions = np.arange(positions.start, positions.stop, positions.step)
    texts = printed(np.array(positions, np.int64))
    return list(map(prefix.__add__, texts)) if prefix else texts


def _with_patterns_expanded(kept: dict[str, Any]) -> dict[str, Any]:
    """Replaces each pattern by the fields that it matches."""
    expanded: dict[str, Any] = {}
    for name, value in kept.items():
        if isinstance(value, Matches):
            expanded |= value
        elif value is not None or not is_pattern(name):
            expanded[name] = value
    return expanded
