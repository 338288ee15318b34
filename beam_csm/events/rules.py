"""The rules by which events count, age, change and leave, and what each event says under them.

What an event says travels as further columns after the oracle's, so that every stage between the
oracle and the stream passes it on unread:

- its *weight*, if events are weighted: its relevance and the time that its age counts from;
- its *rule_columns*: `KIND`, `NOW`, `END` and then its group under each cap.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from beam_csm.errors import OptionError
from beam_csm.events.arrivals import Arrivals
from beam_csm.events.columns import Column, Features, Floats, Integers, Mask, row_bytes
from beam_csm.events.extraction import fields
from beam_csm.events.extraction.fields import BadValueError, Field, Problems, field_name
from beam_csm.events.extraction.times import NO_TIME, format_time, read_times
from beam_csm.events.extraction.vectors import as_matrix
from beam_csm.options import TIMED_OPTIONS

KIND, NOW, END, GROUPS = range(4)
"""The columns of rule_columns. NOW moves the stream's clock, and at END the event expires."""
PLAIN, PIN, DELETE = range(3)
FOREVER = 2**62

_MOST_RELEVANCE = 1e100  # Times any value of an oracle, it stays finite.
_HALF_LIVES_TO_NOTHING = 20
_FALSE_TEXTS = frozenset(("", "0", "0.0", "f", "false", "n", "no", "null", "none", "nan", "\\n"))


@dataclass(frozen=True)
class Rules:
    """The options of that name, checked. Times and spans are in microseconds."""

    relevance: Field | None = None
    half_life: int | None = None
    max_age: int | None = None
    age_from: Field | None = None
    until: int | None = None
    upsert: bool = False
    delete_when: Field | None = None
    caps: tuple[tuple[Field, int], ...] = ()
    pin_when: Field | None = None
    time_format: str | None = None

    def __post_init__(self) -> None:
        if self.age_from is not None and not (self.half_life or self.max_age):
            raise OptionError("age_from has no effect without half_life or max_age")

    @cached_property
    def weighted(self) -> bool:
        return self.relevance is not None or self.half_life is not None

    @cached_property
    def living(self) -> list[str]:
        """The options given under which members must leave or stay, whatever they are worth."""
        names = ("max_age", "upsert", "delete_when", "caps", "pin_when")
        return [name for name in names if getattr(self, name)]

    @cached_property
    def timed(self) -> list[str]:
        """The options given that need each event's time."""
        return [name for name in TIMED_OPTIONS if getattr(self, name) is not None]

    def check_time_field(self, time: Field | None, what: str) -> None:
        """Raises OptionError if an option needs times, where only a field can supply them."""
        if self.timed and time is None:
            raise OptionError(f"{self.timed[0]} needs time, the field that dates {what}")

    @cached_property
    def revises(self) -> bool:
        """Whether an event can undo an earlier one of its id."""
        return self.upsert or self.delete_when is not None

    @cached_property
    def has_rule_columns(self) -> bool:
        return self.weighted or bool(self.living)

    @cached_property
    def lifetime(self) -> int:
        """A gap in time longer than this leaves nothing of the events before it."""
        faded = _HALF_LIVES_TO_NOTHING * self.half_life if self.half_life else FOREVER
        return min(self.max_age or FOREVER, faded)

    def fingerprint(self) -> dict[str, Any]:
        """The rules that shape stored state, as plain values."""
        named = ("relevance", "age_from", "delete_when", "pin_when")
        spans = {"half_life": self.half_life, "max_age": self.max_age}
        values = {
            **{name: field_name(field) for name in named if (field := getattr(self, name))},
            **{name: span / 1e6 for name, span in spans.items() if span},
            "upsert": self.upsert,
            "caps": [[field_name(field), most] for field, most in self.caps],
        }
        return {name: value for name, value in values.items() if value}

    def deletes(self, events: Sequence[Any], problems: Problems) -> Mask:
        return _matching(events, self.delete_when, problems)

    def attach(
        self,
        events: Sequence[Any],
        arrivals: Arrivals,
        now: Integers,
        problems: Problems,
        unscored: Problems,
    ) -> Arrivals:
        """Adds the columns, and notes in `problems` each event that cannot be taken.

        Args:
            now: when each event takes effect.
            unscored: why the oracle could not score some events, which is no fault in a delete.
        """
        self._check_times(now, problems)
        if not self.has_rule_columns:
            problems.update(unscored)
            return arrivals
        deletes, lacking = self.deletes(events, problems), dict(unscored)
        born = arrivals.times
        if self.age_from is not None:
            born = read_times(events, self.age_from, lacking, self.time_format)
        born = np.where(born == NO_TIME, now, np.minimum(born, now))  # None is younger than new.
        rule_columns = np.column_stack(
            [
                np.where(deletes, DELETE, _matching(events, self.pin_when, lacking) * PIN),
                now,
                born + self.max_age if self.max_age else np.full(len(now), FOREVER),
                *(_groups(events, field, lacking) for field, _ in self.caps),
            ]
        )
        features = arrivals.features
        if self.weighted:
            weights = np.column_stack([self._relevances(events, lacking), born])
            features += (Column.of_matrix(weights),)
        problems.update((index, why) for index, why in lacking.items() if not deletes[index])
        arrivals = replace(arrivals, features=(*features, Column.of_matrix(rule_columns)))
        return _with_distinct_positions(arrivals, deletes, problems) if self.living else arrivals

    def _check_times(self, now: Integers, problems: Problems) -> None:
        for index in np.flatnonzero(now == NO_TIME).tolist() if self.timed else ():
            problems.setdefault(index, f"it has no time, which {self.timed[0]} needs")
        if self.until is not None:
            for index in np.flatnonzero(now > self.until).tolist():
                problems.setdefault(index, f"it is dated after until ({format_time(self.until)})")

    def _relevances(self, events: Sequence[Any], problems: Problems) -> Floats:
        if self.relevance is None:
            return np.ones(len(events))
        values = fields.read(events, self.relevance, problems)
        plain = as_matrix(values) if set(map(type, values)) <= {int, float} else None
        if plain is not None and plain.min() >= 0 and plain.max() <= _MOST_RELEVANCE:
            return plain.ravel() + 0.0
        return np.array(fields.convert_each(values, _as_relevance, 0.0, self.relevance, problems))

    def scored(self, arrivals: Arrivals) -> Arrivals:
        """The events that are no deletes, with the oracle's columns alone."""
        if not self.has_rule_columns:
            return arrivals
        rows = (self.rule_columns(arrivals.features)[:, KIND] != DELETE).nonzero()[0]
        return replace(arrivals, features=arrivals.features[: -1 - self.weighted]).take(rows)

    def identity(self, features: Features, row: int) -> tuple[bytes, ...]:
        """Equal exactly when two events are the same but for their times."""
        parts = list(row_bytes(features, row))
        if self.has_rule_columns:
            parts[-1] = np.delete(features[-1].row(row), [NOW, END]).tobytes()
        if self.weighted:
            parts[-2] = features[-2].row(row)[:1].tobytes()
        return tuple(parts)

    def clocks(self, features: Features) -> Integers:
        return self.rule_columns(features)[:, NOW]

    def rule_columns(self, features: Features) -> Integers:
        """A row for each event."""
        return features[-1].values.reshape(-1, GROUPS + len(self.caps))


def _as_relevance(value: Any) -> float:
    relevance = fields.as_non_negative(value)
    if relevance > _MOST_RELEVANCE:
        raise BadValueError(
            f"is {relevance}, beyond the limit of {_MOST_RELEVANCE} for a relevance"
        )
    return relevance + 0.0  # −0 has other bytes.


def _groups(events: Sequence[Any], field: Field, problems: Problems) -> Integers:
    from beam_csm.events.extraction.items import (
        hash_texts,  # Here, since `plan` must not wait for numba.
    )

    texts = fields.texts(fields.read(events, field, problems), field, problems)
    return hash_texts(texts, 0).view(np.int64)


def _matching(events: Sequence[Any], condition: Field | None, problems: Problems) -> Mask:
    """Which events have a true value in `F`, or the given value in `F=VALUE`."""
    if condition is None:
        return np.zeros(len(events), np.bool_)
    field, wanted = condition, None
    if isinstance(condition, str) and "=" in condition:
        field, wanted = condition.split("=", 1)

    def matches(value: Any) -> bool:
        if value is None or type(value).__name__ == "NAType" or value != value:  # null, NaN
            return False
        if wanted is None:
            is_text = isinstance(value, str)
            return value.strip().lower() not in _FALSE_TEXTS if is_text else bool(value)
        if isinstance(value, bool | np.bool_):
            return wanted.lower() in (str(value).lower(), str(int(value)))
        return fields.as_text(value) == fields.as_text(wanted)

    values = fields.read(events, field, problems, required=False)
    return np.array(fields.convert_each(values, matches, False, field, problems), np.bool_)


def _with_distinct_positions(arrivals: Arrivals, deletes: Mask, problems: Problems) -> Arrivals:
    """A position is written #17 here, so that no update or delete of the id 17 can touch it."""
    if arrivals.unnamed is None:
        return arrivals
    for index in np.flatnonzero(arrivals.unnamed & deletes).tolist():
        problems.setdefault(index, "it is a delete with no id")
    pairs = zip(arrivals.ids, arrivals.unnamed.tolist(), strict=True)
    ids = [f"#{name}" if name and unnamed else name for name, unnamed in pairs]
    return replace(arrivals, ids=ids, unnamed=None)
