"""Warnings about input that does not fit the options, and is probably not what its owner meant.

Some causes show in one event, and are logged at once. That a field or a value never occurs shows
only over many events, so it is logged by `conclude`. No event is held, and a check stops as soon
as its answer is known.
"""

import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from beam_csm.events.arrivals import Labels
from beam_csm.events.batch import ChangeBatch, EventBatch
from beam_csm.events.columns import Integers, Mask
from beam_csm.events.extraction import field_warnings, fields, identifiers
from beam_csm.events.extraction.conditions import Condition
from beam_csm.events.extraction.field_warnings import FieldWarnings
from beam_csm.events.extraction.fields import Field, Problems
from beam_csm.events.extraction.time_field import MARCH_1973_MICROS
from beam_csm.events.extraction.times import NO_TIME, format_time, read_times
from beam_csm.events.rules import Rules
from beam_csm.events.tables.base import Table
from beam_csm.events.values import paths
from beam_csm.events.values.serialization import fields_of

ENOUGH_EVENTS = 1000
"""An input that has no end is judged by this many events."""
REQUIRED_FIELD = ("required",)
"""The topic of the warning that every event was rejected for lack of some field."""

_VALUES_LISTED = 5
_FIRST_FEW = 4
_REVISING = ("upsert", "delete_when", "ban_when")
_NEEDED_BY_DELETES = ("id", "time")  # One with no key is for every key.
_REQUIRED = (*_NEEDED_BY_DELETES, "key", "field", "relevance", "age_from", "caps")


class _NamedField(NamedTuple):
    """A field, and the option that names it. An oracle's is called "field"."""

    option: str
    field: str


@dataclass
class _UnmetCondition:
    """A condition that no event has met so far, and some of the values that were there instead."""

    condition: Condition
    others: dict[str, None]
    why_missing: str | None = None


def _flag(option: str) -> str:
    return "--cap" if option == "caps" else f"--{option.replace('_', '-')}"


def _option_name(option: str) -> str:
    """Names an option for users of the command and of Python alike."""
    return "the oracle" if option == "field" else f"{_flag(option)} ({option}=)"


class InputWarnings:
    """Watches the events of one selection, and logs each warning once."""

    def __init__(
        self, labels: Labels, rules: Rules, key: Field | None, oracle_fields: Sequence[Field]
    ) -> None:
        capped = [field for field, _ in rules.caps]
        self._roles = _named(
            id=identifiers.parts_of(labels.id), key=identifiers.parts_of(key), time=labels.time
        )
        self._patterns = [str(field) for field in oracle_fields if paths.is_pattern(field)]
        watched = [
            *_named(field=oracle_fields),
            *self._roles,
            *_named(relevance=rules.relevance, age_from=rules.age_from, caps=capped),
            *_named(cost=rules.cost, keep=labels.keep),
        ]
        if rules.revises and labels.id is None:
            watched += _named(**{next(name for name in _REVISING if getattr(rules, name)): "id"})
        self._unseen: dict[_NamedField, str | None] = dict.fromkeys(watched)
        """The fields in which no event has had a value, each with why the first one lacked it."""
        self._unmet = [
            _UnmetCondition(condition, {})
            for conditions in rules.conditions.values()
            for condition in conditions
            if isinstance(condition.field, str)
        ]
        self._null_fields: set[str] = set()
        labelling = _named(key=identifiers.parts_of(key), caps=capped)
        self._spellings = {field: FieldWarnings(field) for _, field in labelling}
        self._time_format, self._id_fields = rules.time_format, identifiers.parts_of(labels.id)
        self._seen, self._checks_times = 0, labels.time is not None
        self._said: set[tuple[str, ...]] = set()

    def _warn(self, message: str, *topic: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            field_warnings.log(message, *topic)

    def see(self, batch: EventBatch, deletes: Mask | None) -> None:
        """Notes which fields and values occur. `deletes` says which events are deletes."""
        events = batch.events
        for named in list(self._unseen):
            self._look_for(named, batch, deletes)
        if self._unmet:
            self._unmet = [unmet for unmet in self._unmet if not self._is_met(unmet, events)]
        if self._seen < ENOUGH_EVENTS:
            for field, warnings in self._spellings.items():
                warnings.about_spelling(fields.read(events[:ENOUGH_EVENTS], field, {}))
        if not self._seen and len(events):
            self._about_patterns(events)
        self._seen += len(events)

    def _look_for(self, named: _NamedField, batch: EventBatch, deletes: Mask | None) -> None:
        option, field = named
        if isinstance(batch, ChangeBatch) and option in (*_REVISING, "id", "key"):
            del self._unseen[named]  # A change has its id already, and a delete needs no key.
            return
        if isinstance(batch.events, Table) and option == "field" and paths.is_pattern(field):
            del self._unseen[named]  # A row of a wide matrix is costly to build.
            return
        problems = Problems()
        for events in (batch.events[:_FIRST_FEW], batch.events):
            if option in ("time", "age_from"):
                times = read_times(events, field, problems, self._time_format)
                is_there = bool((times != NO_TIME).any())
            else:
                read = fields.read_matches if option in ("field", "keep") else fields.read
                required = self._unseen[named] is None  # Explaining an absence is slow.
                is_there = any(map(_is_something, read(events, field, problems, required=required)))
            if is_there:
                del self._unseen[named]
                return
        may_lack = deletes if option not in _NEEDED_BY_DELETES else None
        lacking = [index for index in problems if may_lack is None or not may_lack[index]]
        if self._unseen[named] is None and lacking:
            self._unseen[named] = _with_place(batch, min(lacking), problems[min(lacking)])
        elif option == "field" and not problems and not (deletes is not None and deletes.all()):
            self._null_fields.add(field)

    def _is_met(self, unmet: _UnmetCondition, events: Sequence[Any]) -> bool:
        """A bare `F` counts as met by any value, since it rejects those that it cannot read."""
        field, wanted = str(unmet.condition.field), unmet.condition.wanted
        values = [v for v in fields.read(events, field, {}, required=False) if v is not None]
        if values and (wanted is None or unmet.condition.holds(events, {}).any()):
            return True
        if len(unmet.others) < _VALUES_LISTED:
            unmet.others |= dict.fromkeys(map(reprlib.repr, values[:ENOUGH_EVENTS]))
        if not self._seen:
            problems = Problems()
            fields.read(first := events[:ENOUGH_EVENTS], field, problems)
            if len(problems) == len(first) > 0:
                unmet.why_missing = problems[0]
        return False

    def _about_patterns(self, events: Sequence[Any]) -> None:
        for pattern in self._patterns:
            if isinstance(events, Table):
                taken = events.matching(pattern)
            else:
                taken = paths.matching(pattern, fields_of(events[0]) or ())
            for option, field in self._roles:
                if field in taken:
                    message = f"field {pattern!r} also takes {field!r}, the events' {option}"
                    self._warn(message, pattern, option)

    def about_deletes(
        self, batch: EventBatch, deletes: Mask, times: Integers, problems: Problems
    ) -> None:
        """Warns of a delete that is rejected, or is dated so early that it comes before its row."""
        if self._checks_times and times.min(initial=MARCH_1973_MICROS) < MARCH_1973_MICROS:
            is_early = (times != NO_TIME) & (times < MARCH_1973_MICROS)
            self._checks_times = not (is_early & ~deletes).any()  # The input may be that old.
            zeros = (is_early & deletes & (times <= 0)).nonzero()[0].tolist()
            if zeros and self._checks_times:
                reason = (
                    f"a delete is dated {format_time(times[zeros[0]])}, so it is older than what "
                    "it should delete and has no effect. A change log may fill a delete's columns "
                    f"with zeros: give {_option_name('time')} the time of the change itself"
                )
                self._warn(_with_place(batch, zeros[0], reason), "time", "zero")
        for index in islice((index for index in problems if deletes[index]), 1):
            reason = f"a delete is rejected, so its id stays: {problems[index]}"
            reason += self._id_elsewhere(batch.events[index])
            self._warn(_with_place(batch, index, reason), "delete_when", "rejected")

    def _id_elsewhere(self, event: Any) -> str:
        """In a change envelope, a delete has its id in `before` and other events in `after`."""
        for field in self._id_fields:
            if isinstance(field, str) and fields.read([event], field, {}) == [None]:
                for path in islice(paths.inner_paths(event), ENOUGH_EVENTS):
                    if path != field and path.rpartition(".")[2] == field.rpartition(".")[2]:
                        return f"; this event has {path!r}"
        return ""

    def lacking(self) -> str | None:
        """Names a field that events must have, that some have lacked and none has had so far."""
        reasons = ((option, why) for (option, _), why in self._unseen.items() if why)
        return next((f"{_flag(name)}: {why}" for name, why in reasons if name in _REQUIRED), None)

    def conclude(self, at_least: int = 1) -> None:
        """Warns of what has not occurred, if that many events were seen, and stops looking."""
        if self._seen < at_least or not (self._unseen or self._unmet):
            return
        none = f"none of the first {self._seen:,} events" if self._seen > 1 else "no event so far"
        for (option, field), reason in self._unseen.items():
            name = _option_name(option)
            if reason and option in _REVISING:
                advice = f"so none can replace or delete another; give {_option_name('id')}"
                self._warn(f"{name}: {none} has an id, {advice}: {reason}", option, "no id")
            elif reason:
                topic = REQUIRED_FIELD if option in _REQUIRED else (option, field)
                self._warn(f"{name}: {none} has a usable {field!r}: {reason}", *topic)
            elif field in self._null_fields and option == "field":
                self._warn(f"field {field!r} is null or empty: {none} has a value", field, "empty")
        for unmet in self._unmet:
            option, field = unmet.condition.option, str(unmet.condition.field)
            name, wanted = _option_name(option), unmet.condition.wanted
            if unmet.others:
                others = ", ".join(islice(unmet.others, _VALUES_LISTED))
                message = f"{name}: {none} has {wanted!r} in {field!r}, only {others}"
                self._warn(message, option, field, str(wanted))
            elif reason := unmet.why_missing:
                self._warn(f"{name}: {none} has this field: {reason}", option, field)
        self._unseen, self._unmet = {}, []


def _named(**options: Field | Sequence[Field] | None) -> list[_NamedField]:
    """Leaves out the functions, which must not be called more often than the selection needs."""
    return [
        _NamedField(option, field)
        for option, given in options.items()
        for field in fields.listed(given)
        if isinstance(field, str)
    ]


def _is_something(value: Any) -> bool:
    """Whether a value shows that its field exists. Even a misspelt path finds null in a null."""
    if isinstance(value, np.ndarray):
        return value.size > 0
    return any(entry is not None for entry in (value if isinstance(value, list) else [value]))


def _with_place(batch: EventBatch, index: int, reason: str) -> str:
    return f"{batch.source}, line {batch.line(index)}: {reason}" if batch.source else reason
