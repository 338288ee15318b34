"""The rules by which events are weighted, expire, are updated or deleted, capped and pinned.

What the rules need to know about an event is appended to the oracle's features as up to two more
columns, so that every stage between the oracle and the stream can pass it on without reading it:

- The *weight column* is there if events are weighted. It holds two floats for each event: its
  relevance, and the time in microseconds from which its age counts.
- The *rule columns* come last, and are stored as one `Column`. They hold integers for each event:
  its `KIND`, `NOW` and `END`, and from `GROUPS` on the hash of its value in each capped field.
  Under a budget, one more at the end holds the bits of its cost as a float.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from beam_csm.checks import MOST_AMOUNT
from beam_csm.errors import OptionError
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Column, Features, Floats, Integers, Mask
from beam_csm.events.extraction import fields, items
from beam_csm.events.extraction.conditions import Condition, any_holds, parse_conditions
from beam_csm.events.extraction.fields import BadValueError, Field, Problems, field_name
from beam_csm.events.extraction.times import NO_TIME, format_time, read_times
from beam_csm.events.extraction.unit_vectors import comparable_bytes
from beam_csm.events.extraction.vectors import as_matrix
from beam_csm.options import CONDITIONS, TIMED_OPTIONS

KIND, NOW, END, GROUPS = range(4)
"""The positions of the rule columns.

`NOW` is when the event takes effect, which moves the stream's clock, and `END` is when it expires.
Both are in microseconds.
"""
PLAIN, PIN, DELETE, BAN, MOVE, TRUNCATE = range(6)
"""The values of `KIND`. Those from `DELETE` on remove events.

A move deletes its id from every key but one, whose hash it has as its `END`. A truncate deletes
every id from every key. A pipeline turns both into plain deletes before they reach a stream.
"""
UNSENT = -2
"""It is added to the `KIND` of an update that is to keep the features of its earlier version.

A pipeline puts those in, and takes this off, before the update reaches a stream.
"""
FOREVER = 2**62
"""The `END` of an event that never expires."""

_HALF_LIVES_UNTIL_NEGLIGIBLE = 20


@dataclass(frozen=True)
class Rules:
    """The checked values of the options with these names.

    `half_life`, `max_age` and `until` are in microseconds.
    """

    relevance: Field | None = None
    half_life: int | None = None
    max_age: int | None = None
    age_from: Field | None = None
    until: int | None = None
    upsert: bool = False
    delete_when: Field | Sequence[Field] | None = None
    caps: tuple[tuple[Field, int], ...] = ()
    pin_when: Field | Sequence[Field] | None = None
    time_format: str | None = None
    ban_when: Field | Sequence[Field] | None = None
    max_swaps: str | None = None
    cost: Field | None = None
    budget: float | None = None

    def __post_init__(self) -> None:
        if self.age_from is not None and not (self.half_life or self.max_age):
            raise OptionError("age_from has no effect without half_life or max_age")
        if (self.cost is None) != (self.budget is None):
            raise OptionError(
                "cost and budget go together: the field with each event's cost, and the most that "
                "the members may cost in all"
            )

    @cached_property
    def weighted(self) -> bool:
        return self.relevance is not None or self.half_life is not None

    @cached_property
    def living(self) -> list[str]:
        """The given options that can force a member to leave or to stay, whatever it is worth."""
        names = ("max_age", "upsert", "delete_when", "ban_when", "caps", "pin_when", "max_swaps")
        return [name for name in (*names, "budget") if getattr(self, name)]

    @cached_property
    def conditions(self) -> dict[str, tuple[Condition, ...]]:
        """The conditions of each option that takes them. An event need meet only one of them."""
        return {
            name: parse_conditions(name, getattr(self, name), self.time_format)
            for name in CONDITIONS
        }

    @cached_property
    def timed(self) -> list[str]:
        """The given options that need each event's time."""
        return [name for name in TIMED_OPTIONS if getattr(self, name) is not None]

    def check_time_field(self, time: Field | None, what: str) -> None:
        """Raises OptionError if an option needs times, where only a field can supply them."""
        if self.timed and time is None:
            raise OptionError(f"{self.timed[0]} needs time, the field that dates {what}")

    @cached_property
    def revises(self) -> bool:
        """Whether an event can undo an earlier one of its id."""
        return self.upsert or self.removes

    @cached_property
    def has_versions(self) -> bool:
        """Whether, of two events with one id, the one with the later time prevails."""
        return self.upsert or self.delete_when is not None

    @cached_property
    def removes(self) -> bool:
        """Whether some events may be deletes or bans, which need only an id and a time."""
        return self.delete_when is not None or self.ban_when is not None

    @cached_property
    def has_rule_columns(self) -> bool:
        return self.weighted or bool(self.living)

    @cached_property
    def width(self) -> int:
        """The number of rule columns."""
        return GROUPS + len(self.caps) + (self.cost is not None)

    @cached_property
    def lifetime(self) -> int:
        """The microseconds after which an event has expired, or has decayed to almost nothing."""
        faded = _HALF_LIVES_UNTIL_NEGLIGIBLE * self.half_life if self.half_life else FOREVER
        return min(self.max_age or FOREVER, faded)

    def fingerprint(self) -> dict[str, Any]:
        """The rules that must match for stored state to be resumed, as plain values."""
        named = ("relevance", "age_from", "cost", *CONDITIONS)
        spans = {"half_life": self.half_life, "max_age": self.max_age}
        values = {
            **{name: _names(given) for name in named if (given := getattr(self, name))},
            **{name: span / 1e6 for name, span in spans.items() if span},
            "upsert": self.upsert,
            "caps": [[field_name(field), most] for field, most in self.caps],
            "max_swaps": self.max_swaps,
            "budget": self.budget,
        }
        return {name: value for name, value in values.items() if value}

    def deletes(self, events: Sequence[Any], problems: Problems) -> Mask:
        """Says which events meet `delete_when` or `ban_when`."""
        conditions = self.conditions
        return any_holds(conditions["delete_when"] + conditions["ban_when"], events, problems)

    def attach(
        self,
        events: Sequence[Any],
        arrivals: Arrivals,
        now_micros: Integers,
        deletes: Mask | None,
        problems: Problems,
        oracle_problems: Problems,
    ) -> Arrivals:
        """Appends the weight and rule columns, and notes in `problems` the events to reject.

        Args:
            now_micros: when each event takes effect.
            deletes: which events are deletes or bans, if any can be.
            oracle_problems: why the oracle could not score some events. A delete needs only an id
                and a time, so it is not rejected for these, nor for any other missing field.
        """
        self._check_times(now_micros, problems)
        if not self.has_rule_columns:
            problems.update(oracle_problems)
            return arrivals
        deletes = np.zeros(len(events), np.bool_) if deletes is None else deletes
        unless_deleted = dict(oracle_problems)
        born_micros = arrivals.times
        if self.age_from is not None:
            born_micros = read_times(events, self.age_from, unless_deleted, self.time_format)
        if born_micros is not now_micros:
            # An age is never negative, and an event with no time of its own starts at age 0.
            born_micros = np.where(
                born_micros == NO_TIME, now_micros, np.minimum(born_micros, now_micros)
            )
        table = np.full((len(events), self.width), PLAIN, np.int64)
        if self.pin_when is not None:
            table[any_holds(self.conditions["pin_when"], events, unless_deleted), KIND] = PIN
        if self.removes:
            table[deletes, KIND] = DELETE
        if self.ban_when is not None:
            bans = (
                any_holds(self.conditions["ban_when"], events, {}) if self.delete_when else deletes
            )
            table[bans, KIND] = BAN
        table[:, NOW] = now_micros
        table[:, END] = born_micros + self.max_age if self.max_age else FOREVER
        for place, (field, _) in enumerate(self.caps, GROUPS):
            table[:, place] = _cap_groups(events, field, unless_deleted)
        if self.cost is not None and self.budget is not None:
            limit = f"the whole budget of {self.budget:.15g}"
            costs_in(table)[:] = _amounts(events, self.cost, self.budget, limit, unless_deleted)
        features = arrivals.features
        if self.weighted:
            weights = np.empty((len(events), 2))
            weights[:, 0], weights[:, 1] = self._relevances(events, unless_deleted), born_micros
            features += (Column.of_matrix(weights),)
        problems.update((index, why) for index, why in unless_deleted.items() if not deletes[index])
        arrivals = replace(arrivals, features=(*features, Column.of_matrix(table)))
        return _with_distinct_positions(arrivals, deletes, problems) if self.living else arrivals

    def _check_times(self, now_micros: Integers, problems: Problems) -> None:
        for index in (now_micros == NO_TIME).nonzero()[0].tolist() if self.timed else ():
            problems.setdefault(index, f"it has no time, which {self.timed[0]} needs")
        if self.until is not None:
            for index in (now_micros > self.until).nonzero()[0].tolist():
                problems.setdefault(index, f"it is dated after until ({format_time(self.until)})")

    def _relevances(self, events: Sequence[Any], problems: Problems) -> Floats:
        if self.relevance is None:
            return np.ones(len(events))
        limit = f"the limit of {MOST_AMOUNT} for a relevance"
        return _amounts(events, self.relevance, MOST_AMOUNT, limit, problems)

    def scored(self, arrivals: Arrivals) -> Arrivals:
        """Leaves out the events that have no features, and all columns but the oracle's."""
        if not self.has_rule_columns:
            return arrivals
        rows = np.isin(self.rule_columns(arrivals.features)[:, KIND], (PLAIN, PIN)).nonzero()[0]
        return replace(arrivals, features=arrivals.features[: -1 - self.weighted]).take(rows)

    def identity(self, features: Features, row: int) -> tuple[bytes, ...]:
        """Returns bytes that two events share exactly if they differ in nothing but times."""
        parts = [comparable_bytes(column.row(row)) for column in features]
        if self.has_rule_columns:
            parts[-1] = np.delete(features[-1].row(row), [NOW, END]).tobytes()
        if self.weighted:
            parts[-2] = features[-2].row(row)[:1].tobytes()
        return tuple(parts)

    def clocks(self, features: Features) -> Integers:
        """When each event takes effect, in microseconds."""
        return self.rule_columns(features)[:, NOW]

    def rule_columns(self, features: Features) -> Integers:
        """The rule columns as a matrix, with a row for each event."""
        return features[-1].values.reshape(-1, self.width)


def costs_in(rule_columns: Integers) -> Floats:
    """A view of each event's cost, for the rule columns of a selection with a budget."""
    return rule_columns[:, -1].view(np.float64)


def _amounts(
    events: Sequence[Any], field: Field, most: float, limit: str, problems: Problems
) -> Floats:
    """Reads numbers from 0 to `most`, which `limit` puts into words."""

    def as_amount(value: Any) -> float:
        if (amount := fields.as_non_negative(value)) > most:
            raise BadValueError(f"is {amount:.15g}, beyond {limit}")
        return amount

    values = fields.read(events, field, problems)
    amounts = as_matrix(values) if set(map(type, values)) <= {int, float} else None
    if amounts is None or not (amounts.min() >= 0 and amounts.max() <= most):
        amounts = np.array(fields.convert_each(values, as_amount, 0.0, field, problems))
    unsigned: Floats = np.abs(amounts.ravel())  # Without −0, equal events have equal bytes.
    return unsigned


def _names(given: Field | Sequence[Field]) -> str | list[str]:
    """One field's name as it is, or those of several in an order that does not depend on theirs."""
    names = sorted(map(field_name, fields.listed(given)))
    return names[0] if len(names) == 1 else names


def _cap_groups(events: Sequence[Any], field: Field, problems: Problems) -> Integers:
    """Hashes each event's value in a capped field."""
    return items.hash_texts(fields.read_texts(events, field, problems), 0).view(np.int64)


def _with_distinct_positions(arrivals: Arrivals, deletes: Mask, problems: Problems) -> Arrivals:
    """Names the event at position 17 "#17", so that an update or delete of the id 17 misses it."""
    if arrivals.unnamed is None:
        return arrivals
    for index in np.flatnonzero(arrivals.unnamed & deletes).tolist():
        problems.setdefault(index, "it is a delete with no id")
    pairs = zip(arrivals.ids, arrivals.unnamed.tolist(), strict=True)
    ids = [f"#{name}" if name and unnamed else name for name, unnamed in pairs]
    return replace(arrivals, ids=ids, unnamed=None)
